"""`equations` as formulas for `kernels.formulas`."""

import math
from collections.abc import Callable

from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.edge_stop import SMALLEST_THRESHOLD
from torchdiff.core.memory import fresh
from torchdiff.kernels.aliases import Pointer, Vector
from torchdiff.kernels.compiler import inline
from torchdiff.kernels.formulas import Formula, Spot, at, beside, constant, put, run_formulas
from torchdiff.kernels.simd import present, where_less
from torchdiff.kernels.threads import per_axis
from torchdiff.schemes.adaptive.equations import Scheme

# The fields. A corner is kept at the first of its eight voxels.
IMAGE, SIZE, RESULT = range(3)
# The indices of the coefficients, which follow 1 / h along z, y and x.
EUCLIDEAN, CORNER_GAIN, INVERSE, TIME_STEP = range(3, 7)


@inline
def _term(slope: Vector, coefficients: Pointer) -> Vector:
    return slope * slope if coefficients[EUCLIDEAN] else abs(slope)


@inline
def _central_size(spot: Spot, coefficients: Pointer) -> None:
    v = at(spot, IMAGE)
    total = v - v
    for axis in range(3):
        ahead, behind = beside(spot, IMAGE, axis, 1), beside(spot, IMAGE, axis, -1)
        rise = present(ahead - v) + present(v - behind)
        total += _term(rise * (0.5 * coefficients[axis]), coefficients)
    put(spot, SIZE, total.sqrt() if coefficients[EUCLIDEAN] else total)


@inline
def _corner_size(spot: Spot, coefficients: Pointer) -> None:
    total = constant(spot, 0.0)
    for y in range(2):
        for x in range(2):
            total += _term(
                at(spot, IMAGE, 1, 1 - y, 1 - x) - at(spot, IMAGE, 0, y, x), coefficients
            )
    total *= coefficients[CORNER_GAIN]
    put(spot, SIZE, total.sqrt() if coefficients[EUCLIDEAN] else total)


@inline
def _g(size: Vector, coefficients: Pointer) -> Vector:
    ratio = size * coefficients[INVERSE]
    return (-(ratio * ratio)).exp() + (size - size)


@inline
def _conductance(spot: Spot, coefficients: Pointer) -> None:
    put(spot, SIZE, _g(at(spot, SIZE), coefficients))


def _across_faces(conducts: Callable[[Spot, int, int, Pointer], Vector]) -> Formula:
    def step(spot: Spot, coefficients: Pointer) -> None:
        v, gained = at(spot, IMAGE), constant(spot, 0.0)
        for axis in range(3):
            for side in range(-1, 2 if coefficients[axis] else -1, 2):
                flux = conducts(spot, axis, side, coefficients) * (
                    beside(spot, IMAGE, axis, side) - v
                )
                gained += present(flux) * (coefficients[axis] * coefficients[axis])
        put(spot, RESULT, v + gained * coefficients[TIME_STEP])

    step.__name__ = conducts.__name__
    return inline(step)


@inline
def _expanded(spot: Spot, axis: int, side: int, coefficients: Pointer) -> Vector:
    return (at(spot, SIZE) + beside(spot, SIZE, axis, side)) * 0.5


@inline
def _central(spot: Spot, axis: int, side: int, coefficients: Pointer) -> Vector:
    return _g(_expanded(spot, axis, side, coefficients), coefficients)


@inline
def _roberts(spot: Spot, axis: int, side: int, coefficients: Pointer) -> Vector:
    total = count = constant(spot, 0.0)
    along = min(side, 0)
    for a in range(-1, 1):
        for b in range(-1, 1):
            z, y, x = (along, a, b) if axis == 0 else (a, along, b) if axis == 1 else (a, b, along)
            size = at(spot, SIZE, z, y, x)
            total, count = total + present(size), count + where_less(size, math.inf, 1.0, 0.0)
    return _g(total / count, coefficients)


@inline
def _towards_row(spot: Spot, v: Vector, z: int, y: int, x: int, fraction: float) -> Vector:
    near = at(spot, IMAGE, z, y, 0)
    return (near - v) + fraction * (at(spot, IMAGE, z, y, x) - near)


@inline
def _subpixel(spot: Spot, coefficients: Pointer) -> None:
    """Move towards a weighted mean of the block around each corner."""
    v, gained = at(spot, IMAGE), constant(spot, 0.0)
    far_z, far_y, far_x = (
        0.5 * coefficients[0] ** 2,
        0.5 * coefficients[1] ** 2,
        0.5 * coefficients[2] ** 2,
    )
    for x in (-1, 1):
        own = _towards_row(spot, v, 0, 0, x, far_x)
        for y in (-1, 1):
            level = own + far_y * (_towards_row(spot, v, 0, y, x, far_x) - own)
            for z in (-1, 1):
                other = _towards_row(spot, v, z, 0, x, far_x)
                other += far_y * (_towards_row(spot, v, z, y, x, far_x) - other)
                g = at(spot, SIZE, min(z, 0), min(y, 0), min(x, 0))
                gained += present(g * (level + far_z * (other - level)))
    put(spot, RESULT, v + gained * (0.5 * coefficients[TIME_STEP]))


_STEPS = {
    "central": (_central_size, _across_faces(_central)),
    "expanded": (_central_size, _conductance, _across_faces(_expanded)),
    "roberts": (_corner_size, _across_faces(_roberts)),
    "subpixel": (_corner_size, _conductance, _subpixel),
}


def _coefficients(scheme: Scheme) -> list[float]:
    finite = [h for h in scheme.lengths if h < math.inf]
    euclidean, diagonal = scheme.norm == "euclidean", math.hypot(*finite)
    # A corner has four diagonals, and G is to count each axis once.
    gain = len(finite) / 4 / (diagonal**2 if euclidean else diagonal)
    return [*per_axis([1 / h for h in scheme.lengths], 0.0), euclidean, gain]


def size(scheme: Scheme, u: Tensor, valid: Tensor | None) -> Tensor:
    """The gradient magnitude G, shaped like u, with NaN where it does not count."""
    out = fresh(u.shape, u.dtype)
    run_formulas(
        _STEPS[scheme.name][:1], [u], [out], scheme.lengths, _coefficients(scheme), valid=valid
    )
    return out


def step(scheme: Scheme, u: Tensor, valid: Tensor | None, threshold: Tensor) -> list[Tensor]:
    out, inverse = fresh(u.shape, u.dtype), 1 / threshold.clamp_min(SMALLEST_THRESHOLD)
    coefficients: list[Scalar] = [*_coefficients(scheme), inverse, scheme.time_step]
    formulas, inputs = _STEPS[scheme.name], [u.contiguous()]
    run_formulas(
        formulas, inputs, [out], scheme.lengths, coefficients, between=1, valid=valid, restore=True
    )
    return [out]
