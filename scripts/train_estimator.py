"""Train the newest noise estimate from the one before: a network each for volumes, slices and signals.

Each `--rank` runs on one thread and resumes from its checkpoint, so two can run side by side.
`--assemble` then writes the estimate's file.
"""

import math
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from common import parser
from presets import loop
from presets.changes import changed, real_scans, region_of
from presets.decision import decision_loss, log_contrast, log_shrinkage
from presets.differences import with_differences
from presets.drawings import drawing
from presets.example import Example
from presets.scanner import Scanner
from presets.sources import load_sources, noise_repeats
from torch import Tensor

from torchdiff.core.image import checked_image
from torchdiff.measure.noise import estimator
from torchdiff.measure.noise.blocks import Limits, prepare
from torchdiff.measure.noise.cells import BLOCK_SIDES, plan
from torchdiff.measure.noise.sampling import voxels_of

STEPS = {3: 44500, 2: 22200, 1: 2500}
SHAPES = {
    3: [(48, 48, 16), (32, 32, 32), (48, 48, 32), (72, 72, 8), (20, 24, 16)],
    2: [(64, 64, 6), (96, 96, 3), (128, 128, 1), (48, 48, 12), (32, 32, 1)],
    1: [(128, 8, 4), (256, 6, 2), (128, 2, 1)],
}
REGIONS = {3: (64, 64, 20), 2: (128, 128, 4), 1: (256, 8, 4)}
"""The most that is cut from a real scan, to be read before and after a change."""
BATCH, FRESH, KEPT = 6, 1, 1500
"""Scans in a step, how many of them are new, and how many of each shape are kept to draw from."""
CONSISTENCY, REAL_STEPS = 10.0, 0.5
"""The weight of the consistency loss, and the fraction of the steps that have it."""
DECISION = 4.0
"""The weight of `decision_loss`."""
LIMITS = Limits(tail=0.02, air=0.08, tissue=0.22, spike=12, ties=20, faintest=1e-3, largest=100)
RANKS_READING_AIR = [2]
"""These networks also read the air beside tissue, and the others only the tissue."""
VERSION = estimator.VERSIONS[-1]


def read(cells: Tensor, rank: int, weights: estimator.Weights) -> estimator.Reading:
    blocks = prepare(cells, LIMITS)
    blocks = blocks._replace(air=None) if rank in RANKS_READING_AIR else blocks
    return estimator.read(blocks, range(rank), weights)


class Sample(NamedTuple):
    """A scan's cells, and for each the truth."""

    cells: Tensor
    log_sigma: Tensor
    tissue: Tensor
    correlation: Tensor
    contrast: Tensor


def sample(example: Example, shape: tuple[int, ...], rank: int, scanner: Scanner) -> Sample:
    noisy = example.noisy
    if scanner.chance(0.05):
        noisy = noisy.where(torch.rand(noisy.shape) > scanner.between(0.01, 0.2), math.nan)
    if scanner.chance(0.1) and example.tissue.float().mean() > 0.2:  # as a mask leaves it
        noisy = noisy.where(example.tissue, math.nan)
    images = torch.stack([noisy, example.sigma.log(), example.tissue.float()])[None]
    grid, whole = (plan(sizes, range(rank)) for sizes in (images.shape[2:], shape))
    taken = grid.take(voxels_of(checked_image(images)), {})
    room = [
        n for a, b in zip(whole.counts[::-1], grid.counts[::-1], strict=True) for n in (0, a - b)
    ]
    cells = F.pad(taken[0], [0, 0, 0, 0, *room], value=math.nan)
    weight = taken[2] + 0.02  # a cell on the body's outline should give the noise of its tissue
    log_sigma = (taken[1] * weight).sum((-2, -1)) / weight.sum((-2, -1))
    log_sigma, tissue = F.pad(torch.stack([log_sigma, taken[2].mean((-2, -1))]), room)
    return Sample(cells, log_sigma, tissue, example.correlation[:rank], log_contrast(example))


def turned(old: Sample, rank: int, scanner: Scanner, order: list[int]) -> Sample:
    """Mirrored at random, with the axes of a block in the given order."""
    counts = old.cells.shape[:3]
    cells = old.cells.reshape(*counts, *[2] * rank, *[BLOCK_SIDES[rank]] * rank)
    flips = [axis for axis in range(rank) if scanner.chance(0.5)]
    cells = cells.flip([start + axis for start in (0, 3, 3 + rank) for axis in flips])
    outer = [*order, *range(rank, 3)]
    cells = cells.permute(*outer, *[start + axis for start in (3, 3 + rank) for axis in order])
    truths = [truth.flip(flips).permute(outer) for truth in (old.log_sigma, old.tissue)]
    cells = cells.reshape(*cells.shape[:3], -1, 64)
    return Sample(cells, *truths, old.correlation[order], old.contrast)


