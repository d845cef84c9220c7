"""What all layers share: options that are fixed or learned, and the solution they return."""

import copy
import dataclasses
import inspect
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchdiff.core.checks import check_choice
from torchdiff.core.interface import Filter, Usual
from torchdiff.core.ranges import Range
from torchdiff.core.runtime import BACKENDS, widest

Learn = bool | str | Iterable[str]


@dataclasses.dataclass(frozen=True)
class Solution:
    """What a layer's `solve` returns."""

    image: Tensor
    """The result, as calling the layer gives it."""
    iterations: Tensor
    """The number of iterations that each sample took, shaped (N,)."""
    history: dict[str, Tensor] = dataclasses.field(default_factory=dict)
    """Figures shaped (iterations, N) or (iterations, N, C); NaN once a sample has stopped."""
    details: dict[str, Tensor] = dataclasses.field(default_factory=dict)
    """Whatever else the scheme found on its way: regions, maps, curves."""


@dataclasses.dataclass(frozen=True)
class Rule:
    """A recipe for a threshold. Its `factor` is what a layer learns in the threshold's place."""

    factor: Any


class Layer(Filter):
    """A filter whose constructor arguments read back as attributes, in natural units.

    The underscore names are for subclasses. Everything else goes through `Filter`.
    """

    _strength: ClassVar[str] = "strength"
    """The option that makes the filter stronger in proportion."""
    _optional: ClassVar[tuple[str, ...]] = ()
    """Fixed tensors that the layer may lack. Each is among the options only if it is there."""

    def __init_subclass__(cls) -> None:
        for name in inspect.signature(cls.__init__).parameters:
            if name not in ("self", "learn", "backend") and not hasattr(cls, name):
                setattr(cls, name, _option(name))

    def __init__(
        self,
        options: Mapping[str, Any],
        ranges: Mapping[str, Range],
        learn: Learn,
        backend: str,
        usual: Usual = Usual(),
    ) -> None:
        """`ranges` names the options that can be learned. `usual` joins the options where given."""
        super().__init__()
        check_choice("backend", backend, BACKENDS)
        self.backend = backend
        self.learn = chosen(learn, ranges, type(self).__name__)
        options = {**options, **{k: v for k, v in usual._asdict().items() if v is not None}}
        self._options = {name: _plain(value) for name, value in options.items()}
        self._ranges = {name: ranges[name] for name in self.learn}
        for name, value in self._options.items():
            if name in self.learn:
                given = _as_tensor(value)
                start = ranges[name].raw(given.to(widest(given)))
                self.register_parameter(f"raw_{name}", nn.Parameter(start.to(torch.float32)))
            elif isinstance(value, nn.Parameter | nn.Module):
                setattr(self, f"given_{name}", value)
            elif isinstance(value, Tensor):
                self.register_buffer(f"given_{name}", value)

    @property
    def usual(self) -> Usual:
        return Usual(*[self._value(name) for name in Usual._fields])

    def _set_optional(self, name: str, value: Tensor | None) -> None:
        key = f"given_{name}"
        if self._options.pop(name, None) is not None:
            delattr(self, key)
        if value is not None:
            self._options[name] = value
            setattr(self, key, value if isinstance(value, nn.Parameter) else nn.Buffer(value))

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        """The optional tensors come and go with the state, which then acts as when saved."""
        for name in self._optional:
            stored = state.get(f"{prefix}given_{name}")
            if stored is not None and name not in self._options:
                held = next(iter(self.state_dict().values()), stored)
                self._set_optional(name, stored.detach().to(held.device, copy=True))
            elif stored is None and name in self._options and self._stands_in(state, prefix):
                self._set_optional(name, None)
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def _stands_in(self, state: Mapping[str, Any], prefix: str) -> bool:
        """Whether a state dict speaks of this layer at all; a partial one may not."""
        return any(prefix + name in state for name in self.state_dict() if name != "meaning")

    def _value(self, name: str) -> Any:
        given = self._options.get(name)
        if name not in self.learn:
            return getattr(self, f"given_{name}") if isinstance(given, Tensor) else given
        value = self._ranges[name].natural(_widened(getattr(self, f"raw_{name}")))
        return dataclasses.replace(given, factor=value) if isinstance(given, Rule) else value

    def _values(self) -> dict[str, Any]:
        """The scheme's own options."""
        return {name: self._value(name) for name in self._options if name not in Usual._fields}

    def stored_options(self) -> dict[str, Any]:
        """What to build the layer from again. A learned option has the value it started from."""
        return {
            name: given if name in self.learn else self._value(name)
            for name, given in self._options.items()
        }

    def scaled_copy(self, strength: float) -> Self:
        clone: Self = copy.deepcopy(self)
        clone._multiply(self._strength, strength)
        return clone

    @torch.no_grad()
    def _multiply(self, name: str, factor: float) -> None:
        if name in self.learn:
            raw, limits = getattr(self, f"raw_{name}"), self._ranges[name]
            raw.copy_(limits.raw(limits.natural(raw) * factor))
        elif isinstance(self._options[name], Tensor):
            self._value(name).mul_(factor)
        else:
            self._options[name] = _times(self._options[name], factor)

    def corrected_copy(self, correction: float) -> Self:
        """A copy that multiplies its blind estimate of the noise by so much."""
        clone: Self = copy.deepcopy(self)
        clone._options["correction"] = correction
        return clone

    def learning_copy(self, names: Iterable[str] | None = None) -> Self:
        if names is None and self.learn:
            return copy.deepcopy(self)
        options = {name: _detached(getattr(self, name)) for name in self._options}
        return type(self)(**options, learn=True if names is None else names, backend=self.backend)

    def extra_repr(self) -> str:
        shown = [f"{name}={describe(getattr(self, name))}" for name in self._options]
        if self.learn:
            shown.append(f"learn={self.learn}")
        if self.backend != "auto":
            shown.append(f"backend={self.backend!r}")
        return ", ".join(shown)


