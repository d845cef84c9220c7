"""A small network that tells noise from anatomy.

Noise is alike from block to block and has a smooth spectrum; anatomy is patchy, and grows towards
low frequencies. The network measures each block in learned frequency bands, compares it with its
neighbours and with the whole image, and gives it a weight by a learned gate. The weighted blocks
give each cell's noise. All it sees is in units of the image's own detail, so it follows any scale
and offset exactly. From version 2 on it also reads each cell at half the resolution, which shows
noise that is correlated over several voxels. From version 3 on, only tissue counts in what it
knows of the whole image. In volumes and signals, tissue alone also gives the local estimate in
tissue. The network for slices reads the air nearby too, or it would miss a slight correlation.

`scripts/train_estimator.py` makes the weights.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.runtime import concrete, constant, device_cache, eager, may_keep_constants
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
_RANKS_READING_AIR = {
    version: arrays["ranks_reading_air"].tolist() if "ranks_reading_air" in arrays else []
    for version, arrays in _STORED.items()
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
    stored = {
        name.removeprefix(prefix): torch.as_tensor(matrix, device="cpu")
        for name, matrix in _STORED[version].items()
        if name.startswith(prefix)
    }
    if device.type == "cpu":  # the rounding of a product can depend on its operands' alignment
        return {name: matrix.to(dtype, copy=True) for name, matrix in stored.items()}
    joined = torch.cat([matrix.flatten() for matrix in stored.values()]).to(device, dtype)
    parts = joined.split([matrix.numel() for matrix in stored.values()])
    return {name: part.view(stored[name].shape) for name, part in zip(stored, parts, strict=True)}


_kept_weights = device_cache(64)(_weights)


def blocks_of(cells: Tensor, version: int, by_triton: bool = False) -> Blocks:
    """The input of one version of the network, from `cells` as `Grid.take` gives them."""
    if version not in _LIMITS:
        return pinned_blocks.prepare(cells, skip_faint=version > 1)
    if by_triton:
        from torchdiff.measure.noise import gpu

        return gpu.prepare(cells, _LIMITS[version])
    return prepare(cells, _LIMITS[version])


def read_version(
    cells: Tensor, axes: Sequence[int], version: int, by_triton: bool = False
) -> Reading:
    """Run one version of the network on `cells`, which is as `Grid.take` gives it."""
    weights = shipped_weights(version, len(axes), cells)
    blocks = blocks_of(cells, version, by_triton)
    if len(axes) in _RANKS_READING_AIR[version]:
        blocks = blocks._replace(air=None)
    return read(blocks, axes, weights)


def read(blocks: Blocks, axes: Sequence[int], weights: Weights) -> Reading:
    """Run the network with these weights. `axes` are those along which the blocks extend.

    Quantities that go through the same operation are joined first, as a GPU pays for each one.
    On the CPU, versions 1 and 2 must give the released results to the last bit, so the order of
    every sum matters, and so does the memory layout of its terms.
    """
    weight, in_tissue = blocks.weight, blocks.tissue
    parts = [weight, in_tissue, in_tissue * blocks.log_size, in_tissue * blocks.rough]
    in_cell = torch.stack([*parts, blocks.usable, blocks.height], -3).sum(-2).transpose(-1, -2)
    count, tissue, _, rough, usable, height = in_cell.split(1, -1)
    # Where air has its own weights, the others are those of the tissue already.
    fraction = tissue / count.clamp_min(1) if blocks.air is None else None
    all_tissue = total(tissue) + 1e-3
    keeps_order = blocks.air is None and not _saves_launches(weight)
    gated_sums = _gated_sums_in_order if keeps_order else _gated_sums

    def over_tissue(sums: Tensor) -> Tensor:
        return total(sums if fraction is None else sums * fraction)

    bands = _bands(blocks.detail, weights["filters"], weights["bands"])
    if "coarse.pool" in weights:
        halved = _halved(blocks, count, weights["coarse.pool"])
        coarse = _bands(halved, weights["coarse.filters"], weights["coarse.bands"])
        bands = torch.cat([bands, coarse.expand(*bands.shape[:-1], -1)], -1)
    if "robust.filters" in weights:
        robust = _robust_bands(blocks.detail, weights["robust.filters"], weights["robust.means"])
        bands = torch.cat([bands, robust], -1)
    spectrum = bands.log().mul_(LOG_SCALE)

    # Features of each block by itself, pooled into a context for the whole image.
    hidden = _dense(weights["block.1"], spectrum, blocks.facts).relu_()
    traits, logits = _dense(weights["block.2"], hidden), _dense(weights["block.gates"], hidden)
    gated, summed = gated_sums(logits, bands, traits, weight)
    width = traits.shape[-1]
    overall, mean_traits = _summary(over_tissue(gated), width), over_tissue(summed) / all_tissue
    context = _dense(weights["context"], overall, mean_traits).relu_()

    # A second pass over each block, with its neighbours and that context.
    around = neighbourhood_sums(torch.cat([summed, in_cell.narrow(-1, 0, 3)], -1), axes)
    nearby, nearby_count, nearby_tissue, nearby_sizes = around.split([width, 1, 1, 1], -1)
    near = _dense(weights["again.near"], summed / (count + 1e-3), nearby / (nearby_count + 1e-3))
    hidden = _dense(weights["again.own"], spectrum, traits) + near
    hidden = hidden.add_(_dense(weights["again.context"], context)).relu_()
    traits, logits = (_dense(weights[name], hidden) for name in ("again.traits", "again.gates"))
    kinds = weight if blocks.air is None else torch.cat([weight, blocks.air], -1)
    gated, _ = gated_sums(logits, bands, traits, kinds)

    # Each cell's answer, from itself, windows of 3 and 7 cells a side, and the image.
    everywhere = over_tissue(gated.narrow(-2, 0, 1))
    narrow = neighbourhood_sums(gated, axes)
    windows = torch.stack([gated, narrow, neighbourhood_sums(narrow, axes, 2)], -2)
    sums = windows.select(-3, 0)
    if blocks.air is not None:  # only a cell with no tissue beside it reads the air
        sums = torch.addcmul(sums, windows.select(-3, 1), _without(nearby_tissue))
    prior = 0.05 * everywhere / all_tissue  # takes over far from any usable block
    summaries = _summary(sums + prior, width)
    hidden = _dense(weights["cell.near"], summaries.flatten(-2).unsqueeze(-2))
    hidden = hidden + _dense(weights["cell.context"], _summary(everywhere, width), context)
    answers = _dense(weights["cell.3"], _dense(weights["cell.2"], hidden.relu_()).relu_())
    correction, uncertainty, correlation = answers.split([1, 1, len(axes)], -1)
    wide = summaries.narrow(-2, 2, 1).narrow(-1, 0, len(weights["bands"]))
    log_unit = blocks.unit.log()
    log_sigma = torch.add(correction, wide.mean(-1, keepdim=True), alpha=1 / LOG_SCALE) + log_unit

    log_detail = (nearby_sizes + 1e-3 * log_unit) / (nearby_tissue + 1e-3)
    return Reading(
        log_sigma=log_sigma.flatten(-3),
        uncertainty=(0.01 + F.softplus(uncertainty - 2)).flatten(-3),
        correlation=correlation.squeeze(-2).clamp(-0.2, 0.99),
        log_detail=log_detail.flatten(-3),
        height=(height / usable.clamp_min(1)).flatten(-3),
        usable=usable.flatten(-3),
        tissue=tissue.flatten(-3),
        rough=rough.flatten(-3),
    )


def _saves_launches(x: Tensor) -> bool:
    """Whether sums may be reordered to take fewer launches, as in an eager call on a GPU."""
    return eager() and not concrete(x)


def _without(tissue: Tensor) -> Tensor:
    """Return a weight that is 1 with no tissue, and falls to 0 at half a block of tissue."""
    return torch.rsub(tissue, 1, alpha=2).relu_()


def _bands(detail: Tensor, filters: Tensor, logits: Tensor) -> Tensor:
    """The standard deviation in each band: the root of a weighted mean of the filters' power."""
    power = F.linear(detail, filters).pow_(2)
    return F.linear(power, logits.softmax(1)).add_(RANGE**-2).sqrt_()


