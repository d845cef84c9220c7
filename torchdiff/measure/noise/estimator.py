"""A small network that tells noise from anatomy.

Noise is alike from block to block and has a smooth spectrum; anatomy is patchy, and grows towards
low frequencies. The network measures each block in learned frequency bands, compares it with its
neighbours and with the whole image, and decides how far to believe it. The believed blocks give
each cell its noise. All it sees is in units of the image's own detail, so it follows any scale and
offset exactly. Version 2 also reads each cell at half the resolution, where coarse grain shows as
fine grain does in a block. `scripts/train_estimator.py` makes the weights.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.runtime import may_keep_constants
from torchdiff.core.stencil import line

Weights = Mapping[str, Tensor]
"""Matrices by name. The last column of a dense one is its bias."""

VERSIONS = (1, 2)
FILES = {version: Path(__file__).with_name(f"estimator-{version}.npz") for version in VERSIONS}
_STORED = {version: dict(np.load(file)) for version, file in FILES.items()}

_RANGE = 1e4  # detail this far from the typical block's says no more, and squares would overflow
_FAINTEST = 1e-3  # of the mean detail; the air of PET has less, and tells nothing of the tissue
_MOST_TIES = 20  # of 63 pairs; integers with a sigma of 1 have 17
_GATES = 2  # each picks the blocks that it believes
_LOG = 0.5  # brings logarithms to about the size of the other inputs


class Reading(NamedTuple):
    """Figures of each cell, shaped (images, *grid)."""

    log_sigma: Tensor
    doubt: Tensor
    """The expected absolute error of `log_sigma`."""
    grain: Tensor
    """With one more axis, for those of a block."""
    log_detail: Tensor
    """The typical deviation within a block nearby: noise and anatomy together."""
    height: Tensor
    """The mean above the image's least value."""
    usable: Tensor
    """The number of blocks that could be read."""
    rough: Tensor
    """How many of those have few equal neighbours, as noise has and a drawn shape has not."""


def shipped_weights(version: int, rank: int, like: Tensor) -> Weights:
    """Do not change them: they are copied to a device only once."""
    load = _kept_weights if may_keep_constants(like) else _weights
    return load(version, rank, like.dtype, like.device)


def _weights(version: int, rank: int, dtype: torch.dtype, device: torch.device) -> Weights:
    prefix = f"{rank}."
    return {
        name.removeprefix(prefix): torch.as_tensor(matrix, device="cpu").to(
            device, dtype, copy=True
        )
        for name, matrix in _STORED[version].items()
        if name.startswith(prefix)
    }


@functools.cache
def _kept_weights(version: int, rank: int, dtype: torch.dtype, device: torch.device) -> Weights:
    with torch.inference_mode(False):
        return _weights(version, rank, dtype, device)


class _Blocks(NamedTuple):
    """Shaped (images, *grid, blocks of a cell, features)."""

    detail: Tensor
    """The voxels less their mean, in units."""
    facts: Tensor
    usable: Tensor
    log_size: Tensor
    height: Tensor
    unit: Tensor
    """The typical block's deviation, one for each image."""


def _prepare(cells: Tensor, skip_faint: bool) -> _Blocks:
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
        usual = _total(size.where(usable, 0.0)) / _total(usable.to(size.dtype)).clamp_min(1)
        usable = usable & (size > _FAINTEST * usual)
    log_size, height = size.log().where(usable, 0.0), (mean + (low - least)).where(usable, 0.0)
    weight = usable.to(cells.dtype)
    unit = (_total(log_size) / _total(weight).clamp_min(1)).exp()
    brightness = _LOG * (height / unit + 0.1).clamp_max(_RANGE).log()
    facts = torch.cat([brightness, 1 - count / 64, clipped / 32], -1)
    return _Blocks((detail / unit).clamp(-_RANGE, _RANGE), facts, weight, log_size, height, unit)


def _without_flat_stretches(
    cells: Tensor, usable: Tensor, own: Sequence[Tensor], whole: Sequence[Tensor]
) -> Tensor:
    """Padding may lie within the range too. The ranges are each block's and the image's.

    Where most blocks have many equal neighbours, those are coarse integers, and all blocks stay.
    """
    has_several = usable & ((cells > own[0]) & (cells < own[1])).any(-1, keepdim=True)
    inner = cells.where((cells > whole[0]) & (cells < whole[1]), math.nan)
    is_rough = has_several & (_ties(inner) < _MOST_TIES)
    rough, several = (_total(each.to(cells.dtype)) for each in (is_rough, has_several))
    return is_rough | (usable & (2 * rough <= several))


