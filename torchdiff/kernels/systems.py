"""The implicit schemes' systems, from the present solution, as formulas for `kernels.local`."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.edge_stop import LARGEST_RATIO
from torchdiff.core.explicit import SMALLEST_THRESHOLD, is_map
from torchdiff.core.image import Image
from torchdiff.core.memory import fresh
from torchdiff.kernels import local
from torchdiff.kernels.compiler import inline
from torchdiff.kernels.conductance import PLACES, conductance
from torchdiff.kernels.local import Spot, at, beside, constant, put
from torchdiff.kernels.simd import present, where_less
from torchdiff.kernels.threads import per_axis

# The fields. LEVEL is a map of thresholds, or a pair's sensitivity.
FIRST, SECOND, LEVEL = range(3)
CONDUCTANCE, WEIGHTS = 3, 4
# With a diffusion tensor: the right sides, its diagonal, the mixed fluxes, and the results.
SOURCES, DIAGONAL, MIXED, DIAGONAL_WEIGHTS, RIGHT_SIDES = 3, 5, 8, 14, 17
# The figures, after 1 / h along z, y and x.
TAU, EDGE_STOP, THRESHOLD = range(3, 6)
EPSILON = THRESHOLD


@inline
def _slope(spot: Spot, field: int, axis: int, figures: Any) -> Any:
    v = at(spot, field)
    rise = present(beside(spot, field, axis, 1) - v) + present(v - beside(spot, field, axis, -1))
    return rise * (0.5 * figures[axis])


@inline
def _squared_gradient(spot: Spot, field: int, figures: Any) -> Any:
    total = constant(spot, 0.0)
    for axis in range(3):
        slope = _slope(spot, field, axis, figures)
        total += slope * slope
    return total


@inline
def _closed(spot: Spot) -> Any:
    """NaN in a voxel that is not valid, and else 0."""
    return at(spot, FIRST) - at(spot, FIRST)


@inline
def _single(spot: Spot, figures: Any) -> None:
    level = present(at(spot, LEVEL)) + figures[THRESHOLD]
    inverse = 1.0 / max(level, SMALLEST_THRESHOLD)
    r = min(_squared_gradient(spot, FIRST, figures) * inverse * inverse, LARGEST_RATIO**2)
    g = conductance(int(figures[EDGE_STOP]), r, 1.0)
    put(spot, CONDUCTANCE, where_less(-level, 0.0, g, 0.0) + _closed(spot))


@inline
def _shared_conductance(spot: Spot, figures: Any) -> Any:
    both = _squared_gradient(spot, FIRST, figures) * _squared_gradient(spot, SECOND, figures)
    r = (both + figures[EPSILON]).sqrt() * at(spot, LEVEL)
    return conductance(int(figures[EDGE_STOP]), r, 1.0)


@inline
def _pair(spot: Spot, figures: Any) -> None:
    g = where_less(at(spot, LEVEL), 0.0, 0.0, _shared_conductance(spot, figures))
    put(spot, CONDUCTANCE, g + _closed(spot))


@inline
def _face(spot: Spot, field: int, axis: int, side: int) -> Any:
    return present(at(spot, field) + beside(spot, field, axis, side)) * 0.5


@inline
def _weights(spot: Spot, figures: Any) -> None:
    for axis in range(3):
        weight = figures[TAU] * figures[axis] * figures[axis]
        put(spot, WEIGHTS + axis, _face(spot, CONDUCTANCE, axis, 1) * weight)


@inline
def _tensor(spot: Spot, figures: Any) -> None:
    length, first, second = constant(spot, figures[EPSILON]), _closed(spot), _closed(spot)
    for axis in range(3):
        a, b = _slope(spot, FIRST, axis, figures), _slope(spot, SECOND, axis, figures)
        m = (a + b) * 0.5
        length, first, second = length + m * m, first + m * a, second + m * b
    noisy = where_less(at(spot, LEVEL), 0.0, 0.0, 1.0) + _closed(spot)
    blocked = (1.0 - _shared_conductance(spot, figures)) * noisy / length
    for axis in range(3):
        a, b = _slope(spot, FIRST, axis, figures), _slope(spot, SECOND, axis, figures)
        m = (a + b) * 0.5
        put(spot, DIAGONAL + axis, (1.0 - blocked * m * m) * noisy)
        put(spot, MIXED + axis, blocked * m * (first - m * a))
        put(spot, MIXED + 3 + axis, blocked * m * (second - m * b))


@inline
def _tensor_system(spot: Spot, figures: Any) -> None:
    for axis in range(3):
        weight = figures[TAU] * figures[axis] * figures[axis]
        put(spot, DIAGONAL_WEIGHTS + axis, _face(spot, DIAGONAL + axis, axis, 1) * weight)
    for half in range(2):
        right = at(spot, SOURCES + half)
        for axis in range(3):
            field = MIXED + 3 * half + axis
            outflow = _face(spot, field, axis, 1) - _face(spot, field, axis, -1)
            right -= outflow * (figures[TAU] * figures[axis])
        put(spot, RIGHT_SIDES + half, right)


def _run(
    formulas: Sequence[Any], image: Image, inputs: list[Any], rights: list[Tensor],
    figures: Sequence[Scalar], **options: Any,
) -> list[Tensor]:  # fmt: skip
    u, faces = inputs[0], {}
    for axis in image.axes:
        faces[axis] = fresh([n - (dim == axis + 2) for dim, n in enumerate(u.shape)], u.dtype)
    outputs = [*per_axis([faces.get(axis) for axis in range(u.ndim - 2)], None), *rights]
    figures = [*per_axis([1 / h for h in image.lengths], 0.0), *figures]
    local.run(formulas, inputs, outputs, image.lengths, figures, **options)
    return list(faces.values())


def single(
    image: Image, edge_stop: str, u: Tensor, valid: Tensor | None, threshold: Scalar, tau: Scalar
) -> list[Tensor]:
    """The face weights of `ImplicitDiffusion`."""
    levels = threshold.expand_as(u) if isinstance(threshold, Tensor) and is_map(threshold) else None
    figures = (tau, PLACES[edge_stop], threshold if levels is None else 0.0)
    return _run((_single, _weights), image, [u, None, levels], [], figures, between=1, valid=valid)


def pair(
    image: Image, epsilon: float, u: Tensor, valid: Tensor | None, sensitivity: Tensor, tau: Scalar,
    f: Tensor | None,
) -> list[Tensor]:  # fmt: skip
    """`CorrelationDiffusion`'s face weights. Given f, the anisotropic ones and the right side."""
    inputs, figures = [*u.split(1, 1), sensitivity], (tau, PLACES["tukey"], epsilon)
    if f is None:
        return _run((_pair, _weights), image, inputs, [], figures, between=1, valid=valid, masked=2)
    right, inputs = fresh(f.shape, f.dtype), [*inputs, *f.split(1, 1)]
    faces = _run(
        (_tensor, _tensor_system), image, inputs, list(right.split(1, 1)), figures, between=9,
        valid=valid, masked=2,
    )  # fmt: skip
    return [*faces, right]
