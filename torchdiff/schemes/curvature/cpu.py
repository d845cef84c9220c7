"""`equations` as formulas for `kernels.formulas`."""

import math

from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.edge_stop import LARGEST_RATIO, SMALLEST_THRESHOLD
from torchdiff.core.image import is_map
from torchdiff.core.memory import fresh
from torchdiff.kernels.aliases import Pointer, Vector
from torchdiff.kernels.compiler import inline
from torchdiff.kernels.conductance import PLACES, conductance
from torchdiff.kernels.formulas import Formula, Spot, at, beside, constant, put, run_formulas
from torchdiff.kernels.simd import present, where_less
from torchdiff.kernels.threads import volume_axes
from torchdiff.schemes.curvature.equations import Form

# Fields. The central differences and the fluxes take three each, for z, y and x.
IMAGE, LEVEL, CENTRAL, FLUX, RESULT = 0, 1, 2, 5, 8
# Indices of the coefficients; INNER and OUTER take three each. INVERSE is 0 where LEVEL holds a
# map.
INNER, OUTER, SIZE, THRESHOLD, INVERSE, EDGE_STOP, SOFTNESS, FLOOR = 0, 3, 6, 7, 8, 9, 10, 11


@inline
def _rise(spot: Spot, field: int, axis: int, step: int) -> Vector:
    return present(beside(spot, field, axis, step) - at(spot, field))


@inline
def _slope(spot: Spot, field: int, axis: int, coefficients: Pointer) -> Vector:
    return (_rise(spot, field, axis, 1) - _rise(spot, field, axis, -1)) * (
        0.5 * coefficients[INNER + axis]
    )


@inline
def _central(spot: Spot, coefficients: Pointer) -> None:
    absent = at(spot, IMAGE) - at(spot, IMAGE)  # 0, or NaN
    z, y, x = _slopes(spot, coefficients)
    _put_three(spot, CENTRAL, z + absent, y + absent, x + absent)


@inline
def _slopes(spot: Spot, coefficients: Pointer) -> tuple[Vector, Vector, Vector]:
    z, y = _slope(spot, IMAGE, 0, coefficients), _slope(spot, IMAGE, 1, coefficients)
    return z, y, _slope(spot, IMAGE, 2, coefficients)


@inline
def _put_three(spot: Spot, field: int, z: Vector, y: Vector, x: Vector) -> None:
    """Store three fields at once, since after each store the compiler must reload everything."""
    put(spot, field, z)
    put(spot, field + 1, y)
    put(spot, field + 2, x)


@inline
def _between(spot: Spot, field: int, axis: int) -> Vector:
    return (at(spot, field) + beside(spot, field, axis, 1)) * 0.5


@inline
def _gradient(spot: Spot, axis: int, coefficients: Pointer) -> tuple[Vector, Vector]:
    """The gradient's normal component and squared norm on the face ahead; NaN if it is closed."""
    across = (beside(spot, IMAGE, axis, 1) - at(spot, IMAGE)) * coefficients[INNER + axis]
    first, second = CENTRAL + (axis + 1) % 3, CENTRAL + (axis + 2) % 3
    one = at(spot, first) + beside(spot, first, axis, 1)
    other = at(spot, second) + beside(spot, second, axis, 1)
    return across, across * across + (one * one + other * other) * 0.25


@inline
def _face(
    spot: Spot, axis: int, is_normalised: bool, is_usual: bool, coefficients: Pointer
) -> Vector:
    """The flux through the face ahead. `is_usual` means no threshold map and the default g."""
    across, square = _gradient(spot, axis, coefficients)
    level, inverse = constant(spot, coefficients[THRESHOLD]), constant(spot, coefficients[INVERSE])
    if not is_usual and not coefficients[INVERSE]:
        level = _between(spot, LEVEL, axis)
        inverse = 1.0 / max(level, SMALLEST_THRESHOLD)
    r = min(square * (inverse * inverse), LARGEST_RATIO**2)
    flux = across * conductance(0 if is_usual else int(coefficients[EDGE_STOP]), r, 1.0)
    if is_normalised:
        soft = level * coefficients[SOFTNESS]
        flux = flux / math.sqrt(square + (soft * soft + coefficients[FLOOR]))
    return flux * coefficients[OUTER + axis]


@inline
def _faces(spot: Spot, is_normalised: bool, is_usual: bool, coefficients: Pointer) -> None:
    z = _face(spot, 0, is_normalised, is_usual, coefficients)
    y = _face(spot, 1, is_normalised, is_usual, coefficients)
    _put_three(spot, FLUX, z, y, _face(spot, 2, is_normalised, is_usual, coefficients))


@inline
def _fluxes(spot: Spot, coefficients: Pointer) -> None:
    _faces(spot, False, False, coefficients)


@inline
def _usual_fluxes(spot: Spot, coefficients: Pointer) -> None:
    _faces(spot, False, True, coefficients)


@inline
def _normalised_fluxes(spot: Spot, coefficients: Pointer) -> None:
    _faces(spot, True, False, coefficients)