def _robust_bands(detail: Tensor, filters: Tensor, means: Tensor) -> Tensor:
    """The power mean of order 1/4 of small differences, which the few at an edge hardly raise."""
    roots = F.linear(detail, filters).abs_().add_(1 / RANGE).sqrt_().sqrt_()
    return F.linear(roots, means).pow_(4)


def _halved(blocks: Blocks, count: Tensor, pool: Tensor) -> Tensor:
    """Each cell as one block of half the resolution, less its mean. `count` sums its weights."""
    weight = blocks.weight
    if blocks.air is not None:  # a cell without tissue shows its air
        weight = torch.addcmul(weight, blocks.air, _without(count))
        count = weight.sum(-2, keepdim=True)
    mean = (blocks.height * weight).sum(-2, keepdim=True) / count.clamp_min(1e-3)
    offsets = ((blocks.height - mean) / blocks.unit).clamp(-RANGE, RANGE)
    return ((F.linear(blocks.detail, pool) + offsets) * weight).flatten(-2).unsqueeze(-2)


def _dense(matrix: Tensor, *inputs: Tensor) -> Tensor:
    weight, bias = matrix.split([matrix.shape[1] - 1, 1], 1)
    x = torch.cat(inputs, -1) if len(inputs) > 1 else inputs[0]
    if not _saves_launches(x):
        return F.linear(x, weight, bias.flatten())
    rows = F.linear(x.flatten(0, -2), weight, bias.flatten())  # a matrix takes its bias at once
    return rows.reshape(*x.shape[:-1], len(weight))