def read(cells: Tensor, axes: Sequence[int], weights: Weights) -> Reading:
    """`cells` is as `Grid.take` gives it, and `axes` are the grid's."""
    has_two_scales = "coarse.pool" in weights
    blocks = _prepare(cells, skip_faint=has_two_scales)
    bands, usable = _bands(blocks.detail, weights["filters"], weights["bands"]), blocks.usable
    count = usable.sum(-2, keepdim=True)
    if has_two_scales:
        halved = _halved(blocks, weights["coarse.pool"])
        coarse = _bands(halved, weights["coarse.filters"], weights["coarse.bands"])
        bands = torch.cat([bands, coarse.expand(*bands.shape[:-1], -1)], -1)
    spectrum = _LOG * bands.log()

    # What each block is like by itself, and what that says of the image.
    hidden = _dense(weights["block.1"], spectrum, blocks.facts).relu()
    traits = _dense(weights["block.2"], hidden)
    summed = (traits * usable).sum(-2, keepdim=True)
    believed = _believed(_dense(weights["block.gates"], hidden), bands, traits, usable)
    overall = _summary(_total(believed), traits.shape[-1])
    context = _dense(weights["context"], overall, _total(summed) / (_total(count) + 1e-3)).relu()

    # A second look at each block, beside its neighbours and the image.
    nearby = neighbourhood_sums(summed, axes) / (neighbourhood_sums(count, axes) + 1e-3)
    hidden = (
        _dense(weights["again.own"], spectrum, traits)
        + _dense(weights["again.near"], summed / (count + 1e-3), nearby)
        + _dense(weights["again.context"], context)
    ).relu()
    traits = _dense(weights["again.traits"], hidden)
    believed = _believed(_dense(weights["again.gates"], hidden), bands, traits, usable)

    # Each cell's answer, from itself, a narrow window, a wide one and the image.
    everywhere = _total(believed)
    prior = 0.05 * everywhere / (_total(count) + 1e-3)  # decides far from any usable block
    narrow = neighbourhood_sums(believed, axes)
    wide = neighbourhood_sums(narrow, axes, 2)
    own, narrow, wide, overall = (
        _summary(sums, traits.shape[-1])
        for sums in (believed + prior, narrow + prior, wide + prior, everywhere)
    )
    hidden = _dense(weights["cell.near"], own, narrow, wide)
    hidden = (hidden + _dense(weights["cell.context"], overall, context)).relu()
    answers = _dense(weights["cell.3"], _dense(weights["cell.2"], hidden).relu())
    correction, doubt, grain = answers.split([1, 1, len(axes)], -1)
    level = wide.narrow(-1, 0, len(weights["bands"])).mean(-1, keepdim=True) / _LOG

    log_unit, sizes = blocks.unit.log(), blocks.log_size.sum(-2, keepdim=True)
    log_detail = (neighbourhood_sums(sizes, axes) + 1e-3 * log_unit) / (
        neighbourhood_sums(count, axes) + 1e-3
    )
    return Reading(
        log_sigma=(level + correction + log_unit).flatten(-3),
        doubt=(0.01 + F.softplus(doubt - 2)).flatten(-3),
        grain=grain.squeeze(-2).clamp(-0.2, 0.99),
        log_detail=log_detail.flatten(-3),
        height=(blocks.height.sum(-2, keepdim=True) / count.clamp_min(1)).flatten(-3),
        usable=count.flatten(-3),
        rough=(usable * (_ties(cells) < _MOST_TIES)).sum(-2, keepdim=True).flatten(-3),
    )


def _bands(detail: Tensor, filters: Tensor, logits: Tensor) -> Tensor:
    """The deviation in each band, which is a weighted mean of the filters' power."""
    return (F.linear(F.linear(detail, filters).square(), logits.softmax(1)) + _RANGE**-2).sqrt()


def _halved(blocks: _Blocks, pool: Tensor) -> Tensor:
    """Each cell as one block of half the resolution, less its mean."""
    usable = blocks.usable
    mean = blocks.height.sum(-2, keepdim=True) / usable.sum(-2, keepdim=True).clamp_min(1)
    offsets = ((blocks.height - mean) / blocks.unit).clamp(-_RANGE, _RANGE)
    return ((F.linear(blocks.detail, pool) + offsets) * usable).flatten(-2).unsqueeze(-2)


def _ties(cells: Tensor) -> Tensor:
    return (cells.narrow(-1, 1, 63) == cells.narrow(-1, 0, 63)).sum(-1, keepdim=True)


def _dense(matrix: Tensor, *inputs: Tensor) -> Tensor:
    weight, bias = matrix.split([matrix.shape[1] - 1, 1], 1)
    return F.linear(torch.cat(inputs, -1) if len(inputs) > 1 else inputs[0], weight, bias.flatten())


def _total(values: Tensor) -> Tensor:
    return values.sum(tuple(range(1, values.ndim - 1)), keepdim=True)


def neighbourhood_sums(values: Tensor, axes: Sequence[int], step: int = 1) -> Tensor:
    """Sums over each cell and, with half the weight, those `step` away."""
    rank = values.ndim - 1
    for axis in axes:
        padded = F.pad(values, [0, 0] * (rank - 1 - axis) + [step, step])
        values = line((0.5, 1.0, 0.5), axis, rank, step).gather(padded, "shift")
    return values


def _believed(logits: Tensor, bands: Tensor, traits: Tensor, usable: Tensor) -> Tensor:
    """Each cell's sums, weighted by each gate: of the bands, the traits, and the weights."""
    gates = (logits.sigmoid() * usable).split(1, -1)
    parts = [*[gate * bands for gate in gates], gates[0] * traits, *gates, usable]
    return torch.cat([part.sum(-2, keepdim=True) for part in parts], -1)


def _summary(sums: Tensor, traits: int) -> Tensor:
    """From `_believed` sums to means, and to the evidence that there is for them."""
    bands = (sums.shape[-1] - traits - _GATES - 1) // _GATES
    *spectra, described, counts = sums.split([*[bands] * _GATES, traits, _GATES + 1], -1)
    weights = (counts + 1e-6).split(1, -1)
    logs = [_LOG * (s / w + 1 / _RANGE).log() for s, w in zip(spectra, weights, strict=False)]
    return torch.cat([*logs, described / weights[0], 0.25 * (counts + 0.01).log()], -1)