@inline
def _net(spot: Spot, axis: int) -> Vector:
    return present(at(spot, FLUX + axis)) - present(beside(spot, FLUX + axis, axis, -1))


@inline
def _diffused(spot: Spot, coefficients: Pointer) -> None:
    change = _net(spot, 0) + _net(spot, 1) + _net(spot, 2)
    put(spot, RESULT, at(spot, IMAGE) + change * coefficients[SIZE])


@inline
def _upwind(spot: Spot, axis: int, sign: Vector, coefficients: Pointer) -> Vector:
    factor = sign * coefficients[INNER + axis]
    ahead, behind = (
        max(_rise(spot, IMAGE, axis, 1) * factor, 0.0),
        max(_rise(spot, IMAGE, axis, -1) * factor, 0.0),
    )
    return ahead * ahead + behind * behind


@inline
def _moved(spot: Spot, coefficients: Pointer) -> None:
    speed = _net(spot, 0) + _net(spot, 1) + _net(spot, 2)
    sign = where_less(-speed, 0.0, 1.0, -1.0)
    square = (
        _upwind(spot, 0, sign, coefficients)
        + _upwind(spot, 1, sign, coefficients)
        + _upwind(spot, 2, sign, coefficients)
    )
    put(spot, RESULT, at(spot, IMAGE) + speed * math.sqrt(square) * coefficients[SIZE])


@inline
def _second(spot: Spot, axis: int, coefficients: Pointer) -> Vector:
    factor = coefficients[INNER + axis]
    return (_rise(spot, IMAGE, axis, 1) + _rise(spot, IMAGE, axis, -1)) * (factor * factor)


@inline
def _flowed(spot: Spot, coefficients: Pointer) -> None:
    z, y, x = at(spot, CENTRAL), at(spot, CENTRAL + 1), at(spot, CENTRAL + 2)
    zz, yy, xx = (
        _second(spot, 0, coefficients),
        _second(spot, 1, coefficients),
        _second(spot, 2, coefficients),
    )
    zy, zx = _slope(spot, CENTRAL + 1, 0, coefficients), _slope(spot, CENTRAL + 2, 0, coefficients)
    mixed = z * y * zy + z * x * zx + y * x * _slope(spot, CENTRAL + 2, 1, coefficients)
    total = z * z * (yy + xx) + y * y * (zz + xx) + x * x * (zz + yy) - 2.0 * mixed
    square, bend = z * z + y * y + x * x, zz * zz + yy * yy + xx * xx
    change = total / (square + bend * (coefficients[SOFTNESS] * coefficients[SOFTNESS]))
    change = where_less(-square, -coefficients[FLOOR], change, 0.0)
    put(
        spot, FLUX, at(spot, IMAGE) + change * coefficients[SIZE]
    )  # with no fluxes, that is the result


@inline
def _squared(spot: Spot, coefficients: Pointer) -> None:
    z, y, x = _slopes(spot, coefficients)
    put(spot, 1, z * z + y * y + x * x)


_PIPELINES: dict[str, tuple[tuple[Formula, ...], int]] = {
    "gradient": ((_central, _fluxes, _diffused), RESULT),
    "curvature": ((_central, _normalised_fluxes, _moved), RESULT),
    "flow": ((_central, _flowed), FLUX),
}


def _by_axis(factors: tuple[float, ...]) -> list[float]:
    return [factors[axis] if axis >= 0 else 0.0 for axis in volume_axes(len(factors))]


def _lengths(form: Form) -> list[float]:
    return [1.0 if factor else math.inf for factor in form.inner]


def step(
    form: Form, x: Tensor, valid: Tensor | None, threshold: Scalar, size: Scalar
) -> list[Tensor]:
    levels = None
    coefficients: list[Scalar] = [*_by_axis(form.inner), *_by_axis(form.outer), size]
    if not isinstance(threshold, Tensor):
        coefficients += [threshold, 1 / max(threshold, SMALLEST_THRESHOLD)]
    elif is_map(threshold):
        levels, coefficients = threshold.expand_as(x), [*coefficients, 0.0, 0.0]
    else:
        coefficients += [threshold, 1 / threshold.clamp_min(SMALLEST_THRESHOLD)]
    coefficients += [PLACES[form.edge_stop], form.softness, form.floor]
    (formulas, last), result = _PIPELINES[form.kind], fresh(x.shape, x.dtype)
    if form.kind == "gradient" and levels is None and PLACES[form.edge_stop] == 0:
        formulas = (_central, _usual_fluxes, _diffused)
    inputs = [x.contiguous(), levels]
    run_formulas(
        formulas,
        inputs,
        [result],
        _lengths(form),
        coefficients,
        between=last - CENTRAL,
        valid=valid,
        restore=True,
    )
    return [result]


def squared_gradient(form: Form, x: Tensor) -> Tensor:
    result = fresh(x.shape, x.dtype)
    run_formulas([_squared], [x], [result], _lengths(form), _by_axis(form.inner))
    return result
