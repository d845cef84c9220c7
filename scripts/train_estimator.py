"""Train the newest noise estimator, from the one before: a network for volumes and one for slices.

Each runs for a fixed time on one thread, so a rerun gives a model of the same quality and not the
same numbers. Run two `--rank`s side by side, then `--assemble`. A run resumes from its checkpoint.
The network for signals stays that of version 1.
"""

import math
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from common import parser
from presets.example import Example
from presets.loop import train
from presets.scanner import Scanner
from presets.sources import Source, load_sources, still_repeats
from torch import Tensor

from torchdiff.core.image import checked_image
from torchdiff.measure.noise import estimator
from torchdiff.measure.noise.cells import BLOCK_SIDES, plan
from torchdiff.measure.noise.sampling import voxels_of

MINUTES = {3: 30.0, 2: 30.0}
SHAPES = {
    3: [(48, 48, 16), (32, 32, 32), (48, 48, 32), (72, 72, 8), (16, 24, 16)],
    2: [(64, 64, 6), (96, 96, 3), (128, 128, 1), (48, 48, 12), (32, 32, 1)],
}
BATCH, FRESH, KEPT = 6, 1, 1500
"""Scans in a step, how many of them are new, and how many of each shape are kept to draw from."""
CONSISTENCY = 4.0
COARSE_BANDS = 12
VERSION = estimator.VERSIONS[-1]


def initial_weights(rank: int) -> dict[str, Tensor]:
    """Version 1, with coarse bands that count for nothing yet."""
    weights = dict(estimator.shipped_weights(1, rank, torch.empty(0)))
    bands, traits = len(weights["bands"]), len(weights["block.2"])
    summary = 2 * bands + traits + 3
    # Where each matrix's runs of bands end. A summary begins with two of them.
    ends = {"block.1": [bands], "again.own": [bands]}
    for name, summaries in (("context", 1), ("cell.near", 3), ("cell.context", 1)):
        ends[name] = [n * summary + run * bands for n in range(summaries) for run in (1, 2)]
    for name, places in ends.items():
        *parts, last = weights[name].tensor_split(places, 1)
        weights[name] = torch.cat([*[F.pad(part, [0, COARSE_BANDS]) for part in parts], last], 1)
    return weights | _coarse_weights(rank)


