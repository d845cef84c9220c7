"""A small network that tells noise from anatomy.

Noise is alike from block to block and has a smooth spectrum; anatomy is patchy, and grows towards
low frequencies. The network measures each block in learned frequency bands, compares it with its
neighbours and with the whole image, and gives it a weight by a learned gate. The weighted blocks
give each cell's noise. All it sees is in units of the image's own detail, so it follows any scale
and offset exactly. From version 2 on it also reads each cell at half the resolution, which shows
noise that is correlated over several voxels. From version 3 on, the estimate in tissue comes from
tissue alone, so it does not depend on the air in view.

`scripts/train_estimator.py` makes the weights.
"""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.runtime import may_keep_constants
from torchdiff.core.stencil import line
from torchdiff.measure.noise import pinned_blocks
from torchdiff.measure.noise.blocks import LOG_SCALE, RANGE, Blocks, Limits, prepare, total

Weights = Mapping[str, Tensor]
"""Matrices by name. The last column of a dense one is its bias."""

VERSIONS = (1, 2, 3)
FILES = {version: Path(__file__).with_name(f"estimator-{version}.npz") for version in VERSIONS}
_STORED = {version: dict(np.load(file)) for version, file in FILES.items()}
_LIMITS = {
    version: Limits(*arrays["limits"].tolist())
    for version, arrays in _STORED.items()
    if "limits" in arrays
}

_GATES = 2  # each gate weights the blocks by how much they look like noise


class Reading(NamedTuple):
    """The network's outputs and other statistics for each cell, shaped (images, *grid)."""

    log_sigma: Tensor
    uncertainty: Tensor
    """The expected absolute error of `log_sigma`."""
    correlation: Tensor
    """The noise correlation, with a last dimension for the axes along which blocks extend."""
    log_detail: Tensor
    """The log of the typical standard deviation in nearby blocks, of noise and anatomy together."""
    height: Tensor
    """The mean above the image's darkest level."""
    usable: Tensor
    """The number of blocks that could be read."""
    tissue: Tensor
    """How many of those count as tissue."""
    rough: Tensor
    """How many of these have few equal neighbours, as noise has and a drawn shape has not."""


def shipped_weights(version: int, rank: int, like: Tensor) -> Weights:
    """The weights of one version of the network. They are cached, so do not change them."""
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


def read_version(cells: Tensor, axes: Sequence[int], version: int) -> Reading:
    """Run one version of the network on `cells`, which is as `Grid.take` gives it."""
    weights = shipped_weights(version, len(axes), cells)
    if version in _LIMITS:
        return read(prepare(cells, _LIMITS[version]), axes, weights)
    return read(pinned_blocks.prepare(cells, "coarse.pool" in weights), axes, weights)


def read(blocks: Blocks, axes: Sequence[int], weights: Weights) -> Reading:
    """Run the network with these weights. `axes` are those along which the blocks extend."""
    bands, weight = _bands(blocks.detail, weights["filters"], weights["bands"]), blocks.weight
    count, tissue = weight.sum(-2, keepdim=True), blocks.tissue.sum(-2, keepdim=True)
    tissue_fraction, all_tissue = tissue / count.clamp_min(1), total(tissue) + 1e-3
    if blocks.air is not None:  # the weights are then those of the tissue already
        tissue_fraction = torch.ones_like(tissue)
    if "coarse.pool" in weights:
        halved = _halved(blocks, weights["coarse.pool"])
        coarse = _bands(halved, weights["coarse.filters"], weights["coarse.bands"])
        bands = torch.cat([bands, coarse.expand(*bands.shape[:-1], -1)], -1)
    spectrum = LOG_SCALE * bands.log()

    # Features of each block by itself, pooled into a context for the whole image.
    hidden = _dense(weights["block.1"], spectrum, blocks.facts).relu()
    traits = _dense(weights["block.2"], hidden)
    summed = (traits * weight).sum(-2, keepdim=True)
    gated = _gated_sums(_dense(weights["block.gates"], hidden), bands, traits, weight)
    overall = _summary(total(gated * tissue_fraction), traits.shape[-1])
    mean_traits = total(summed * tissue_fraction) / all_tissue
    context = _dense(weights["context"], overall, mean_traits).relu()

    # A second pass over each block, with its neighbours and that context.
    nearby = neighbourhood_sums(summed, axes) / (neighbourhood_sums(count, axes) + 1e-3)
    hidden = (
        _dense(weights["again.own"], spectrum, traits)
        + _dense(weights["again.near"], summed / (count + 1e-3), nearby)
        + _dense(weights["again.context"], context)
    ).relu()
    traits, logits = (_dense(weights[name], hidden) for name in ("again.traits", "again.gates"))
    gated = _gated_sums(logits, bands, traits, weight)

    # Each cell's answer, from itself, a narrow window, a wide one and the image.
    everywhere = total(gated * tissue_fraction)
    prior = 0.05 * everywhere / all_tissue  # takes over far from any usable block
    windows, nearby_tissue = _windows(gated, axes), neighbourhood_sums(tissue, axes)
    if blocks.air is not None:  # only a cell with no tissue beside it reads the air
        in_air = _windows(_gated_sums(logits, bands, traits, blocks.air), axes)
        windows = windows + in_air * (1 - 2 * nearby_tissue).relu()
    own, narrow, wide = _summary(windows + prior, traits.shape[-1]).unbind()
    overall = _summary(everywhere, traits.shape[-1])
    hidden = _dense(weights["cell.near"], own, narrow, wide)
    hidden = (hidden + _dense(weights["cell.context"], overall, context)).relu()
    answers = _dense(weights["cell.3"], _dense(weights["cell.2"], hidden).relu())
    correction, uncertainty, correlation = answers.split([1, 1, len(axes)], -1)
    level = wide.narrow(-1, 0, len(weights["bands"])).mean(-1, keepdim=True) / LOG_SCALE

    log_unit, sizes = blocks.unit.log(), (blocks.log_size * blocks.tissue).sum(-2, keepdim=True)
    log_detail = (neighbourhood_sums(sizes, axes) + 1e-3 * log_unit) / (nearby_tissue + 1e-3)
    usable = blocks.usable.sum(-2, keepdim=True)
    return Reading(
        log_sigma=(level + correction + log_unit).flatten(-3),
        uncertainty=(0.01 + F.softplus(uncertainty - 2)).flatten(-3),
        correlation=correlation.squeeze(-2).clamp(-0.2, 0.99),
        log_detail=log_detail.flatten(-3),
        height=(blocks.height.sum(-2, keepdim=True) / usable.clamp_min(1)).flatten(-3),
        usable=usable.flatten(-3),
        tissue=tissue.flatten(-3),
        rough=(blocks.tissue * blocks.rough).sum(-2, keepdim=True).flatten(-3),
    )


