"""Estimators 1 and 2 round as they did when released, so that pinned presets keep their voxels.

Stored results would hold for one processor only. The reference is the released order of operations.
"""

import pytest
import torch
import torch.nn.functional as F

from tests.helpers import randn
from torchdiff.measure.noise import estimator
from torchdiff.measure.noise.blocks import total


def in_cell(values):
    return values.sum(-2, keepdim=True)


def around(values, axes, step=1):
    for axis in axes:
        padded = F.pad(values, [0, 0] * (values.ndim - 2 - axis) + [step, step])
        terms = [padded.narrow(axis + 1, n * step, values.shape[axis + 1]) for n in range(3)]
        values = 0.5 * terms[0] + terms[1] + 0.5 * terms[2]
    return values


def released(blocks, axes, weights):
    def dense(name, *inputs):
        return F.linear(torch.cat(inputs, -1), weights[name][:, :-1], weights[name][:, -1])

    def bands_of(detail, prefix=""):
        power = F.linear(detail, weights[prefix + "filters"]).square()
        return (F.linear(power, weights[prefix + "bands"].softmax(1)) + 1e4**-2).sqrt()

    def gated_sums(logits, traits):
        first, second = (logits.sigmoid() * usable).split(1, -1)
        parts = [first * bands, second * bands, first * traits, first, second, usable]
        return torch.cat([in_cell(part) for part in parts], -1)

    def summary(sums):
        *spectra, described, counts = sums.split([*[bands.shape[-1]] * 2, traits.shape[-1], 3], -1)
        gates = (counts + 1e-6).split(1, -1)
        logs = [0.5 * (spectra[n] / gates[n] + 1e-4).log() for n in range(2)]
        return torch.cat([*logs, described / gates[0], 0.25 * (counts + 0.01).log()], -1)

    bands, usable, count = bands_of(blocks.detail), blocks.usable, in_cell(blocks.usable)
    height, all_blocks = in_cell(blocks.height) / count.clamp_min(1), total(count) + 1e-3
    if "coarse.pool" in weights:
        offsets = (blocks.height - height) / blocks.unit
        halved = (F.linear(blocks.detail, weights["coarse.pool"]) + offsets) * usable
        coarse = bands_of(halved.flatten(-2).unsqueeze(-2), "coarse.")
        bands = torch.cat([bands, coarse.expand(*bands.shape[:-1], -1)], -1)
    spectrum = 0.5 * bands.log()

    hidden = dense("block.1", spectrum, blocks.facts).relu()
    traits = dense("block.2", hidden)
    summed, gated = in_cell(traits * usable), gated_sums(dense("block.gates", hidden), traits)
    context = dense("context", summary(total(gated)), total(summed) / all_blocks).relu()

    nearby_count = around(count, axes) + 1e-3
    near = dense("again.near", summed / (count + 1e-3), around(summed, axes) / nearby_count)
    hidden = (dense("again.own", spectrum, traits) + near + dense("again.context", context)).relu()
    gated = gated_sums(dense("again.gates", hidden), dense("again.traits", hidden))

    prior, narrow = 0.05 * total(gated) / all_blocks, around(gated, axes)
    windows = [summary(sums + prior) for sums in (gated, narrow, around(narrow, axes, 2))]
    hidden = dense("cell.near", *windows) + dense("cell.context", summary(total(gated)), context)
    answers = dense("cell.3", dense("cell.2", hidden.relu()).relu())
    level = 2 * windows[2][..., : len(weights["bands"])].mean(-1, keepdim=True)
    log_unit = blocks.unit.log()
    return {
        "log_sigma": level + answers[..., :1] + log_unit,
        "uncertainty": 0.01 + F.softplus(answers[..., 1:2] - 2),
        "correlation": answers[..., 2:].clamp(-0.2, 0.99),
        "log_detail": (around(in_cell(blocks.log_size), axes) + 1e-3 * log_unit) / nearby_count,
        "height": height,
    }


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rank", [1, 2, 3])
@pytest.mark.parametrize("version", [1, 2])
def test_the_network_rounds_as_it_did_when_released(version, rank, dtype):
    cells = (100 + 7 * randn(2, 5, 4, 3, 2**rank, 64)).to(dtype)
    cells[0, 1, :2, :, 0] = torch.nan
    weights = estimator.shipped_weights(version, rank, cells)
    expected = released(estimator.blocks_of(cells, version), range(rank), weights)
    found = estimator.read_version(cells, range(rank), version)
    for name, values in expected.items():
        assert torch.equal(getattr(found, name).flatten(), values.flatten()), name
