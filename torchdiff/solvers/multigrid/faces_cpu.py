"""`faces` as parts of formulas, from which the implicit schemes build their systems."""

from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.image import Image
from torchdiff.core.memory import fresh
from torchdiff.kernels.aliases import Pointer, Vector
from torchdiff.kernels.compiler import inline
from torchdiff.kernels.conductance import PLACES
from torchdiff.kernels.formulas import Spot, at, beside, constant, put
from torchdiff.kernels.simd import present
from torchdiff.kernels.threads import per_axis

# The fields. LEVEL is a map that sets the threshold, and WEIGHTS has one for each of z, y and x.
FIRST, SECOND, LEVEL, CONDUCTANCE, WEIGHTS = range(5)
# The indices of the coefficients, which follow 1 / h along z, y and x. A scheme's own come next.
TAU, EDGE_STOP = 3, 4


@inline
def slope_of(spot: Spot, field: int, axis: int, coefficients: Pointer) -> Vector:
    v = at(spot, field)
    rise = present(beside(spot, field, axis, 1) - v) + present(v - beside(spot, field, axis, -1))
    return rise * (0.5 * coefficients[axis])


@inline
def squared_gradient(spot: Spot, field: int, coefficients: Pointer) -> Vector:
    total = constant(spot, 0.0)
    for axis in range(3):
        slope = slope_of(spot, field, axis, coefficients)
        total += slope * slope
    return total


@inline
def closed(spot: Spot) -> Vector:
    """NaN in a voxel that is not valid, and else 0."""
    return at(spot, FIRST) - at(spot, FIRST)


@inline
def on_face(spot: Spot, field: int, axis: int, side: int) -> Vector:
    return present(at(spot, field) + beside(spot, field, axis, side)) * 0.5


@inline
def face_weights(spot: Spot, coefficients: Pointer) -> None:
    for axis in range(3):
        weight = coefficients[TAU] * coefficients[axis] * coefficients[axis]
        put(spot, WEIGHTS + axis, on_face(spot, CONDUCTANCE, axis, 1) * weight)


def new_faces(image: Image, u: Tensor) -> list[Tensor | None]:
    """Memory for the weights along z, y and x; None along an axis without flux."""
    faces: list[Tensor | None] = [None] * (u.ndim - 2)
    for axis in image.axes:
        shape = list(u.shape)
        shape[axis + 2] -= 1
        faces[axis] = fresh(shape, u.dtype)
    return per_axis(faces, None)


def shared_coefficients(image: Image, tau: Scalar, edge_stop: str) -> list[Scalar]:
    return [*per_axis([1 / h for h in image.lengths], 0.0), tau, PLACES[edge_stop]]