def scaled(weights: dict[str, Tensor], factor: float = 4) -> dict[str, Tensor]:
    """The bands are logits, which the optimiser's small steps would hardly move."""
    return weights | {name: factor * weights[name] for name in weights if "bands" in name}


def maps_of(scan: Tensor, rank: int, weights: estimator.Weights) -> tuple[Tensor, Tensor]:
    """The logarithm of sigma at each voxel, and the shrinkage, uncertainty and correlations."""
    grid = plan(scan.shape, range(rank))
    found = read(grid.take(voxels_of(checked_image(scan[None, None])), {}), rank, weights)
    statistics = torch.cat([found.uncertainty.unsqueeze(-1), found.correlation], -1)
    weight = found.tissue.unsqueeze(-1) / (found.tissue.sum() + 1e-3)
    factor = log_shrinkage(found).exp().flatten()
    means = (statistics * weight).sum((0, 1, 2, 3))
    return grid.spread(found.log_sigma[None])[0, 0], torch.cat([factor, means])


def inconsistency(scan: Tensor, rank: int, weights: estimator.Weights, scanner: Scanner) -> Tensor:
    """How far a change that leaves the tissue as it is moves the estimate on a real scan."""
    scan = region_of(scanner, scan, REGIONS[rank], rank)
    change = changed(scanner, scan, rank)
    if min(*scan.shape[:rank], *change.image.shape[:rank]) < BLOCK_SIDES[rank]:
        return torch.zeros(())
    (before, statistics), (after, new) = (maps_of(x, rank, weights) for x in (scan, change.image))
    moved = (change.apply(before) - after)[change.tissue]
    if not len(moved):
        return torch.zeros(())
    factor, uncertainty = (statistics[:2] - new[:2]).abs()
    correlation = (statistics[2:][change.order[:rank]] - new[2:]).abs().mean()
    return moved.mean().abs() + moved.abs().mean() / 4 + factor / 2 + uncertainty + correlation / 3


def drawn_sample(scanner: Scanner, shape: tuple[int, ...], rank: int) -> Sample:
    if scanner.chance(0.45 if shape == SHAPES[rank][-1] else 0.05):
        example = drawing(scanner, shape)
    elif scanner.chance(0.12):
        example = scanner.plain_scan(shape, scanner.thickness(rank < 3))
    else:
        example = scanner.scan(shape, ct=scanner.chance(0.2), slices=rank < 3)
    if min(example.noisy.shape[:rank]) < BLOCK_SIDES[rank]:  # its source was too small
        return drawn_sample(scanner, shape, rank)
    return sample(example, shape, rank, scanner)


def supervised_loss(batch: Sample, rank: int, weights: estimator.Weights) -> Tensor:
    """The likelihood of the error under Laplace's law, which teaches the uncertainty as well."""
    found = read(batch.cells, rank, weights)
    error = (found.log_sigma - batch.log_sigma).abs()
    # With the absolute error alone, a slight correlation would be read as none, the commonest case.
    miss = found.correlation - batch.correlation[:, None, None, None]
    correlation = (miss.abs() + 12 * miss.square()).mean(-1)
    # Weighing by the uncertainty keeps the hard scans from being given up for the easy ones.
    each = (error / found.uncertainty + found.uncertainty.log()) * (
        found.uncertainty.detach() / 0.1
    ) ** 0.4
    weight = (batch.tissue + 0.03) * found.usable
    means = ((each + 4 * correlation) * weight).sum((1, 2, 3)) / (weight.sum((1, 2, 3)) + 1)
    return means.mean() + DECISION * decision_loss(
        found, batch.log_sigma, batch.tissue, batch.contrast
    )


