"""The input of versions 1 and 2 of the learned noise estimate, which pinned presets keep.

They measure brightness from the image's least value, and count air as they count tissue.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchdiff.measure.noise.blocks import LOG_SCALE, RANGE, Blocks, ties, total

_FAINTEST = 1e-3  # of the mean detail; the air of PET has less, and tells nothing of the tissue
_MOST_TIES = 20  # of 63 pairs; integers with a sigma of 1 have 17


def prepare(cells: Tensor, skip_faint: bool) -> Blocks:
    """The blocks of `cells`. With `skip_faint`, as in version 2, flat and faint ones are
    unusable."""
    finite, whole = cells.abs() < math.inf, tuple(range(1, cells.ndim))
    low = cells.where(finite, math.inf).amin(-1, keepdim=True)
    high = cells.where(finite, -math.inf).amax(-1, keepdim=True)
    least, most = low.amin(whole, keepdim=True), high.amax(whole, keepdim=True)
    present = finite.to(cells.dtype)
    count = present.sum(-1, keepdim=True)
    # Voxels at either end of the range are padding, or clipped.
    clipped = ((cells == least) | (cells == most)).to(cells.dtype).sum(-1, keepdim=True)
    usable = (high > low) & (count - clipped >= 32)
    above = (cells - low).where(finite & usable, 0.0)
    mean = above.sum(-1, keepdim=True) / count.clamp_min(1)
    detail = (above - mean) * present
    size = detail.abs().sum(-1, keepdim=True) * (math.sqrt(math.pi / 2) / count)
    if skip_faint:
        usable = _without_flat_stretches(cells, usable, (low, high), (least, most))
        usual = total(size.where(usable, 0.0)) / total(usable.to(size.dtype)).clamp_min(1)
        usable = usable & (size > _FAINTEST * usual)
    log_size, height = size.log().where(usable, 0.0), (mean + (low - least)).where(usable, 0.0)
    weight = usable.to(cells.dtype)
    unit = (total(log_size) / total(weight).clamp_min(1)).exp()
    brightness = LOG_SCALE * (height / unit + 0.1).clamp_max(RANGE).log()
    facts = torch.cat([brightness, 1 - count / 64, clipped / 32], -1)
    detail, rough = (detail / unit).clamp(-RANGE, RANGE), ties(cells) < _MOST_TIES
    return Blocks(detail, facts, weight, weight, rough, log_size, height, unit)


def _without_flat_stretches(
    cells: Tensor, usable: Tensor, own: Sequence[Tensor], whole: Sequence[Tensor]
) -> Tensor:
    """`usable` without partly flat blocks, whose padding may lie within the intensity range.

    Where most blocks have many equal neighbours, those are coarse integers, and all blocks stay.
    """
    has_several = usable & ((cells > own[0]) & (cells < own[1])).any(-1, keepdim=True)
    inner = cells.where((cells > whole[0]) & (cells < whole[1]), math.nan)
    is_rough = has_several & (ties(inner) < _MOST_TIES)
    rough, several = (total(each.to(cells.dtype)) for each in (is_rough, has_several))
    return is_rough | (usable & (2 * rough <= several))
