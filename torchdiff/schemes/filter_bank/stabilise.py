"""Variance stabilisation for noise that grows with the signal, as in PET.

If the noise is proportional to x^p, then x^(1 - p) has the same noise everywhere. To first order,
filtering that transformed image is filtering x with a noise level that follows each voxel's own
value. Doing the latter keeps the fluxes in x's units, so the mean is conserved exactly, which a
transform and its inverse would not do.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.image import keep
from torchdiff.core.stencil import line

_DILATIONS = (1, 2, 4)  # of a binomial blur about as wide as a cell of the noise estimate
HALO = sum(_DILATIONS)


def stabilised(
    level: Tensor, x: Tensor, valid: Tensor, axes: Sequence[int], exponent: Tensor
) -> Tensor:
    """The region's noise `level` times (voxel / mean of the region) ** exponent, at each voxel."""
    signal = keep(valid, x).clamp_min(0)
    sums = torch.cat([signal, valid.to(x.dtype)], 1)
    rank = x.ndim - 2
    for axis in axes:
        for dilation in _DILATIONS:
            padded = F.pad(sums, [0, 0] * (rank - 1 - axis) + [dilation, dilation])
            sums = line((0.25, 0.5, 0.25), axis, rank, dilation).gather(padded, "shift")
    total, count = sums.split(x.shape[1], 1)
    # Adding the level keeps the ratio near 1 where there is no signal.
    floor = level.where(level > 0, 1.0)
    ratio = (signal + floor) / (total / count.clamp_min(1e-6) + floor)
    return level * ratio ** exponent.to(x)
