"""Train the noise estimator: one network each for volumes, slices and signals.

Each runs for a fixed time on one thread, so a rerun gives a model of the same quality and not the
same numbers. Run two `--rank`s side by side, then `--assemble`. A run resumes from its checkpoint.
"""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from common import parser
from presets.loop import train
from presets.scanner import Example, Scanner
from presets.sources import Source, load_sources
from torch import Tensor

from torchdiff.core.image import admit
from torchdiff.measure.noise import estimator
from torchdiff.measure.noise.cells import BLOCK_SIDES, plan
from torchdiff.measure.noise.sampling import voxels_of

MINUTES = {3: 49.0, 2: 45.0, 1: 3.5}
SHAPES = {
    3: [(48, 48, 16), (32, 32, 32), (48, 48, 32), (64, 64, 8), (16, 24, 16)],
    2: [(64, 64, 6), (96, 96, 3), (128, 128, 1), (48, 48, 12), (32, 32, 1)],
    1: [(64, 64, 1), (32, 32, 1)],
}
BATCH, FRESH, KEPT = 6, 2, 1500
"""Scans in a step, how many of them are new, and how many of each shape are kept to draw from."""
CONSISTENCY = 4.0
BANDS, TRAITS, HIDDEN, CELL = 24, 20, 48, 64