def error_of(samples: list[Sample], rank: int, weights: estimator.Weights) -> dict[str, float]:
    """Return statistics of the error in log sigma, averaged over each scan's tissue."""
    errors, losses = [], []
    for each in samples:
        found = read(each.cells[None], rank, weights)
        weight = each.tissue * found.usable[0]
        errors.append(((found.log_sigma[0] - each.log_sigma) * weight).sum() / weight.sum())
        truth = [part[None] for part in (each.log_sigma, each.tissue, each.contrast)]
        losses.append(decision_loss(found, *truth))
    errors = torch.stack(errors)
    errors = errors[errors.isfinite()]
    return {
        "decision loss": torch.stack(losses).nanmean().item(),
        "mean error": errors.abs().mean().item(),
        "median error": errors.abs().median().item(),
        "under half": (errors < -math.log(2)).float().mean().item(),
        "over 1.5 times": (errors > math.log(1.5)).float().mean().item(),
    }


def task_of(rank: int, options: Namespace) -> loop.Task:
    sources, held_out = (
        load_sources(options.data, options.work, development=each) for each in (False, True)
    )
    repeats, scans, held_out_scans = (
        noise_repeats(options.data),
        real_scans(sources),
        real_scans(held_out),
    )
    checker = Scanner(held_out, 0, noise_repeats(options.data, development=True))
    checks = [drawn_sample(checker, shape, rank) for shape in SHAPES[rank][:-1] * options.checks]
    start = estimator.shipped_weights(VERSION - (not options.again), rank, torch.empty(0))
    start = scaled(with_differences(dict(start), rank), 1 / 4)
    weights = {name: m.clone().requires_grad_("robust" not in name) for name, m in start.items()}
    odds = np.array([1.0] * (len(SHAPES[rank]) - 1) + [0.7])  # the last shape is the tiny one

    def losses(seed: int) -> Callable[[], Tensor]:
        scanner = Scanner(sources, seed, repeats)
        kept: dict[tuple[int, ...], list[Sample]] = {shape: [] for shape in SHAPES[rank]}

        def loss() -> Tensor:
            shape = SHAPES[rank][scanner.random.choice(len(kept), p=odds / odds.sum())]
            samples = kept[shape]
            for _ in range(FRESH if len(samples) > 20 * BATCH else BATCH):
                samples.append(drawn_sample(scanner, shape, rank))
            del samples[:-KEPT]
            order = scanner.random.permutation(rank).tolist()
            drawn = [samples[index] for index in scanner.random.integers(len(samples), size=BATCH)]
            parts = zip(*[turned(each, rank, scanner, order) for each in drawn], strict=True)
            total = supervised_loss(Sample(*map(torch.stack, parts)), rank, scaled(weights))
            if scanner.chance(REAL_STEPS):
                scan = scans[scanner.random.integers(len(scans))]
                total = total + CONSISTENCY * inconsistency(scan, rank, scaled(weights), scanner)
            return total

        return loss

    def check(averages: loop.Named) -> dict[str, float]:
        with torch.random.fork_rng():
            dice, cases = Scanner(held_out, 0), held_out_scans * (options.checks // 10 + 1)
            moved = [inconsistency(scan, rank, scaled(averages), dice) for scan in cases]
        inconsistent = {"inconsistency": torch.stack(moved).mean().item()}
        return error_of(checks, rank, scaled(averages)) | inconsistent

    return loop.Task(weights, losses, check, 0.0015 if options.again else 0.002, STEPS[rank])


def assemble(work: Path, output: Path) -> None:
    """A rank without a checkpoint stays as it is shipped."""
    arrays = {"limits": np.array(LIMITS), "ranks_reading_air": np.array(RANKS_READING_AIR)}
    for rank in BLOCK_SIDES:
        weights = estimator.shipped_weights(VERSION, rank, torch.empty(0))
        if (checkpoint := work / f"estimator-{rank}.pt").exists():
            weights = scaled(torch.load(checkpoint)["weights"])
        arrays |= {f"{rank}.{name}": matrix.detach().numpy() for name, matrix in weights.items()}
    np.savez_compressed(output, **arrays)


def main() -> None:
    arguments = parser(__doc__)
    loop.add_options(arguments)
    arguments.add_argument("--rank", type=int, nargs="+", choices=STEPS, default=[])
    arguments.add_argument("--assemble", action="store_true")
    arguments.add_argument("--again", action="store_true", help="start from the newest weights")
    arguments.add_argument("--output", type=Path, default=estimator.FILES[VERSION])
    options = arguments.parse_args()
    if not options.rank and not options.assemble:
        arguments.error("give --rank or --assemble")
    options.work.mkdir(parents=True, exist_ok=True)
    for rank in options.rank:
        loop.train(task_of(rank, options), f"estimator-{rank}", options)
    if options.assemble:
        assemble(options.work, options.output)


if __name__ == "__main__":
    main()
