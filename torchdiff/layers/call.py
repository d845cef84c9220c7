"""The wrapper that prepares the arguments of every layer's call, and formats its result."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchdiff.core.checks import check_choice, check_range
from torchdiff.core.hints import warn_of_layout
from torchdiff.core.image import Spacing, arc_lengths
from torchdiff.core.interface import CallDefaults, Filter
from torchdiff.core.runtime import concrete
from torchdiff.core.solution import Solution
from torchdiff.core.subclasses import like, own_spacing, plain
from torchdiff.layers.compiled import as_operator, compiling_for_cpu, enlisted
from torchdiff.layers.samples import by_spacing, spacing_rows
from torchdiff.layers.scan_noise import applicable_noise, estimate_for, noise_from_note
from torchdiff.layers.values import tensors_in
from torchdiff.measure.noise.estimates import KINDS, Sigma, check_estimator
from torchdiff.measure.noise.profile import NoiseProfile

_Function = TypeVar("_Function", bound=Callable[..., Any])

ShapeRule = Callable[[Tensor, Mapping[str, Any]], Sequence[int] | None]

_IMAGES = ("x", "u1", "guide")  # the names of a first argument


def checked_call(function: _Function, result_shape: ShapeRule | None = None) -> _Function:
    """A decorator for a layer's `forward` and `solve`, and for its functional form.

    The scheme gets plain tensors, one spacing, and the sigma that applies. A caller may pass sigma
    as the second argument, after a single image. The result is an ordinary tensor of the image's
    class and memory format. `result_shape` is for a function that changes the shape, as
    `Filter.result_shape`.
    """
    signature, place_of_sigma = _with_sigma_second(inspect.signature(function))
    is_ours = function.__module__.startswith("torchdiff.")
    names = keywords_of(function)
    may_be_operator = is_ours and signature.return_annotation is Tensor

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        if len(args) - 1 == place_of_sigma:
            if "sigma" in keywords:
                raise TypeError("sigma is given twice: as the second argument, and by name.")
            args, keywords = args[:-1], keywords | ({} if args[-1] is None else {"sigma": args[-1]})
        layer = args[0] if args and isinstance(args[0], Filter) else None
        if layer is not None and names is not None:
            check_keywords(layer, keywords, names)
        given = [*args, *[keywords.get(name) for name in _IMAGES]]
        images = [value for value in given if isinstance(value, Tensor)]
        if not images or images[0].ndim < 3:
            return function(*args, **keywords)  # which names the mistake
        x = images[0]
        if may_be_operator and compiling_for_cpu(x) and keywords.get("backend", "auto") == "auto":
            rule = result_shape if layer is None else layer.result_shape
            shape = x.shape if rule is None else rule(x, keywords)
            result = None if shape is None else as_operator(number, args, keywords, x, shape)
            if result is not None:
                return _in_format_of(x, result)
        spacing = _spacing(x, keywords.get("spacing"), layer)
        if layer is not None:
            keywords = _with_noise(layer, keywords, lambda: _of_whole_scan(x, keywords, layer))
        arguments = [plain(value) for value in args]
        keywords = {name: plain(value) for name, value in keywords.items()}

        def run(arguments: list[Any], keywords: dict[str, Any]) -> Any:
            if layer is not None:
                keywords = _screened(layer, arguments, keywords)
            if layer is not None and _has_noise_settings(layer):
                image = _edges([v for v in arguments if isinstance(v, Tensor)], keywords)
                how = (layer, image, keywords["spacing"], keywords.get("mask"))
                keywords = _with_noise(layer, keywords, lambda: estimate_for(*how))
            return function(*arguments, **keywords)

        rows = spacing_rows(spacing, x)
        if rows is None:
            result = run(arguments, keywords | {"spacing": spacing})
        else:
            result = by_spacing(run, arguments, keywords, rows, plain(x))
        y = result.image if isinstance(result, Solution) else result
        if not torch.jit.is_tracing() and x.shape[0] == 0:
            y = _tied(y, tensors_in([arguments, keywords]), layer)
        y = like(_ordinary(_in_format_of(plain(x), y)), x)
        return dataclasses.replace(result, image=y) if isinstance(result, Solution) else y

    number = enlisted(call) if may_be_operator else -1
    call.__signature__ = signature  # type: ignore[attr-defined]
    return cast(_Function, call)


def keywords_of(method: Callable[..., Any]) -> tuple[str, ...] | None:
    """The names of a method's arguments after self; None if it takes any keyword."""
    parameters = list(inspect.signature(method).parameters.values())
    if any(each.kind == each.VAR_KEYWORD for each in parameters):
        return None
    return tuple(each.name for each in parameters[1:])