def initial_weights(rank: int) -> dict[str, Tensor]:
    """The filters start as a cosine transform, with differences for what is confined to a spot."""
    side = BLOCK_SIDES[rank]
    grid = torch.arange(side)
    cosines = F.normalize(torch.cos(grid[:, None] * (grid + 0.5) * math.pi / side), dim=1)
    steps = torch.kron(torch.eye(side // 2), torch.tensor([[1.0, -1.0]])) / math.sqrt(2)
    basis, local = cosines, steps
    for _ in range(rank - 1):
        basis, local = torch.kron(basis, cosines), torch.kron(local, steps)
    frequencies = torch.cartesian_prod(*[grid / side] * rank).reshape(64, rank)[1:]
    centres = torch.rand(BANDS - 4, rank) * frequencies.max()
    bands = torch.full((BANDS, 63 + len(local)), -9.0)
    bands[4:, :63] = (-12 * torch.cdist(centres, frequencies).square()).clamp_min(-9)
    bands[:4, 63:] = -9.0 * (torch.arange(len(local)) * 4 // len(local) != torch.arange(4)[:, None])

    summary = 2 * BANDS + TRAITS + 3
    sizes = {
        "block.1": (HIDDEN, BANDS + 3),
        "block.2": (TRAITS, HIDDEN),
        "block.gates": (2, HIDDEN),
        "context": (HIDDEN, summary + TRAITS),
        "again.own": (HIDDEN, BANDS + TRAITS),
        "again.near": (HIDDEN, 2 * TRAITS),
        "again.context": (HIDDEN, HIDDEN),
        "again.traits": (TRAITS, HIDDEN),
        "again.gates": (2, HIDDEN),
        "cell.near": (CELL, 3 * summary),
        "cell.context": (CELL, summary + HIDDEN),
        "cell.2": (CELL, CELL),
        "cell.3": (2 + rank, CELL),
    }
    weights = {
        name: torch.randn(rows, columns + 1) / math.sqrt(columns)
        for name, (rows, columns) in sizes.items()
    }
    weights["cell.3"] *= 0.1
    return {"filters": torch.cat([basis[1:], local]), "bands": bands / 4, **weights}


class Lesson(NamedTuple):
    """A scan's cells, and for each the truth."""

    cells: Tensor
    log_sigma: Tensor
    tissue: Tensor
    grain: Tensor


def lesson(example: Example, shape: tuple[int, ...], rank: int, scanner: Scanner) -> Lesson:
    noisy = example.noisy
    if scanner.chance(0.05):
        noisy = noisy.where(torch.rand(noisy.shape) > scanner.between(0.01, 0.2), math.nan)
    images = torch.stack([noisy, example.sigma.log(), example.tissue.float()])[None]
    if rank == 1:  # a path to and fro along the rows
        images[..., 1::2, :] = images[..., 1::2, :].flip(2)
        images = images.transpose(2, 3).reshape(1, 3, -1, 1, 1)
        shape = (math.prod(shape), 1, 1)
    grid, whole = (plan(sizes, range(rank)) for sizes in (images.shape[2:], shape))
    taken = grid.take(voxels_of(admit(images)), {})
    room = [
        n for a, b in zip(whole.counts[::-1], grid.counts[::-1], strict=True) for n in (0, a - b)
    ]
    cells = F.pad(taken[0], [0, 0, 0, 0, *room], value=math.nan)
    log_sigma, tissue = F.pad(taken[1:].mean((-2, -1)), room)
    return Lesson(cells, log_sigma, tissue, example.grain[:rank])


def turned(old: Lesson, rank: int, scanner: Scanner, order: list[int]) -> Lesson:
    """Mirrored at random, with the axes of a block in the given order."""
    counts = old.cells.shape[:3]
    cells = old.cells.reshape(*counts, *[2] * rank, *[BLOCK_SIDES[rank]] * rank)
    flips = [axis for axis in range(rank) if scanner.chance(0.5)]
    cells = cells.flip([start + axis for start in (0, 3, 3 + rank) for axis in flips])
    outer = [*order, *range(rank, 3)]
    cells = cells.permute(*outer, *[start + axis for start in (3, 3 + rank) for axis in order])
    truths = [truth.flip(flips).permute(outer) for truth in (old.log_sigma, old.tissue)]
    return Lesson(cells.reshape(*cells.shape[:3], -1, 64), *truths, old.grain[order])


def scaled(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """The bands are logits, which the optimiser's small steps would hardly move."""
    return weights | {"bands": 4 * weights["bands"]}


def real_cells(sources: list[Source], rank: int) -> list[Tensor]:
    """The cells of the real scans as they were measured. Their noise is not known."""
    found = []
    for source in sources:
        if source.rest is not None:
            by_spacing = sorted(range(3), key=lambda axis: round(source.spacing[axis], 2))
            scan = (source.anatomy + source.rest).permute(by_spacing)[None, None]
            found.append(plan(scan.shape[2:], range(rank)).take(voxels_of(admit(scan)), {})[0])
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


def train_rank(rank: int, scanner: Scanner, checkpoint: Path, minutes: float) -> None:
    weights = {name: matrix.requires_grad_() for name, matrix in initial_weights(rank).items()}
    kept: dict[tuple[int, ...], list[Lesson]] = {shape: [] for shape in SHAPES[rank]}
    real = real_cells(scanner.sources, rank) if rank > 1 else []

    def loss() -> Tensor:
        shape = SHAPES[rank][scanner.random.choice(len(kept), p=shares)]
        lessons = kept[shape]
        for _ in range(FRESH if len(lessons) > BATCH else BATCH):
            example = scanner.scan(shape, ct=scanner.chance(0.22), slices=rank < 3)
            lessons.append(lesson(example, shape, rank, scanner))
        del lessons[:-KEPT]
        order = scanner.random.permutation(rank).tolist()
        drawn = [lessons[index] for index in scanner.random.integers(len(lessons), size=BATCH)]
        parts = zip(*[turned(each, rank, scanner, order) for each in drawn], strict=True)
        batch = Lesson(*map(torch.stack, parts))
        found = estimator.read(batch.cells, range(rank), scaled(weights))
        # The likelihood of the error under Laplace's law, which teaches the doubt as well.
        error = (found.log_sigma - batch.log_sigma).abs()
        grain = (found.grain - batch.grain[:, None, None, None]).abs().mean(-1)
        # Weighing by the doubt keeps the hard scans from being given up for the easy ones.
        each = (error / found.doubt + found.doubt.log()) * (found.doubt.detach() / 0.1) ** 0.4
        weight = (batch.tissue + 0.1) * found.usable
        total = ((each + 4 * grain) * weight).sum((1, 2, 3))
        supervised = (total / (weight.sum((1, 2, 3)) + 1)).mean()
        if rank == 1:
            return supervised
        cells = real[scanner.random.integers(len(real))]
        return supervised + CONSISTENCY * inconsistency(cells, rank, scaled(weights), scanner)

    shares = np.array([1.0] * (len(kept) - 1) + [0.4])  # the last shape is the tiny one
    shares /= shares.sum()
    train(weights, loss, checkpoint, minutes, rate=0.004)


def assemble(work: Path) -> None:
    arrays = {
        f"{rank}.{name}": matrix.detach().numpy()
        for rank in MINUTES
        for name, matrix in scaled(torch.load(work / f"estimator-{rank}.pt")["weights"]).items()
    }
    np.savez_compressed(estimator.WEIGHTS_FILE, **arrays)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--rank", type=int, nargs="+", choices=MINUTES, default=[])
    arguments.add_argument("--assemble", action="store_true")
    arguments.add_argument("--minutes", type=float, help="instead of the usual time")
    arguments.add_argument("--work", type=Path, default=Path("results"))
    options = arguments.parse_args()
    if not options.rank and not options.assemble:
        arguments.error("give --rank or --assemble")
    options.work.mkdir(parents=True, exist_ok=True)
    for rank in options.rank:
        scanner = Scanner(load_sources(options.data, options.work))
        checkpoint = options.work / f"estimator-{rank}.pt"
        train_rank(rank, scanner, checkpoint, options.minutes or MINUTES[rank])
    if options.assemble:
        assemble(options.work)


if __name__ == "__main__":
    main()
