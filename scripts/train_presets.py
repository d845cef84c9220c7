"""Train the presets through the shipped noise estimate, which `train_estimator.py` makes first.

Each `--part` runs for a fixed time on one thread, so a rerun gives a model of the same quality and
not the same numbers. Run two side by side; a part resumes from its checkpoint. All start from version
2, but ct for slices from mri for slices. `--assemble` then writes the newest version's layer files.
"""

import functools
import math
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import torch
from common import parser
from presets import samples
from presets.designs import DESIGNS, initial_weights
from presets.development import development_scans, gains
from presets.loop import train
from presets.scanner import Scanner
from presets.sources import load_sources, still_repeats
from torch import Tensor, nn

import torchdiff as td
from torchdiff._version import PRESET_VERSIONS as VERSIONS
from torchdiff.measure.noise import estimator
from torchdiff.measure.noise.profile import CAUTIONS
from torchdiff.schemes.filter_bank import cycle
from torchdiff.schemes.filter_bank.equations import Weights, adapted
from torchdiff.schemes.filter_bank.run import in_tiles
from torchdiff.schemes.per_dimension import PerDimension

MINUTES = {"mri-3": 105, "mri-2": 70, "ct-2": 11, "ct-3": 32, "mri-fast-2": 1.0, "mri-fast-3": 1.0}
BATCH = 2
DECAY = 1e-4
"""Keeps the adaptation from driving a stage to where it has no gradient."""
FLOORS = {"mri": 0.03, "ct": 0.2}
"""So much of CT is flat that its edges would otherwise be given up for smoothness."""
CORRECTIONS, FAST_DOUBTS = {"mri": 0.9, "ct": 1.0, "mri-fast": 0.9}, 4
"""Real anatomy is finer than any truth, so the presets hold back: see `calibrate_presets.py`."""
AIR = (0.7, 1.1, 0.8, 0.3)

Named = dict[str, Tensor]
Task = tuple[Named, Callable[[], Tensor], float]
"""The weights to train, the loss of a fresh batch, and the learning rate."""


def corrected(weights: Named, factor: float) -> Named:
    """Weights that act as if a profile's noise were `factor` times what it says."""
    adaptation = weights["adaptation"].detach().clone()
    # The first figure is 1 for any profile, and the first rows are the responses' units.
    adaptation[:, : weights["analysis"].shape[1], 0] -= math.log(factor)
    return weights | {"adaptation": adaptation}


def bank_task(name: str, rank: int, scanner: Scanner, options: Namespace) -> Task:
    if options.again:
        shipped = td.pretrained(name, ndim=rank)
        start = corrected(
            shipped.weights | {"adaptation": shipped.adaptation}, 1 / CORRECTIONS[name]
        )
    elif (name, rank) == ("ct", 2):
        start = torch.load(options.work / "mri-2.pt")["weights"]
    else:
        start = initial_weights(name, rank)
    weights = {key: weight.detach().clone().requires_grad_() for key, weight in start.items()}
    patches, design = samples.patches(scanner, rank, name == "ct"), DESIGNS[name, rank]
    diffuse = functools.partial(in_tiles, "fused")

    def one() -> Tensor:
        sample, level, figures = next(patches)
        plain = Weights(*[weights[key] for key in Weights._fields])
        own = adapted(plain, weights["adaptation"], figures).for_image(0)
        x, inverse = sample.noisy * sample.valid, 1 / level.clamp_min(1e-6)
        stages = (own, design.dilations, design.halvings, diffuse)
        return samples.loss(
            x + cycle.change_of(x, sample.valid, inverse, *stages), sample, FLOORS[name]
        )

    def loss() -> Tensor:
        return (
            sum(one() for _ in range(BATCH)) / BATCH + DECAY * weights["adaptation"].square().sum()
        )

    return weights, loss, 0.002


def fast_layer(rank: int, caution: Tensor, factor: float = 1.0) -> td.PeronaMalik:
    """The schedule is that of version 2: training it further lost on the development set."""
    old = td.pretrained("mri-fast", version=2, ndim=rank)
    kept = ("time_step", "presmooth", "iterations", "edge_stop", "connectivity", "coupled")
    return td.PeronaMalik(
        **{name: getattr(old, name) for name in kept},
        kappa=td.NoiseScaled([round(factor * each, 4) for each in old.kappa.factor]),
        caution=caution,
        estimator=estimator.VERSIONS[-1],
    )


def fast_task(name: str, rank: int, scanner: Scanner, options: Namespace) -> Task:
    old = td.pretrained(name, version=2, ndim=rank).caution
    layer = fast_layer(rank, nn.Parameter(nn.functional.pad(old, [0, CAUTIONS[-1] - len(old)])))

    def one() -> Tensor:
        sample, profile = samples.scan(scanner, rank, scanner.chance(0.1))
        result = layer(sample.noisy, spacing=samples.SPACINGS[rank], sigma=profile)
        return samples.loss(result, sample)

    (caution,) = layer.parameters()
    return {"caution": caution}, lambda: (one() + one()) / 2, 0.01


def finished(name: str, rank: int, weights: Named) -> nn.Module:
    weights = {key: weight.detach().clone() for key, weight in weights.items()}
    if name == "mri-fast":
        # The signs of the whole scan's doubt, and of half its logarithm.
        weights["caution"][[3, 8]] -= 2 * FAST_DOUBTS * torch.tensor([1, -0.1])
        return fast_layer(rank, weights["caution"].round(decimals=3), CORRECTIONS[name])
    weights, design = corrected(weights, CORRECTIONS[name]), DESIGNS[name, rank]
    return td.FilterBankDiffusion(
        ndim=rank,
        **{key: getattr(design, key) for key in ("dilations", "halvings", "hidden", "memory")},
        noise="local",
        estimator=estimator.VERSIONS[-1],
        air=torch.tensor(AIR) if name == "mri" else None,
        **{key: weight.round(decimals=5) for key, weight in weights.items()},
    )


def train_part(part: str, options: Namespace) -> None:
    name, rank = part[:-2], int(part[-1])
    held_out = load_sources(options.data, options.work, development=True)
    checks = development_scans(held_out, rank, name == "ct")
    before = td.pretrained(name, version=VERSIONS[name][-2])
    print(f"{part}: the version before gains {gains(before, checks, rank)}", flush=True)
    scanner = Scanner(load_sources(options.data, options.work), still=still_repeats(options.data))
    task = fast_task if name == "mri-fast" else bank_task
    weights, loss, rate = task(name, rank, scanner, options)
    train(
        weights,
        loss,
        lambda averages: gains(finished(name, rank, averages), checks, rank),
        options.work / f"{part}.pt",
        options.minutes or MINUTES[part],
        rate / (2 if options.again else 1),
    )


def assemble(name: str, options: Namespace) -> None:
    """A part without a checkpoint stays as it is shipped."""

    def part(rank: int) -> nn.Module:
        checkpoint = options.work / f"{name}-{rank}.pt"
        if not checkpoint.exists():
            return td.pretrained(name, ndim=rank)
        return finished(name, rank, torch.load(checkpoint)["weights"])

    both = PerDimension(slices=part(2), volumes=part(3))
    td.save(both, options.output / f"{name}-{VERSIONS[name][-1]}.json")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--part", nargs="+", choices=MINUTES, default=[])
    arguments.add_argument("--assemble", nargs="+", choices=VERSIONS, default=[])
    arguments.add_argument("--again", action="store_true", help="start from the newest weights")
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
        train_part(part, options)
    for name in options.assemble:
        assemble(name, options)


if __name__ == "__main__":
    main()