def neighbourhood_sums(values: Tensor, axes: Sequence[int], step: int = 1) -> Tensor:
    """Sums over each cell and, with half the weight, those `step` away."""
    shape, sizes = values.shape, values.shape[1:]
    padding = [step * (axis in axes) for axis in reversed(range(len(sizes))) for _ in range(2)]
    values = F.pad(values, padding)
    if axes and _saves_launches(values):
        # (1, 2, 1) is the sum of two neighbouring pairs, so one launch serves all the axes.
        steps = [step * values.stride(axis + 1) for axis in axes for _ in range(2)]
        terms = values.as_strided([2] * len(steps) + list(shape), steps + list(values.stride()))
        return terms.sum(list(range(len(steps)))) * 0.5 ** len(axes)
    for axis in axes:
        before, own, after = (values.narrow(axis + 1, n * step, sizes[axis]) for n in range(3))
        values = own.add(before, alpha=0.5).add(after, alpha=0.5)
    return values


def _gated_sums(
    logits: Tensor, bands: Tensor, traits: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Each cell's sums over its blocks, with a row for each column of `weights`.

    The first result holds the bands under each gate, the traits under the first gate, the gates
    themselves and the weights. The second holds the traits under no gate.
    """
    gates = F.pad(logits.sigmoid(), [0, 1], value=1.0)
    factors = (weights.unsqueeze(-1) * gates.unsqueeze(-2)).flatten(-2)
    ones = constant(1.0, bands).expand(*bands.shape[:-1], 1)
    sums = factors.transpose(-1, -2) @ torch.cat([bands, traits, ones], -1)
    sums = sums.unflatten(-2, (weights.shape[-1], _GATES + 1))
    spectra, described, counts = sums.split([bands.shape[-1], traits.shape[-1], 1], -1)
    parts = [*spectra.unbind(-2)[:_GATES], described.select(-2, 0), counts.squeeze(-1)]
    return torch.cat(parts, -1), described.select(-2, _GATES)


def _gated_sums_in_order(
    logits: Tensor, bands: Tensor, traits: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor]:
    """`_gated_sums` for one column of weights, with the rounding of versions 1 and 2."""
    gates = (logits.sigmoid() * weight).split(1, -1)
    parts = [*[gate * bands for gate in gates], gates[0] * traits, *gates, weight, traits * weight]
    *gated, ungated = (part.sum(-2, keepdim=True) for part in parts)
    return torch.cat(gated, -1), ungated


def _summary(sums: Tensor, traits: int) -> Tensor:
    """Return features from `_gated_sums`: log mean spectra, mean traits and log total weights."""
    bands = (sums.shape[-1] - traits - _GATES - 1) // _GATES
    spectra, described, counts = sums.split([bands * _GATES, traits, _GATES + 1], -1)
    weights = counts.narrow(-1, 0, _GATES) + 1e-6
    spectra, floor = spectra.unflatten(-1, (_GATES, bands)), constant(1 / RANGE, sums)
    logs = torch.addcdiv(floor, spectra, weights.unsqueeze(-1)).log().mul_(LOG_SCALE).flatten(-2)
    return torch.cat([logs, described / weights.narrow(-1, 0, 1), 0.25 * (counts + 0.01).log()], -1)
