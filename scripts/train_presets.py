"""Train the presets through the shipped noise estimate, which `train_estimator.py` makes first.

Each `--part` runs for a fixed time on one thread, so a rerun gives a model of the same quality and
not the same numbers. Run two side by side; a part resumes from its checkpoint. The mri parts start
from version 1, and the ct parts from the mri parts. `--assemble` then writes the layer files.
"""

from pathlib import Path

import torch
from common import parser
from presets import lessons
from presets.loop import train
from presets.scanner import Scanner
from presets.sources import load_sources
from torch import Tensor

import torchdiff as td
from torchdiff.measure.noise.profile import CAUTIONS, CIRCUMSTANCES
from torchdiff.schemes.filter_bank.equations import Weights, adaptable, adapted
from torchdiff.schemes.filter_bank.run import in_tiles
from torchdiff.schemes.per_dimension import PerDimension

MINUTES = {"mri-3": 70, "mri-2": 16, "ct-2": 8, "ct-3": 12, "mri-fast-2": 5.0, "mri-fast-3": 6.0}
BATCHES = {2: 4, 3: 2}
DECAY = 2e-4
"""Keeps the adaptation from driving a stage to where it has no gradient."""
FLOORS = {"mri": 0.02, "ct": 0.2}
"""So much of CT is flat that its edges would otherwise be given up for smoothness."""
VERSION = 2
SCHEDULES = ("kappa", "time_step", "presmooth")


def train_bank(name: str, rank: int, scanner: Scanner, work: Path, minutes: float) -> None:
    first = td.pretrained("mri", version=1, ndim=rank)
    if name == "ct":
        weights = torch.load(work / f"mri-{rank}.pt")["weights"]
    else:
        shape = (len(first.dilations), adaptable(Weights(**first.weights)), CIRCUMSTANCES)
        weights = first.weights | {"adaptation": torch.zeros(shape)}
    weights = {key: weight.detach().clone().requires_grad_() for key, weight in weights.items()}
    patches = lessons.patches(scanner, rank, name == "ct")

    def loss() -> Tensor:
        drawn, levels, figures = zip(*[next(patches) for _ in range(BATCHES[rank])], strict=True)
        batch = lessons.Lesson(*map(torch.cat, zip(*drawn, strict=True)))
        plain = Weights(*[weights[key] for key in Weights._fields])
        changed = adapted(plain, weights["adaptation"], torch.cat(figures))
        x, inverse = batch.noisy * batch.valid, 1 / torch.cat(levels).clamp_min(1e-6)
        each = enumerate(zip(x.split(1), batch.valid.split(1), inverse.split(1), strict=True))
        changes = [
            in_tiles(*one, changed.for_image(n), first.dilations, "fused") for n, one in each
        ]
        return (
            lessons.loss(x + torch.cat(changes), batch, FLOORS[name])
            + DECAY * weights["adaptation"].square().sum()
        )

    train(weights, loss, work / f"{name}-{rank}.pt", minutes, rate=0.0015)


def fast_layer(rank: int, caution: Tensor) -> td.PeronaMalik:
    first = td.pretrained("mri-fast", version=1, ndim=rank)
    kept = (*SCHEDULES, "iterations", "edge_stop", "connectivity", "coupled")
    options = {name: getattr(first, name) for name in kept}
    return td.PeronaMalik(**options, caution=caution, learn=SCHEDULES)


def train_fast(rank: int, scanner: Scanner, work: Path, minutes: float) -> None:
    layer = fast_layer(rank, torch.nn.Parameter(torch.tensor([-1, -0.2, 0, -1, -0.2, 0.2, 0.2])))
    assert len(layer.caution) == CAUTIONS
    spacing = (1, 1, 1 if rank == 3 else float("inf"))

    def one() -> Tensor:
        lesson, profile = lessons.scan(scanner, rank, scanner.chance(0.1))
        sigma = lesson.sigma if scanner.chance(0.1) else profile
        return lessons.loss(layer(lesson.noisy, spacing=spacing, sigma=sigma), lesson)

    weights = dict(layer.named_parameters())
    train(weights, lambda: (one() + one()) / 2, work / f"mri-fast-{rank}.pt", minutes, rate=0.02)


def finished(name: str, rank: int, work: Path) -> torch.nn.Module:
    weights = torch.load(work / f"{name}-{rank}.pt")["weights"]
    if name != "mri-fast":
        rounded = {key: weight.detach().round(decimals=5) for key, weight in weights.items()}
        return td.FilterBankDiffusion(ndim=rank, noise="local", **rounded)
    layer = fast_layer(rank, torch.zeros(CAUTIONS))
    layer.load_state_dict(weights, strict=False)
    layer(torch.zeros(1, 1, *[3] * rank), sigma=1.0)  # a learned step reads back for the last input

    def listed(values: Tensor) -> list[float]:
        return [int(value * 1000) / 1000 for value in values.tolist()]

    return td.PeronaMalik(
        kappa=td.NoiseScaled(listed(layer.kappa.factor)),
        iterations=layer.iterations,
        time_step=listed(layer.time_step),
        presmooth=listed(layer.presmooth),
        edge_stop=layer.edge_stop,
        connectivity=layer.connectivity,
        coupled=False,
        caution=layer.caution.round(decimals=3),
    )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--part", nargs="+", choices=MINUTES, default=[])
    arguments.add_argument("--assemble", nargs="+", choices=("mri", "ct", "mri-fast"), default=[])
    arguments.add_argument("--minutes", type=float, help="instead of the usual time")
    arguments.add_argument("--work", type=Path, default=Path("results"))
    arguments.add_argument(
        "--output", type=Path, default=Path(__file__).parents[1] / "torchdiff/presets"
    )
    options = arguments.parse_args()
    if not options.part and not options.assemble:
        arguments.error("give --part or --assemble")
    options.work.mkdir(parents=True, exist_ok=True)
    for part in options.part:
        name, _, rank = part.rpartition("-")
        scanner = Scanner(load_sources(options.data, options.work))
        minutes = options.minutes or MINUTES[part]
        if name == "mri-fast":
            train_fast(int(rank), scanner, options.work, minutes)
        else:
            train_bank(name, int(rank), scanner, options.work, minutes)
    for name in options.assemble:
        slices, volumes = (finished(name, rank, options.work) for rank in (2, 3))
        both = PerDimension(slices=slices, volumes=volumes)
        td.save(both, options.output / f"{name}-{VERSION}.json")


if __name__ == "__main__":
    main()
