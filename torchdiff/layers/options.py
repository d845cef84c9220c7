"""A module's options as plain attributes, which are checked when set and may be learned."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchdiff.core.checks import check_choice
from torchdiff.core.former_names import FormerNames
from torchdiff.core.interface import CallDefaults, Filter
from torchdiff.core.ranges import Range, Rule
from torchdiff.core.runtime import BACKENDS, widest
from torchdiff.layers.call import check_defaults
from torchdiff.layers.pickles import bring_up_to_date
from torchdiff.layers.state_dicts import FITTED, note_meaning, prepare_to_load
from torchdiff.layers.values import as_tensor, describe, detached, normalised, tensors_in, times
from torchdiff.messages import ArgumentError

Learn = bool | str | Iterable[str]

OPTIONAL = (*CallDefaults._fields, *FITTED, "pyramid_levels", "precision", "bounded")
"""Options that are neither shown nor stored while they are None."""


class WithOptions(Filter):
    """A module whose options are attributes that are checked when set, and may be learned.

    A learned option is the parameter ``raw_<name>``, and a fixed tensor is the buffer
    ``given_<name>``. Underscore names are for subclasses; other code goes through `Filter`.
    """

    _strength: ClassVar[str] = "strength"
    """The name of the option that `scaled_copy` multiplies to make the filter stronger."""
    _former_names: ClassVar[FormerNames] = {}
    """The former names of options. They still work, and remain the keys in stored layers."""

    def __init__(
        self, options: Mapping[str, Any], ranges: Mapping[str, Range], learn: Learn, backend: str
    ) -> None:
        super().__init__()
        self.backend, self.learn = backend, _chosen(learn, ranges, type(self))
        self._ranges = dict(ranges)
        self._options: dict[str, Any] = {}
        self._set(options)

    def __getattr__(self, name: str) -> Any:
        name = self._former_names.get(name, name)
        if name in self.__dict__.get("_options", ()):
            return self._value(name)
        if name.startswith("raw_"):
            name = f"raw_{self.stored_name(name[4:])}"
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        name = self._former_names.get(name, name)
        if name in self.__dict__.get("_options", ()):
            self._set({name: value})
            return
        if name == "backend":
            check_choice("backend", value, BACKENDS)
        super().__setattr__(name, value)

    def has_option(self, name: str) -> bool:
        """Whether setting this attribute changes what the layer does."""
        return name == "backend" or self._former_names.get(name, name) in self._options

    def stored_name(self, name: str) -> str:
        """The name under which state dicts and layer files store an option: its first one."""
        for former, present in self._former_names.items():
            if present == name:
                return former
        return name

    def _state_key(self, name: str) -> str:
        """The key of an option's tensor in the state dict."""
        return f"{'raw' if name in self.learn else 'given'}_{self.stored_name(name)}"

    def _set(self, changes: Mapping[str, Any]) -> None:
        """Set several options. Nothing changes unless they are all valid together."""
        changes = {name: normalised(value) for name, value in changes.items()}
        if hasattr(changes.get("spacing"), "tolist"):
            changes["spacing"] = normalised(changes["spacing"].tolist())
        options = self._current() | changes
        self._check(options)
        check_defaults(CallDefaults(*[options.get(name) for name in CallDefaults._fields]))
        self._options = options
        self._derive(changes)
        for name, value in changes.items():
            self._register_option(name, value)
        note_meaning(self)

    def _check(self, options: dict[str, Any]) -> None:
        """Raise if these options are not valid."""

    def _derive(self, changes: Mapping[str, Any]) -> None:
        """Update whatever is derived from the changed options."""

    def _register_option(self, name: str, value: Any) -> None:
        """Register an option as a parameter, a buffer or a child module, if it needs to be one."""
        key = self._state_key(name)
        if name in self.learn:
            given = as_tensor(value)
            start = self._ranges[name].raw(given.to(widest(given)))
            held = self._parameters.get(key)
            if held is None:
                self.register_parameter(key, nn.Parameter(start.to(torch.float32)))
            elif start.shape == held.shape or not start.ndim:
                held.data.copy_(start)  # in place, so that an optimiser keeps updating it
            else:
                held.data, held.grad = start.to(held), None
            return
        if key in self._buffers or key in self._parameters or key in self._modules:
            delattr(self, key)
        if isinstance(value, nn.Parameter | nn.Module):
            setattr(self, key, value)
        elif isinstance(value, Tensor):
            self.register_buffer(key, value)

    def _value(self, name: str) -> Any:
        given = self._options.get(name)
        if name not in self.learn:
            return getattr(self, self._state_key(name)) if isinstance(given, Tensor) else given
        raw = getattr(self, self._state_key(name))
        # After `layer.half()` a threshold of 1e5 must still be a number.
        value = self._ranges[name].natural(raw if raw.dtype == torch.float64 else raw.float())
        return dataclasses.replace(given, factor=value) if isinstance(given, Rule) else value

    def _current(self) -> dict[str, Any]:
        """The present options by name, except that a learned one has its initial value."""
        return {
            name: given if name in self.learn else self._value(name)
            for name, given in self._options.items()
        }

    def stored_options(self) -> dict[str, Any]:
        """The constructor arguments that rebuild the layer, each under its `stored_name`."""
        return {self.stored_name(name): value for name, value in self._shown_options().items()}

    def _shown_options(self) -> dict[str, Any]:
        return {k: v for k, v in self._current().items() if v is not None or k not in OPTIONAL}

    @property
    def call_defaults(self) -> CallDefaults:
        return self._given_defaults()

    def _given_defaults(self) -> CallDefaults:
        """`call_defaults` as a method: `torch.compile` cannot read a property through `super()`."""
        return CallDefaults(*[self._value(name) for name in CallDefaults._fields])

    def mapped(self, names: Sequence[str], change: Callable[[Any], Any]) -> Filter:
        values = {name: self._value(name) for name in names}
        changed = {
            name: normalised(change(value))
            for name, value in values.items()
            if sum([tensor.ndim > 1 for tensor in tensors_in(value)])
        }
        if not changed:
            return super().mapped(names, change)
        return self._view(
            {f"given_{name}": value for name, value in changed.items()}
            | {"_options": self._options | changed}
            | {"learn": tuple(name for name in self.learn if name not in changed)}
        )

    def scaled_copy(self, strength: float) -> Self:
        if self._strength not in self._options:
            raise ArgumentError(
                "{} has no option that makes it stronger: leave out {strength}.",
                type(self).__name__,
            )
        clone: Self = copy.deepcopy(self)
        clone._multiply(self._strength, strength)
        return clone

    @torch.no_grad()
    def _multiply(self, name: str, factor: float) -> None:
        if name in self.learn:
            raw, limits = getattr(self, self._state_key(name)), self._ranges[name]
            raw.copy_(limits.raw(limits.natural(raw) * factor))
        else:
            setattr(self, name, times(self._value(name), factor))

    def learning_copy(self, names: Iterable[str] | None = None) -> Self:
        if names is None and self.learn:
            return copy.deepcopy(self)
        options = {name: detached(getattr(self, name)) for name in self.stored_options()}
        options |= {"learn": True if names is None else names, "backend": self.backend}
        return type(self)(**options)

    def extra_repr(self) -> str:
        shown = [f"{name}={describe(getattr(self, name))}" for name in self._shown_options()]
        if self.learn:
            shown.append(f"learn={self.learn}")
        if self.backend != "auto":
            shown.append(f"backend={self.backend!r}")
        return ", ".join(shown)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        prepare_to_load(self, state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        bring_up_to_date(self, OPTIONAL)


def _chosen(learn: Learn, learnable: Iterable[str], owner: type[WithOptions]) -> tuple[str, ...]:
    if isinstance(learn, bool):
        return tuple(learnable) if learn else ()
    names = (learn,) if isinstance(learn, str) else tuple(learn)
    names = tuple([owner._former_names.get(name, name) for name in names])  # noqa: SLF001
    for name in names:
        if name not in learnable:
            raise ValueError(
                f"{owner.__name__} cannot learn {name!r}: choose from {', '.join(learnable)}."
            )
    return tuple([name for name in learnable if name in names])


@torch.no_grad()
def learned_values(module: nn.Module) -> dict[str, Tensor]:
    """What the layers in a module are learning, in natural units; for a rule, its factor."""
    found = {}
    for path, layer in module.named_modules():
        for name in layer.learn if isinstance(layer, WithOptions) else ():
            if (value := getattr(layer, name)) is not None:
                suffix = "_factor" if isinstance(value, Rule) else ""
                found[f"{path}.{name}{suffix}".lstrip(".")] = as_tensor(value)
    return found
