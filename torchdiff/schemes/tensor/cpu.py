"""`equations` on the CPU: formulas up to each voxel's simplex, and then `cpu_arcs`."""

import math

from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.image import is_map, keep
from torchdiff.core.memory import fresh
from torchdiff.kernels.aliases import Pointer, Vector
from torchdiff.kernels.compiler import inline, shared
from torchdiff.kernels.formulas import Spot, at, beside, put, run_formulas
from torchdiff.kernels.simd import least, present
from torchdiff.schemes.tensor import algebra, cpu_arcs
from torchdiff.schemes.tensor.algebra import MOST_SWEEPS, OBTUSE, Symmetric
from torchdiff.schemes.tensor.cpu_blur import blur
from torchdiff.schemes.tensor.equations import Form, within

shared(*algebra.SHARED)

LEVEL, SIMPLEX = 6, 7  # fields, after the six of the structure tensor
# Indices of the coefficients; the last is 0 where LEVEL holds a map.
INVERSE, ALPHA, THRESHOLD = 0, 3, 4


@inline
def _slope(spot: Spot, axis: int, coefficients: Pointer) -> Vector:
    ahead, behind = beside(spot, 0, axis, 1) - at(spot, 0), beside(spot, 0, axis, -1) - at(spot, 0)
    return (present(ahead) - present(behind)) * (0.5 * coefficients[INVERSE + axis])


@inline
def _products(spot: Spot, coefficients: Pointer) -> None:
    z, y, x = (
        _slope(spot, 0, coefficients),
        _slope(spot, 1, coefficients),
        _slope(spot, 2, coefficients),
    )
    for index, product in enumerate((z * z, y * y, x * x, z * y, z * x, y * x)):
        put(spot, 1 + index, product)


@inline
def _structure(spot: Spot, coefficients: Pointer) -> Symmetric:
    j = (at(spot, 0), at(spot, 1), at(spot, 2), at(spot, 3), at(spot, 4), at(spot, 5))
    return algebra.in_thresholds(j, present(at(spot, LEVEL)) + coefficients[THRESHOLD])


@inline
def _decompose(spot: Spot, d: Symmetric, coefficients: Pointer) -> None:
    """Store the simplex of d: six weights, and three corners relative to the first."""
    s = algebra.first_simplex(
        d, coefficients[INVERSE], coefficients[INVERSE + 1], coefficients[INVERSE + 2]
    )
    for _ in range(MOST_SWEEPS):
        if least(present(min(min(min(s[0], s[1]), min(s[2], s[3])), min(s[4], s[5])))) >= -OBTUSE:
            break
        s = algebra.swept(s)
    for index, value in enumerate(
        (s[0], s[1], s[2], s[3], s[4], s[5], s[7] - s[6], s[8] - s[6], s[9] - s[6])
    ):
        put(spot, SIMPLEX + index, value)


@inline
def _carries(axis: int, coefficients: Pointer) -> float:
    return 1.0 * (coefficients[INVERSE + axis] > 0)


@inline
def _for_edges(spot: Spot, coefficients: Pointer) -> None:
    z, y, x = _carries(0, coefficients), _carries(1, coefficients), _carries(2, coefficients)
    d = algebra.edge_enhancing(_structure(spot, coefficients), coefficients[ALPHA], z, y, x)
    _decompose(spot, d, coefficients)


@inline
def _for_coherence(spot: Spot, coefficients: Pointer) -> None:
    z, y, x = _carries(0, coefficients), _carries(1, coefficients), _carries(2, coefficients)
    d = algebra.coherence_enhancing(_structure(spot, coefficients), coefficients[ALPHA], z, y, x)
    _decompose(spot, d, coefficients)


def _simplices(u: Tensor, valid: Tensor | None, threshold: Tensor, form: Form) -> Tensor:
    """Each voxel's simplex, shaped (9, *u.shape)."""

    def fraction(width: float) -> Tensor | None:
        return None if valid is None else blur(valid.to(u.dtype), form.taps(width))

    lengths = [1.0 if factor else math.inf for factor in form.inverse]
    smooth = within(blur(u, form.taps(form.presmooth)), fraction(form.presmooth), valid)
    j = [fresh(u.shape, u.dtype) for _ in range(6)]
    run_formulas([_products], [smooth], j, lengths, form.inverse, valid=valid)
    del smooth
    inside = fraction(form.window)
    for index in range(6):
        j[index] = within(blur(j[index], form.taps(form.window)), inside, valid)
    threshold = threshold * form.gain()
    levels = threshold.expand_as(u) if is_map(threshold) else None
    coefficients = [*form.inverse, form.alpha, threshold if levels is None else 0.0]
    found, formula = (
        fresh((9, *u.shape), u.dtype),
        _for_edges if form.mode == "edge" else _for_coherence,
    )
    run_formulas([formula], [*j, levels], list(found), lengths, coefficients)
    return found


def advance(
    form: Form, steps: int, x: Tensor, valid: Tensor | None, threshold: Tensor, size: Scalar
) -> list[Tensor]:
    u = keep(valid, x.detach()).contiguous()
    simplices = _simplices(u, valid, threshold.detach(), form)
    return [keep(valid, cpu_arcs.along(u, simplices, valid, form.inverse, float(size), steps), x)]
