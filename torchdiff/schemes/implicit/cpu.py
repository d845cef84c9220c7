"""`equations` as formulas for `kernels.formulas`."""

from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.edge_stop import LARGEST_RATIO, SMALLEST_THRESHOLD
from torchdiff.core.image import Image, is_map
from torchdiff.kernels.aliases import Pointer
from torchdiff.kernels.compiler import inline
from torchdiff.kernels.conductance import conductance
from torchdiff.kernels.formulas import Spot, at, put, run_formulas
from torchdiff.kernels.simd import present, where_less
from torchdiff.solvers.multigrid.faces_cpu import (
    CONDUCTANCE,
    EDGE_STOP,
    FIRST,
    LEVEL,
    closed,
    face_weights,
    new_faces,
    shared_coefficients,
    squared_gradient,
)

THRESHOLD = EDGE_STOP + 1  # its index among the coefficients; it is 0 where LEVEL holds a map


@inline
def _conductance(spot: Spot, coefficients: Pointer) -> None:
    level = present(at(spot, LEVEL)) + coefficients[THRESHOLD]
    inverse = 1.0 / max(level, SMALLEST_THRESHOLD)
    r = min(squared_gradient(spot, FIRST, coefficients) * inverse * inverse, LARGEST_RATIO**2)
    g = conductance(int(coefficients[EDGE_STOP]), r, 1.0)
    put(spot, CONDUCTANCE, where_less(-level, 0.0, g, 0.0) + closed(spot))


def weights(
    image: Image, edge_stop: str, u: Tensor, valid: Tensor | None, threshold: Scalar, tau: Scalar
) -> list[Tensor]:
    levels = threshold.expand_as(u) if isinstance(threshold, Tensor) and is_map(threshold) else None
    coefficients = [
        *shared_coefficients(image, tau, edge_stop),
        threshold if levels is None else 0.0,
    ]
    faces, formulas = new_faces(image, u), (_conductance, face_weights)
    run_formulas(
        formulas, [u, None, levels], faces, image.lengths, coefficients, between=1, valid=valid
    )
    return [face for face in faces if face is not None]
