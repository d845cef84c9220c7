"""The base class of every scheme, and the wrapper that turns a layer into a function."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchdiff.core.checks import check_range
from torchdiff.core.edge_stop import SMALLEST_THRESHOLD
from torchdiff.core.former_names import with_former_name
from torchdiff.core.image import Image, Spacing, checked_image, keep, scalar
from torchdiff.core.interface import CallDefaults, Filter, Traits
from torchdiff.core.lattice import Lattice
from torchdiff.core.ranges import Fraction, NonNegative, Positive, Range, Rule
from torchdiff.core.runtime import full_precision
from torchdiff.core.solution import Solution
from torchdiff.layers.call import check_keywords, checked_call, keywords_of
from torchdiff.layers.options import Learn, WithOptions
from torchdiff.layers.values import tensors_in
from torchdiff.measure.noise.estimates import Sigma, noise_level
from torchdiff.measure.pair.halves import Pair, checked_pair
from torchdiff.messages import ArgumentError

__all__ = ["Layer", "Learn", "PairLayer", "Rule", "Solution", "as_function"]

_EVERY_SCHEME = {"strength": 1.0, "spacing": None, "sigma": None, "noise": None}


class Layer(WithOptions):
    """The base class of every diffusion scheme. Subclass it to add your own.

    Pass your options to this constructor, and write `diffuse`. Each option becomes an attribute
    that can be read, set and learned. The layer then takes ``spacing``, ``mask`` and ``sigma`` in
    a call, estimates the noise, and has ``strength`` and `solve`. `register` lets it be saved.

    Args:
        options: The values of the constructor's own arguments, by name.
        ranges: For each option that can be learned, the values that it may take.
        learn: The names of those to learn, or True for all.
        backend: ``"auto"``, ``"fused"``, ``"triton"``, ``"shift"`` or ``"conv"``.
        **common: ``strength``, which multiplies the noise level; ``spacing`` and ``sigma``, for
            calls that give none; and ``noise``, the kind of estimate.
    """

    _Options: ClassVar[Any] = None
    """For a built-in scheme: the named tuple of its options, which has a `check` method."""
    _call_keywords: ClassVar[tuple[str, ...] | None] = ("sigma",)
    """The keywords that `_solve` takes after the image and `record`; None if it takes any."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        with_former_name(cls)
        if "_solve" in vars(cls):
            names = keywords_of(cls._solve)
            cls._call_keywords = names and names[2:]

    def __init__(
        self,
        options: Mapping[str, Any] | None = None,
        ranges: Mapping[str, Range] | None = None,
        learn: Learn = (),
        backend: str = "auto",
        **common: Any,
    ) -> None:
        options, ranges = dict(options or {}), dict(ranges or {})
        for name in common:
            if name not in CallDefaults._fields and name != "strength":
                raise TypeError(f"{type(self).__name__} has no argument {name!r}: leave it out.")
        if self._only_diffuses():
            options = options | _EVERY_SCHEME | options
            ranges.setdefault("strength", Positive())
        super().__init__(options | common, ranges, learn, backend)

    def _only_diffuses(self) -> bool:
        return self._inherits("forward") and not self._inherits("diffuse")

    def _inherits(self, method: str) -> bool:
        return getattr(type(self), method) is getattr(Layer, method)

    def check_options(self, options: Mapping[str, Any]) -> None:
        """Raise a `ValueError` if these options are not valid. Their `ranges` are checked for you.

        It runs in the constructor, and whenever an option is set.
        """

    def _check(self, options: dict[str, Any]) -> None:
        if self._Options is not None:
            self._own(options).check()
        elif self._only_diffuses() or self._options:
            for name, limits in self._ranges.items():
                _check_within(name, options[name], limits)
        if options.get("sigma") is not None and options.get("noise") is not None:
            raise ArgumentError("{sigma} gives the noise and {noise} estimates it: keep one.")
        self.check_options(options)

    def _own(self, options: Mapping[str, Any] | None = None) -> Any:
        """The scheme's `_Options` tuple, built from `options` or else from the present values."""
        names = [name for name in self._Options._fields if name in (options or self._options)]
        read = self._value if options is None else options.get
        return self._Options(**{name: read(name) for name in names})

    @property
    def traits(self) -> Traits:
        if self._only_diffuses():
            return Traits(follows_noise=True, noise=self._value("noise") or "white")
        return Traits()

    def runs_as_operator(self) -> bool:
        # The operator gives no gradient to tensors that a user's function, a rule or a list holds.
        held = [value for value in self._options.values() if not isinstance(value, Tensor | Filter)]
        hides = any(map(callable, held)) or any(each.requires_grad for each in tensors_in(held))
        return self.backend == "auto" and not hides and super().runs_as_operator()

    def diffuse(self, u: Tensor, lattice: Lattice, sigma: Tensor) -> Tensor:
        """Your scheme: return the filtered image.

        Args:
            u: Shaped (N, C, *spatial), in float32 or float64, and 0 where a voxel takes no part.
            lattice: Gives gradients and divergences that obey the spacing and the mask.
            sigma: The noise's standard deviation times ``strength``. It is positive, and broadcasts
                to u.
        """
        raise NotImplementedError(f"{type(self).__name__} has no scheme: give it a diffuse method.")

    @checked_call
    def forward(
        self, x: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None, **call: Any
    ) -> Tensor:
        """Filter x, shaped (N, C, *spatial), and return the result in the same layout.

        `sigma` may be the second argument, as in ``layer(x, 0.1)``. The class's docstring lists the
        other keywords that a call takes.
        """
        self._check_call(call)
        return _image_of(self._solve(checked_image(x, spacing, mask), False, **call))

    @checked_call
    def solve(
        self, x: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None, **call: Any
    ) -> Solution:
        """Filter x as a call does, and return a `Solution` with the scheme's statistics too."""
        if self._inherits("_solve") and not self._inherits("forward"):
            return _solution_of(self(x, spacing=spacing, mask=mask, **call))
        self._check_call(call)
        return _solution_of(self._solve(checked_image(x, spacing, mask), True, **call))

    def _check_call(self, call: Mapping[str, Any]) -> None:
        if self._call_keywords is not None:
            check_keywords(self, call, ("x", "spacing", "mask", *self._call_keywords))

    def _solve(self, *arguments: Any, **call: Any) -> Solution | Tensor:
        """Run the scheme, given the checked image and whether to record statistics.

        Built-in schemes override this.
        """
        return self._diffused(arguments[0], **call)

    def _diffused(self, image: Image, sigma: Sigma | None = None) -> Solution:
        x, valid = image.values, image.valid()
        level = noise_level(image, sigma) * scalar(self._value("strength"), x)
        with full_precision(x):
            lattice = Lattice(image.lengths, valid)
            result = self.diffuse(keep(valid, x), lattice, level.clamp_min(SMALLEST_THRESHOLD))
        result = keep(valid, result.where(level > 0, x), x).to(image.dtype)
        return Solution(result, _solution_of(result).iterations, {}, {"sigma": level})


