"""The kernel of `thresholds.face_gradients`."""

import math

from torch import Tensor

from torchdiff.core.memory import fresh
from torchdiff.kernels.aliases import Pointer
from torchdiff.kernels.compiler import inline
from torchdiff.kernels.formulas import Spot, at, beside, put, run_formulas
from torchdiff.kernels.threads import per_axis

IMAGE, SLOPES = 0, 1  # the fields; there is a slope for each of z, y and x


@inline
def _slopes(spot: Spot, coefficients: Pointer) -> None:
    for axis in range(3):
        rise = beside(spot, IMAGE, axis, 1) - at(spot, IMAGE)
        put(spot, SLOPES + axis, abs(rise) * coefficients[axis])


def slopes(u: Tensor, valid: Tensor | None, lengths: tuple[float, ...]) -> list[Tensor]:
    """The absolute slope to the next voxel along each axis with flux; NaN where there is none."""
    outs = [fresh(u.shape, u.dtype) if h < math.inf else None for h in lengths]
    coefficients = per_axis([1 / h for h in lengths], 0.0)
    run_formulas([_slopes], [u], per_axis(outs, None), lengths, coefficients, valid=valid)
    return [out for out in outs if out is not None]