def _bands(detail: Tensor, filters: Tensor, logits: Tensor) -> Tensor:
    """The standard deviation in each band: the root of a weighted mean of the filters' power."""
    return (F.linear(F.linear(detail, filters).square(), logits.softmax(1)) + RANGE**-2).sqrt()


def _halved(blocks: Blocks, pool: Tensor) -> Tensor:
    """Each cell as one block of half the resolution, less its mean."""
    weight = blocks.weight
    if blocks.air is not None:  # a cell without tissue shows its air
        weight = weight + blocks.air * (1 - 2 * weight.sum(-2, keepdim=True)).relu()
    count = weight.sum(-2, keepdim=True).clamp_min(1e-3)
    mean = (blocks.height * weight).sum(-2, keepdim=True) / count
    offsets = ((blocks.height - mean) / blocks.unit).clamp(-RANGE, RANGE)
    return ((F.linear(blocks.detail, pool) + offsets) * weight).flatten(-2).unsqueeze(-2)


def _dense(matrix: Tensor, *inputs: Tensor) -> Tensor:
    weight, bias = matrix.split([matrix.shape[1] - 1, 1], 1)
    return F.linear(torch.cat(inputs, -1) if len(inputs) > 1 else inputs[0], weight, bias.flatten())


def neighbourhood_sums(values: Tensor, axes: Sequence[int], step: int = 1) -> Tensor:
    """Sums over each cell and, with half the weight, those `step` away."""
    rank = values.ndim - 1
    for axis in axes:
        padded = F.pad(values, [0, 0] * (rank - 1 - axis) + [step, step])
        values = line((0.5, 1.0, 0.5), axis, rank, step).gather(padded, "shift")
    return values


def _windows(sums: Tensor, axes: Sequence[int]) -> Tensor:
    """Stacks each cell's own sums, those over 3 cells along each axis, and those over 7."""
    narrow = neighbourhood_sums(sums, axes)
    return torch.stack([sums, narrow, neighbourhood_sums(narrow, axes, 2)])


def _gated_sums(logits: Tensor, bands: Tensor, traits: Tensor, usable: Tensor) -> Tensor:
    """Each cell's gate-weighted sums of the bands and of the features, and the gates' sums."""
    gates = (logits.sigmoid() * usable).split(1, -1)
    parts = [*[gate * bands for gate in gates], gates[0] * traits, *gates, usable]
    return torch.cat([part.sum(-2, keepdim=True) for part in parts], -1)


def _summary(sums: Tensor, traits: int) -> Tensor:
    """Turn `_gated_sums` into log band amplitudes, mean features and log total weights."""
    bands = (sums.shape[-1] - traits - _GATES - 1) // _GATES
    *spectra, described, counts = sums.split([*[bands] * _GATES, traits, _GATES + 1], -1)
    weights = (counts + 1e-6).split(1, -1)
    logs = [LOG_SCALE * (s / w + 1 / RANGE).log() for s, w in zip(spectra, weights, strict=False)]
    return torch.cat([*logs, described / weights[0], 0.25 * (counts + 0.01).log()], -1)