class PairLayer(Layer):
    """A filter of two images whose noise is independent."""

    @property
    def traits(self) -> Traits:
        return Traits(takes_pair=True)

    @checked_call
    def forward(  # type: ignore[override]
        self, u1: Tensor, u2: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None
    ) -> Tensor:
        """Return the filtered mean of u1 and u2, which are shaped (N, C, *spatial)."""
        return _image_of(self._solve(checked_pair(u1, u2, spacing, mask), False))

    @checked_call
    def solve(  # type: ignore[override]
        self, u1: Tensor, u2: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None
    ) -> Solution:
        """Filter as a call does. The `Solution` has the maps ``correlation`` and ``variance``."""
        return _solution_of(self._solve(checked_pair(u1, u2, spacing, mask), True))


def _check_within(name: str, value: Any, limits: Range) -> None:
    if isinstance(limits, Positive | NonNegative | Fraction) and not isinstance(value, Rule):
        most = limits.most if isinstance(limits, Fraction) else float("inf")
        check_range(name, value, zero=not isinstance(limits, Positive), most=most, schedule=True)


def _image_of(result: Solution | Tensor) -> Tensor:
    return result.image if isinstance(result, Solution) else result


def _solution_of(result: Solution | Tensor) -> Solution:
    if isinstance(result, Solution):
        return result
    return Solution(result, torch.ones(len(result), dtype=torch.long, device=result.device))


def as_function(kind: type[Layer], name: str) -> Callable[..., Tensor]:
    """A function that takes the layer's options and its call's arguments together."""

    def single(x: Tensor, *, spacing: Spacing = None, mask: Any = None, **options: Any) -> Tensor:
        return run(checked_image(x, spacing, mask), options)

    def pair(
        u1: Tensor, u2: Tensor, *, spacing: Spacing = None, mask: Any = None, **options: Any
    ) -> Tensor:
        return run(checked_pair(u1, u2, spacing, mask), options)

    def run(image: Image | Pair, options: dict[str, Any]) -> Tensor:
        call = {key: options.pop(key) for key in of_call if key in options}
        return _image_of(kind(**(defaults | options))._solve(image, False, **call))  # noqa: SLF001

    def result_shape(x: Tensor, keywords: Mapping[str, Any]) -> Sequence[int] | None:
        options = {key: value for key, value in keywords.items() if key in of_layer}
        return kind(**(defaults | options)).result_shape(x, keywords)

    def parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
        return dict(inspect.signature(function).parameters)

    own: Any = pair if issubclass(kind, PairLayer) else single
    solving = parameters(kind._solve)  # noqa: SLF001
    of_call = [key for key in ("sigma", "guide", "conductance", "fidelity") if key in solving]
    # torch.compile cannot read a rule that stands as a default in the constructor itself.
    defaults = {k: v.default for k, v in parameters(kind).items() if isinstance(v.default, Rule)}
    of_layer = [key for key in parameters(kind) if key not in of_call]
    listed = parameters(own) | parameters(kind)
    listed |= {key: solving[key].replace(kind=inspect.Parameter.KEYWORD_ONLY) for key in of_call}
    hidden = ("options", "learn", "noise", "estimator", "correction")
    shown = [value for key, value in listed.items() if key not in hidden]
    own.__signature__ = inspect.Signature(shown, return_annotation=Tensor)
    function: Any = checked_call(own, result_shape)
    functools.update_wrapper(function, kind, ["__module__"], [])
    function.__name__ = function.__qualname__ = name
    function.__doc__ = (
        f"`{kind.__name__}` as a function, differentiable in every tensor that it is given."
    )
    return function
