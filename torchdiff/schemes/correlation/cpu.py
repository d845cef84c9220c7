"""`equations.system` as formulas for `kernels.formulas`. LEVEL is the sensitivity."""

import functools

from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.image import Image
from torchdiff.core.memory import fresh
from torchdiff.kernels.aliases import Pointer, Vector
from torchdiff.kernels.compiler import inline
from torchdiff.kernels.conductance import conductance
from torchdiff.kernels.formulas import Spot, at, constant, put, run_formulas
from torchdiff.kernels.simd import where_less
from torchdiff.schemes.correlation import equations
from torchdiff.solvers.multigrid.faces_cpu import (
    CONDUCTANCE,
    EDGE_STOP,
    FIRST,
    LEVEL,
    SECOND,
    TAU,
    closed,
    face_weights,
    new_faces,
    on_face,
    shared_coefficients,
    slope_of,
    squared_gradient,
)

# The anisotropic form's fields: the right sides, the diagonal of D, the mixed fluxes, the results.
SOURCES, DIAGONAL, MIXED, DIAGONAL_WEIGHTS, RIGHT_SIDES = 3, 5, 8, 14, 17
EPSILON = EDGE_STOP + 1  # its index among the coefficients


@inline
def _shared_conductance(spot: Spot, coefficients: Pointer) -> Vector:
    both = squared_gradient(spot, FIRST, coefficients) * squared_gradient(
        spot, SECOND, coefficients
    )
    r = (both + coefficients[EPSILON]).sqrt() * at(spot, LEVEL)
    return conductance(int(coefficients[EDGE_STOP]), r, 1.0)


@inline
def _pair(spot: Spot, coefficients: Pointer) -> None:
    g = where_less(at(spot, LEVEL), 0.0, 0.0, _shared_conductance(spot, coefficients))
    put(spot, CONDUCTANCE, g + closed(spot))


@inline
def _tensor(spot: Spot, coefficients: Pointer) -> None:
    length, first, second = constant(spot, coefficients[EPSILON]), closed(spot), closed(spot)
    for axis in range(3):
        a, b = slope_of(spot, FIRST, axis, coefficients), slope_of(spot, SECOND, axis, coefficients)
        m = (a + b) * 0.5
        length, first, second = length + m * m, first + m * a, second + m * b
    noisy = where_less(at(spot, LEVEL), 0.0, 0.0, 1.0) + closed(spot)
    blocked = (1.0 - _shared_conductance(spot, coefficients)) * noisy / length
    for axis in range(3):
        a, b = slope_of(spot, FIRST, axis, coefficients), slope_of(spot, SECOND, axis, coefficients)
        m = (a + b) * 0.5
        put(spot, DIAGONAL + axis, (1.0 - blocked * m * m) * noisy)
        put(spot, MIXED + axis, blocked * m * (first - m * a))
        put(spot, MIXED + 3 + axis, blocked * m * (second - m * b))


@inline
def _tensor_system(spot: Spot, coefficients: Pointer) -> None:
    for axis in range(3):
        weight = coefficients[TAU] * coefficients[axis] * coefficients[axis]
        put(spot, DIAGONAL_WEIGHTS + axis, on_face(spot, DIAGONAL + axis, axis, 1) * weight)
    for half in range(2):
        right = at(spot, SOURCES + half)
        for axis in range(3):
            field = MIXED + 3 * half + axis
            outflow = on_face(spot, field, axis, 1) - on_face(spot, field, axis, -1)
            right -= outflow * (coefficients[TAU] * coefficients[axis])
        put(spot, RIGHT_SIDES + half, right)


def system(
    image: Image,
    u: Tensor,
    valid: Tensor | None,
    sensitivity: Tensor,
    tau: Scalar,
    f: Tensor | None,
) -> list[Tensor]:
    inputs = [*u.split(1, 1), sensitivity]
    faces = new_faces(image, inputs[0])  # the halves share them
    coefficients = [*shared_coefficients(image, tau, "tukey"), equations.EPSILON]
    weights = [face for face in faces if face is not None]
    run = functools.partial(
        run_formulas, lengths=image.lengths, coefficients=coefficients, valid=valid, masked=2
    )
    if f is None:
        run((_pair, face_weights), inputs, faces, between=1)
        return weights
    right = fresh(f.shape, f.dtype)
    inputs, outputs = [*inputs, *f.split(1, 1)], [*faces, *right.split(1, 1)]
    run((_tensor, _tensor_system), inputs, outputs, between=DIAGONAL_WEIGHTS - DIAGONAL)
    return [*weights, right]
