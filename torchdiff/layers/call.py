"""How a user's call reaches a scheme, and its result comes back."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from torch import Tensor

from torchdiff.core.checks import check_choice, check_range
from torchdiff.core.hints import warn_of_layout
from torchdiff.core.image import Spacing, arc_lengths
from torchdiff.core.interface import CallDefaults, Filter
from torchdiff.core.runtime import concrete
from torchdiff.core.solution import Solution
from torchdiff.core.subclasses import like, own_spacing, plain
from torchdiff.layers.samples import by_spacing, spacing_rows
from torchdiff.layers.scan_noise import applicable_noise, estimate_for, noise_from_note
from torchdiff.measure.noise.estimates import KINDS, Sigma, check_estimator
from torchdiff.measure.noise.profile import NoiseProfile

_Function = TypeVar("_Function", bound=Callable[..., Any])


def checked_call(function: _Function) -> _Function:
    """For a layer's `forward` and `solve`, and for its function.

    The scheme gets plain tensors, one spacing, and the sigma that applies. The result is an
    ordinary tensor of the image's class.
    """

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        layer = args[0] if args and isinstance(args[0], Filter) else None
        given = [*args, keywords.get("x"), keywords.get("u1")]
        images = [value for value in given if isinstance(value, Tensor)]
        if not images or images[0].ndim < 3:
            return function(*args, **keywords)  # which names the mistake
        x = images[0]
        spacing = _spacing(x, keywords.get("spacing"), layer)
        if layer is not None:
            keywords = _with_noise(layer, keywords, lambda: _of_whole_scan(x, keywords, layer))
        arguments = [plain(value) for value in args]
        keywords = {name: plain(value) for name, value in keywords.items()}

        def run(arguments: list[Any], keywords: dict[str, Any]) -> Any:
            if layer is not None and _is_told_how(layer):
                image = _edges([v for v in arguments if isinstance(v, Tensor)], keywords)
                how = (layer, image, keywords["spacing"], keywords.get("mask"))
                keywords = _with_noise(layer, keywords, lambda: estimate_for(*how))
            return function(*arguments, **keywords)

        rows = spacing_rows(spacing, x)
        if rows is None:
            result = run(arguments, keywords | {"spacing": spacing})
        else:
            result = by_spacing(run, arguments, keywords, rows, plain(x))
        if isinstance(result, Solution):
            return dataclasses.replace(result, image=like(_ordinary(result.image), x))
        return like(_ordinary(result), x)

    return cast(_Function, call)


def check_defaults(defaults: CallDefaults) -> None:
    """Those of a constructor."""
    spacing, sigma, noise, estimator, correction = defaults
    if spacing is not None:
        arc_lengths(spacing, (2,) * len(spacing) if isinstance(spacing, list | tuple) else (2,))
    if sigma is not None and not isinstance(sigma, NoiseProfile):
        check_range("sigma", sigma, zero=True)
    if noise is not None:
        check_choice("noise", noise, KINDS)
    check_estimator(estimator)
    if correction is not None:
        check_range("correction", correction)


def _spacing(x: Tensor, spacing: Spacing, layer: Filter | None) -> Spacing:
    """The call's, else the constructor's, else the image's own."""
    if spacing is None and layer is not None:
        spacing = layer.call_defaults.spacing
    warn_of_layout(x, spacing, stacklevel=3)
    if spacing is None:
        spacing = own_spacing(x)
    return layer.of_scan.spacing if spacing is None and layer is not None else spacing


def _is_told_how(layer: Filter) -> bool:
    """Whether the estimate is another than the scheme would make. A series is read by its own."""
    usual = layer.call_defaults
    return (
        bool(usual.noise or usual.estimator or usual.correction) and not layer.traits.takes_series
    )


def _with_noise(
    layer: Filter, keywords: dict[str, Any], estimate: Callable[[], Sigma | None]
) -> dict[str, Any]:
    if keywords.get("kappa") is not None or not layer.traits.follows_noise:
        return keywords
    sigma = applicable_noise(layer, keywords.get("sigma"), estimate=estimate)
    return keywords if sigma is None else keywords | {"sigma": sigma}


def _edges(images: list[Tensor], keywords: dict[str, Any]) -> Tensor:
    """The image whose noise sets the threshold."""
    if keywords.get("guide") is not None:
        return keywords["guide"]
    return images[0] if images else keywords["x"]


def _of_whole_scan(x: Tensor, keywords: dict[str, Any], layer: Filter) -> Sigma | None:
    """The estimate for the scan from which x was cut, if there is one."""
    sigma = layer.of_scan.sigma
    return noise_from_note(_edges([x], keywords)) if sigma is None else sigma


def _ordinary(y: Tensor) -> Tensor:
    """Autograd forbids changing some views in place, and any result that it has kept."""
    if y.requires_grad:
        return y.clone()
    return y.detach() if concrete() else y


door = checked_call  # the name in the manual of release fecc928