def _coarse_weights(rank: int) -> dict[str, Tensor]:
    """Means of neighbours, and bands of the cosine transform of the block that they make up."""
    side = BLOCK_SIDES[rank]
    grid = torch.arange(side)
    cosines = F.normalize(torch.cos(grid[:, None] * (grid + 0.5) * math.pi / side), dim=1)
    pairs = torch.kron(torch.eye(side // 2), torch.full((1, 2), 0.5))
    basis, pool = cosines, pairs
    for _ in range(rank - 1):
        basis, pool = torch.kron(basis, cosines), torch.kron(pool, pairs)
    # The means come block after block, and not row after row.
    order = [0, *range(1, 2 * rank + 1, 2), *range(2, 2 * rank + 1, 2)]
    basis = basis.reshape(64, *[2, side // 2] * rank).permute(order).reshape(64, 64)
    frequencies = torch.cartesian_prod(*[grid / side] * rank)[1:]
    centres = frequencies[torch.linspace(0, 62, COARSE_BANDS).long()]
    bands = (-12 * torch.cdist(centres, frequencies).square()).clamp_min(-9)
    return {"coarse.pool": pool, "coarse.filters": basis[1:], "coarse.bands": bands}


class Sample(NamedTuple):
    """A scan's cells, and for each the truth."""

    cells: Tensor
    log_sigma: Tensor
    tissue: Tensor
    grain: Tensor


def sample(example: Example, shape: tuple[int, ...], rank: int, scanner: Scanner) -> Sample:
    noisy = example.noisy
    if scanner.chance(0.05):
        noisy = noisy.where(torch.rand(noisy.shape) > scanner.between(0.01, 0.2), math.nan)
    images = torch.stack([noisy, example.sigma.log(), example.tissue.float()])[None]
    grid, whole = (plan(sizes, range(rank)) for sizes in (images.shape[2:], shape))
    taken = grid.take(voxels_of(checked_image(images)), {})
    room = [
        n for a, b in zip(whole.counts[::-1], grid.counts[::-1], strict=True) for n in (0, a - b)
    ]
    cells = F.pad(taken[0], [0, 0, 0, 0, *room], value=math.nan)
    log_sigma, tissue = F.pad(taken[1:].mean((-2, -1)), room)
    return Sample(cells, log_sigma, tissue, example.grain[:rank])


def turned(old: Sample, rank: int, scanner: Scanner, order: list[int]) -> Sample:
    """Mirrored at random, with the axes of a block in the given order."""
    counts = old.cells.shape[:3]
    cells = old.cells.reshape(*counts, *[2] * rank, *[BLOCK_SIDES[rank]] * rank)
    flips = [axis for axis in range(rank) if scanner.chance(0.5)]
    cells = cells.flip([start + axis for start in (0, 3, 3 + rank) for axis in flips])
    outer = [*order, *range(rank, 3)]
    cells = cells.permute(*outer, *[start + axis for start in (3, 3 + rank) for axis in order])
    truths = [truth.flip(flips).permute(outer) for truth in (old.log_sigma, old.tissue)]
    return Sample(cells.reshape(*cells.shape[:3], -1, 64), *truths, old.grain[order])


def scaled(weights: dict[str, Tensor], factor: float = 4) -> dict[str, Tensor]:
    """The bands are logits, which the optimiser's small steps would hardly move."""
    return weights | {name: factor * weights[name] for name in ("bands", "coarse.bands")}


def real_cells(sources: list[Source], rank: int) -> list[Tensor]:
    """The cells of the real scans as they were measured. Their noise is not known."""
    found = []
    for source in sources:
        if source.rest is not None:
            by_spacing = sorted(range(3), key=lambda axis: round(source.spacing[axis], 2))
            scan = (source.anatomy + source.rest).permute(by_spacing)[None, None]
            found.append(
                plan(scan.shape[2:], range(rank)).take(voxels_of(checked_image(scan)), {})[0]
            )
    return found


def inconsistency(cells: Tensor, rank: int, weights: dict[str, Tensor], scanner: Scanner) -> Tensor:
    """How far clipping moves the reading of some 200 cells from all over a real scan."""
    for axis in scanner.random.permutation(3).tolist() * 4:
        if cells[..., 0, 0].numel() > 1400 // 2**rank and cells.shape[axis] > (
            5 if axis < 2 else 1
        ):
            cells = cells.movedim(axis, 0)[scanner.random.integers(2) :: 2].movedim(0, axis)
    values = cells.flatten()[::23]
    shares = torch.tensor([scanner.random.uniform(0, 0.25), scanner.random.uniform(0.7, 1)])
    low, high = values[values >= 0.7 * values.mean()].quantile(shares).tolist()
    clipped = cells.clamp(
        low if scanner.chance(0.8) else -math.inf, high if scanner.chance(0.6) else math.inf
    )
    found = estimator.read(torch.stack([cells, clipped]), range(rank), weights)
    weight = found.usable[1] * (cells.mean((-2, -1)) > low)
    return (found.log_sigma.diff(dim=0).abs() * weight).sum() / (weight.sum() + 1)


def drawn_lesson(scanner: Scanner, shape: tuple[int, ...], rank: int) -> Sample:
    if scanner.chance(0.1):
        example = scanner.plain_scan(shape, scanner.thickness(rank < 3))
    else:
        example = scanner.scan(shape, ct=scanner.chance(0.2), slices=rank < 3)
    return sample(example, shape, rank, scanner)


def error_of(samples: list[Sample], rank: int, weights: estimator.Weights) -> dict[str, float]:
    """In the logarithm of each scan's level in tissue."""
    errors = []
    for each in samples:
        found = estimator.read(each.cells[None], range(rank), weights)
        weight = each.tissue * found.usable[0]
        errors.append(((found.log_sigma[0] - each.log_sigma) * weight).sum() / weight.sum())
    errors = torch.stack(errors)
    errors = errors[errors.isfinite()]
    return {
        "mean error": errors.abs().mean().item(),
        "under half": (errors < -math.log(2)).float().mean().item(),
        "over 1.5 times": (errors > math.log(1.5)).float().mean().item(),
    }


def train_rank(rank: int, options: Namespace) -> None:
    held_out = Scanner(load_sources(options.data, options.work, development=True), seed=0)
    checks = [drawn_lesson(held_out, shape, rank) for shape in SHAPES[rank][:-1] * 60]
    scanner = Scanner(load_sources(options.data, options.work), still=still_repeats(options.data))
    like = torch.empty(0)
    start = (
        estimator.shipped_weights(VERSION, rank, like) if options.again else initial_weights(rank)
    )
    weights = {name: m.clone().requires_grad_() for name, m in scaled(dict(start), 1 / 4).items()}
    kept: dict[tuple[int, ...], list[Sample]] = {shape: [] for shape in SHAPES[rank]}
    real = real_cells(scanner.sources, rank)

    def loss() -> Tensor:
        shape = SHAPES[rank][scanner.random.choice(len(kept), p=shares)]
        samples = kept[shape]
        for _ in range(FRESH if len(samples) > 20 * BATCH else BATCH):
            samples.append(drawn_lesson(scanner, shape, rank))
        del samples[:-KEPT]
        order = scanner.random.permutation(rank).tolist()
        drawn = [samples[index] for index in scanner.random.integers(len(samples), size=BATCH)]
        parts = zip(*[turned(each, rank, scanner, order) for each in drawn], strict=True)
        batch = Sample(*map(torch.stack, parts))
        found = estimator.read(batch.cells, range(rank), scaled(weights))
        # The likelihood of the error under Laplace's law, which teaches the doubt as well.
        error = (found.log_sigma - batch.log_sigma).abs()
        grain = (found.grain - batch.grain[:, None, None, None]).abs().mean(-1)
        # Weighing by the doubt keeps the hard scans from being given up for the easy ones.
        each = (error / found.doubt + found.doubt.log()) * (found.doubt.detach() / 0.1) ** 0.4
        weight = (batch.tissue + 0.05) * found.usable
        total = ((each + 4 * grain) * weight).sum((1, 2, 3))
        supervised = (total / (weight.sum((1, 2, 3)) + 1)).mean()
        if scanner.chance(0.7):
            return supervised
        cells = real[scanner.random.integers(len(real))]
        return supervised + CONSISTENCY * inconsistency(cells, rank, scaled(weights), scanner)

    shares = np.array([1.0] * (len(kept) - 1) + [0.4])  # the last shape is the tiny one
    shares /= shares.sum()
    train(
        weights,
        loss,
        lambda averages: error_of(checks, rank, scaled(averages)),
        options.work / f"estimator-{rank}.pt",
        options.minutes or MINUTES[rank],
        rate=0.003,
    )


def assemble(work: Path) -> None:
    """A rank without a checkpoint stays as it is shipped."""
    arrays = {}
    for rank in BLOCK_SIDES:
        weights = estimator.shipped_weights(VERSION, rank, torch.empty(0))
        if (checkpoint := work / f"estimator-{rank}.pt").exists():
            weights = scaled(torch.load(checkpoint)["weights"])
        arrays |= {f"{rank}.{name}": matrix.detach().numpy() for name, matrix in weights.items()}
    np.savez_compressed(estimator.FILES[VERSION], **arrays)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--rank", type=int, nargs="+", choices=MINUTES, default=[])
    arguments.add_argument("--assemble", action="store_true")
    arguments.add_argument("--again", action="store_true", help="start from the newest weights")
    arguments.add_argument("--minutes", type=float, help="instead of the usual time")
    arguments.add_argument("--work", type=Path, default=Path("results"))
    options = arguments.parse_args()
    if not options.rank and not options.assemble:
        arguments.error("give --rank or --assemble")
    options.work.mkdir(parents=True, exist_ok=True)
    for rank in options.rank:
        train_rank(rank, options)
    if options.assemble:
        assemble(options.work)


if __name__ == "__main__":
    main()