def check_keywords(layer: Filter, keywords: Mapping[str, Any], names: Sequence[str]) -> None:
    for name in keywords:
        if name not in names:
            raise TypeError(
                f"a call of {type(layer).__name__} takes no {name}=: leave it out. "
                f"It takes {', '.join(names)}."
            )


def _with_sigma_second(signature: inspect.Signature) -> tuple[inspect.Signature, int | None]:
    """The signature with sigma after a lone image, and sigma's place there if it was moved."""
    listed = list(signature.parameters.values())
    leading = [each for each in listed if each.kind <= each.VAR_POSITIONAL]
    takes_sigma = any(each.name == "sigma" or each.kind == each.VAR_KEYWORD for each in listed)
    if not takes_sigma or [each.name for each in leading if each.name != "self"] != ["x"]:
        return signature, None
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    sigma = inspect.Parameter("sigma", kind, default=None, annotation=Sigma | None)
    rest = [each for each in listed[len(leading) :] if each.name != "sigma"]
    return signature.replace(parameters=[*leading, sigma, *rest]), len(leading)


def check_defaults(defaults: CallDefaults) -> None:
    """Raise if the spacing or the noise settings given to a constructor are not valid."""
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
    """The spacing to use: the call's, or else the constructor's, the image's or the scan's."""
    if spacing is None and layer is not None:
        spacing = layer.call_defaults.spacing
    warn_of_layout(x, spacing, stacklevel=3)
    if spacing is None:
        spacing = own_spacing(x)
    return layer.of_scan.spacing if spacing is None and layer is not None else spacing


def _screened(layer: Filter, arguments: list[Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """The keywords with the spacing and the mask that `Filter.screened` gives."""
    given = [*arguments, *keywords.values()]
    x = keywords.get("x", next(value for value in given if isinstance(value, Tensor)))
    spacing, mask = layer.screened(x, keywords["spacing"], keywords.get("mask"))
    return keywords | {"spacing": spacing} | ({} if mask is None else {"mask": mask})


def _has_noise_settings(layer: Filter) -> bool:
    """Whether the layer sets a kind, version or correction for its noise estimate.

    It is False for a filter of series, which makes its own estimate.
    """
    usual = layer.call_defaults
    return (
        bool(usual.noise or usual.estimator or usual.correction) and not layer.traits.takes_series
    )


def _with_noise(
    layer: Filter, keywords: dict[str, Any], estimate: Callable[[], Sigma | None]
) -> dict[str, Any]:
    is_given = keywords.get("kappa") is not None or keywords.get("conductance") is not None
    if is_given or not layer.traits.follows_noise:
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


def _tied(empty: Tensor, given: list[Tensor], layer: Filter | None) -> Tensor:
    """An empty result that gives every parameter a zero gradient, as distributed training needs."""
    for tensor in given if layer is None else [*given, *layer.parameters()]:
        if tensor.requires_grad:
            empty = empty + tensor.sum().to(empty)
    return empty


def _in_format_of(x: Tensor, y: Tensor) -> Tensor:
    """y with its channels last in memory, if x has them so."""
    if x.stride(1) != 1 or x.is_contiguous():
        return y
    return y.movedim(1, -1).contiguous().movedim(-1, 1)


def _ordinary(y: Tensor) -> Tensor:
    """y as a tensor that may be changed in place, unlike some views and saved results."""
    if y.requires_grad:
        return y.clone()
    return y.detach() if concrete() else y


door = checked_call  # the name in the manual of release fecc928