def _option(name: str) -> property:
    return property(lambda layer: layer._value(name))  # noqa: SLF001 (it becomes a method)


def chosen(learn: Learn, learnable: Iterable[str], owner: str) -> tuple[str, ...]:
    if isinstance(learn, bool):
        return tuple(learnable) if learn else ()
    names = (learn,) if isinstance(learn, str) else tuple(learn)
    for name in names:
        if name not in learnable:
            raise ValueError(f"{owner} cannot learn {name!r}: choose from {', '.join(learnable)}.")
    return tuple(name for name in learnable if name in names)


@torch.no_grad()
def learned_values(module: nn.Module) -> dict[str, Tensor]:
    """What the layers in a module are learning, in natural units; for a rule, its factor."""
    found = {}
    for path, layer in module.named_modules():
        for name in layer.learn if isinstance(layer, Layer) else ():
            if (value := getattr(layer, name)) is not None:
                suffix = "_factor" if isinstance(value, Rule) else ""
                found[f"{path}.{name}{suffix}".lstrip(".")] = _as_tensor(value)
    return found


def describe(value: Any) -> str:
    """An option as it would be typed, to four digits."""
    if isinstance(value, Tensor):
        if value.ndim > 1 or value.numel() > 16 or value.is_meta:
            return f"<tensor {tuple(value.shape)}>"
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(describe, value))}]"
    if dataclasses.is_dataclass(value):
        shown = [field for field in dataclasses.fields(value) if field.repr]
        fields = sorted(shown, key=lambda field: field.kw_only is True)
        inside = [f"{field.name}={describe(getattr(value, field.name))}" for field in fields]
        return f"{type(value).__name__}({', '.join(inside)})"
    return f"{value:.4g}" if isinstance(value, float) else repr(value)


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(_plain(item) for item in value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return value


def _as_tensor(value: Any) -> Tensor:
    value = value.factor if isinstance(value, Rule) else value
    if isinstance(value, list | tuple):
        return torch.stack([_as_tensor(item) for item in value])
    if isinstance(value, Tensor):
        return value.detach().clone()
    return torch.tensor(1.0 if value is None else value, dtype=torch.float64)


def _widened(raw: Tensor) -> Tensor:
    """After `layer.half()` a threshold of 1e5 must still be a number."""
    return raw if raw.dtype == torch.float64 else raw.float()


def _detached(value: Any) -> Any:
    if isinstance(value, Rule):
        return dataclasses.replace(value, factor=_detached(value.factor))
    if isinstance(value, Tensor):
        return value.item() if value.ndim == 0 else value.detach().clone()
    return value


def _times(value: Any, factor: float) -> Any:
    if isinstance(value, Rule):
        return dataclasses.replace(value, factor=_times(value.factor, factor))
    if isinstance(value, list | tuple):
        return [_times(item, factor) for item in value]
    return value * factor
