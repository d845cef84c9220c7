"""Train the presets on simulated scans, with the noise estimate that `train_estimator.py` makes.

Each `--part` runs on one thread and resumes from its checkpoint, so two can run side by side.
`--assemble` then writes the newest version's layer files.
"""

import functools
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import torch
from common import parser
from presets import designs, loop, samples
from presets.designs import Named
from presets.development import development_scans, gains
from presets.scanner import Scanner
from presets.sources import load_sources, noise_repeats
from torch import Tensor, nn

import torchdiff as td
from torchdiff._version import PRESET_VERSIONS as VERSIONS
from torchdiff.measure.noise.profile import with_level
from torchdiff.schemes.filter_bank import cycle
from torchdiff.schemes.filter_bank.equations import Weights, conditioned
from torchdiff.schemes.filter_bank.run import in_tiles
from torchdiff.schemes.filter_bank.stabilise import stabilised

STEPS = {
    "mri-3": 18000,
    "mri-2": 12000,
    "ct-3": 2700,
    "ct-2": 2700,
    "pet-3": 4000,
    "pet-2": 1200,
    "mri-fast-3": 500,
    "mri-fast-2": 500,
}
RATES = {"mri": 0.001, "ct": 0.0005, "pet": 0.0015, "mri-fast": 0.01}
BATCH = 2
DECAY = 1e-4
"""Keeps the conditioning from driving a stage to where it has no gradient."""


def stencil_loss(name: str, rank: int, weights: Named, scanner: Scanner) -> Callable[[], Tensor]:
    patches, old = samples.patches(scanner, name, rank), designs.parent(name, rank)
    stages = (old.dilations, designs.pyramid_levels_of(old), functools.partial(in_tiles, "fused"))

    def one() -> Tensor:
        sample, level, features = next(patches)
        plain = Weights(*[weights[key] for key in designs.WEIGHT_KEYS])
        own = conditioned(plain, weights["adaptation"], features).for_image(0)
        x = sample.noisy * sample.valid
        if name == "pet":
            axes = range(3 - rank, 3)
            level = stabilised(level, x, sample.valid, axes, weights["noise_exponent"])
        change = cycle.change_of(x, sample.valid, 1 / level.clamp_min(1e-6), own, *stages)
        return samples.loss(x + change, sample, name)

    def loss() -> Tensor:
        decay = DECAY * weights["adaptation"].square().sum()
        return sum(one() for _ in range(BATCH)) / BATCH + decay

    return loss


def schedule_loss(name: str, rank: int, weights: Named, scanner: Scanner) -> Callable[[], Tensor]:
    """The time steps and blurs stay those of version 2: training them lost on the development set."""
    layer = designs.layer_of(name, rank, weights)
    layer.conditioning = weights["adaptation"]

    def one() -> Tensor:
        sample, profile = samples.scan(scanner, "ct" if scanner.chance(0.1) else name, rank)
        if profile.uncertainty > samples.MOST_UNCERTAINTY:  # those are left to the shrinkage
            level = sample.sigma[sample.weight == 1].median().nan_to_num(0).reshape(1, 1)
            profile = with_level(profile, sample.sigma, level)
        layer.kappa = td.NoiseScaled(weights["log_factors"].exp())
        result = layer(sample.noisy, spacing=samples.SPACINGS[rank], sigma=profile)
        return samples.loss(result, sample, name)

    return lambda: sum(one() for _ in range(2 * BATCH)) / (2 * BATCH)


def task_of(part: str, options: Namespace) -> loop.Task:
    name, rank = part[:-2], int(part[-1])
    sources, held_out = (
        load_sources(options.data, options.work, development=each) for each in (False, True)
    )
    repeats, checks = (
        noise_repeats(options.data),
        development_scans(held_out, name, rank, options.checks),
    )
    start = designs.initial_weights(name, rank, again=options.again)
    weights = {key: nn.Parameter(weight.detach().clone()) for key, weight in start.items()}
    loss = schedule_loss if name == "mri-fast" else stencil_loss
    return loop.Task(
        weights,
        lambda seed: loss(name, rank, weights, Scanner(sources, seed, repeats)),
        lambda averages: gains(designs.layer_of(name, rank, averages), checks, rank),
        RATES[name] / (2 if options.again else 1),
        STEPS[part],
    )


def assemble(name: str, options: Namespace) -> None:
    """A part without a checkpoint keeps the weights that it starts from."""

    def part(rank: int) -> td.Layer:
        checkpoint = options.work / f"{name}-{rank}.pt"
        if checkpoint.exists():
            return designs.layer_of(name, rank, torch.load(checkpoint)["weights"])
        return designs.layer_of(
            name, rank, designs.initial_weights(name, rank, again=options.again)
        )

    td.save(
        designs.preset_of(part(2), part(3)), options.output / f"{name}-{VERSIONS[name][-1]}.json"
    )


def main() -> None:
    arguments = parser(__doc__)
    loop.add_options(arguments)
    arguments.add_argument("--part", nargs="+", choices=STEPS, default=[])
    arguments.add_argument("--assemble", nargs="+", choices=VERSIONS, default=[])
    arguments.add_argument("--again", action="store_true", help="start from the newest weights")
    arguments.add_argument(
        "--output", type=Path, default=Path(__file__).parents[1] / "torchdiff/presets"
    )
    options = arguments.parse_args()
    if not options.part and not options.assemble:
        arguments.error("give --part or --assemble")
    options.work.mkdir(parents=True, exist_ok=True)
    for part in options.part:
        loop.train(task_of(part, options), part, options)
    for name in options.assemble:
        assemble(name, options)


if __name__ == "__main__":
    main()
