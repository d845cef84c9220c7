"""Choose a preset's shrinkage: how far it lowers an uncertain noise estimate.

Only the development set is scored. It has real repeats as they are, at half their resolution and
with noise added; coarse, clean scans of real anatomy; and simulated scans. The best row of the table
gives the first two values of `SHRINKAGE` in `presets/designs.py`.
"""

import itertools
import math
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import sizes
import torch
import torch.nn.functional as F
from common import parser, table
from presets.development import development_scans, gain_of
from presets.samples import HARM, SPACINGS
from presets.sources import load_sources, noise_repeats
from torch import Tensor

import torchdiff as td
from torchdiff.core.image import working_spacing
from torchdiff.measure.noise.profile import shrunk

SLOPES, TOLERATED = (0, 0.2, 0.3, 0.5, 0.7, 1), (0.08, 0.1, 0.125, 0.15)
"""At the steepest slope and a noise fraction of 0.1, a change of 0.01 in the uncertainty moves the
level by a tenth. A steeper one would make the result unstable."""
FACTORS = (0.1, 0.25, 0.45, 0.65, 0.83, 1.0)
"""Each scan is filtered at these multiples of its estimate, and gains between are interpolated."""


class Case(NamedTuple):
    noisy: Tensor
    spacing: tuple[float, ...]
    gain: Callable[[Tensor], float]


def _case(noisy: Tensor, target: Tensor, variance: float, spacing: tuple[float, ...]) -> Case:
    """Return a case that is scored against `target`, whose own noise has this variance."""
    tissue = target > target.quantile(0.98) / 4
    tissue = F.avg_pool3d(tissue.float(), (3, 3, 1), 1, (1, 1, 0)) > 0.5

    def error(y: Tensor) -> float:
        return (y - target)[tissue].square().mean().item() - variance

    def gain(y: Tensor) -> float:
        return 10 * math.log10(error(noisy) / max(error(y), error(noisy) / 20))

    return Case(noisy, working_spacing(spacing, noisy.shape[2:], None), gain)


def _with_noise(x: Tensor, fraction: float) -> Tensor:
    return td.phantoms.add_noise(x, fraction * x.quantile(0.98).item(), kind="rician", seed=0)


def _repeats(data: Path) -> Iterator[Case]:
    neck = td.io.read(data / "train" / "t2s_neck_9418.nii.gz").image[-2:, ..., :8]
    sets = [(neck, (1, 1, 6))]
    for frames in noise_repeats(data, development=True):
        sets += [(frames[-2:, None], (1, 1, 1)), (frames[:2, None], (1, 1, 4))]
    for (frames, spacing), block in itertools.product(sets, ((1, 1, 1), (2, 2, 1))):
        a, b = F.avg_pool3d(frames, block).split(1)
        b = b * (a.mean() / b.mean())
        variance = (a - b)[b > b.quantile(0.98) / 4].square().mean().item() / 2
        for noisy in (a, _with_noise(a, 0.04)):
            yield _case(noisy, b, variance, spacing)


def _coarse(data: Path, work: Path) -> Iterator[Case]:
    """Yield clean scans, averaged to 2.5 mm, with noise added. Averaging leaves little of a scan's
    own noise, but the added noise must be well above that.

    Otherwise removing real noise would count as harm.
    """
    for source in load_sources(data, work, development=True):
        if source.recoloured or source.group not in ("brain", "body", "3t"):
            continue
        block = [max(round(2.5 / step), 1) for step in source.spacing]
        measured = source.anatomy + source.rest
        truth = F.avg_pool3d(measured[None, None], block).clamp_min(0)[..., :16]
        own = F.avg_pool3d(source.rest[None], block).std()
        for fraction, across in itertools.product((0.002, 0.008, 0.03), (1, 4)):
            if fraction > 2 * own:
                yield _case(_with_noise(truth, fraction), truth, 0.0, (1, 1, across))


def _simulated(data: Path, work: Path, name: str) -> Iterator[Case]:
    for rank, spacing in SPACINGS.items():
        kinds = development_scans(
            load_sources(data, work, development=True), name, rank, sizes.count(24)
        )
        for sample in itertools.chain(*kinds.values()):
            yield Case(sample.noisy, spacing, lambda y, sample=sample: gain_of(y, sample, harm=0))


def _worth(gain: float) -> float:
    """Return the gain with losses weighted as in training, but clipped so no one scan decides."""
    return gain if gain > 0 else (1 + HARM) * max(gain, -2)


class Curve(NamedTuple):
    uncertainty: float
    noise_fraction: float
    gains: list[float]
    """The gain in dB at each of `FACTORS`."""

    def gain(self, slope: float, tolerated: float) -> float:
        factor = math.exp(-slope * max(self.uncertainty - tolerated, 0) / self.noise_fraction)
        return float(np.interp(factor, [0, *FACTORS], [0, *self.gains]))


def _curve(layer: torch.nn.Module, case: Case) -> Curve:
    blind, gains = td.profile_noise(case.noisy, spacing=case.spacing), []
    uncertainty, fraction = blind.uncertainty.item(), blind.noise_fraction.item()
    for factor in FACTORS:
        # With no uncertainty tolerated, this slope gives exactly the factor.
        slope = -math.log(factor) * fraction / uncertainty
        profile = shrunk(blind, torch.tensor([slope, 0.0, 1e-6]))
        gains.append(case.gain(layer(case.noisy, spacing=case.spacing, sigma=profile)))
    return Curve(uncertainty, fraction, gains)


def _row(curves: list[Curve], slope: float, tolerated: float) -> tuple:
    gains = [curve.gain(slope, tolerated) for curve in curves]
    worth = statistics.fmean(map(_worth, gains))
    return slope, tolerated, f"{worth:.3f}", sum(gain < -0.3 for gain in gains)


@torch.no_grad()
def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--work", type=Path, default=Path("results"))
    arguments.add_argument("--preset", choices=["mri", "mri-fast", "ct", "pet"], default="mri")
    options = arguments.parse_args()
    layer, cases = (
        td.pretrained(options.preset),
        list(_simulated(options.data, options.work, options.preset)),
    )
    layer.slices.shrinkage[0] = layer.volumes.shrinkage[0] = 0
    if options.preset.startswith("mri"):
        cases += [*_repeats(options.data), *_coarse(options.data, options.work)]
    curves = [_curve(layer, case) for case in sizes.cases(cases)]
    rows = [_row(curves, *setting) for setting in itertools.product(SLOPES, TOLERATED)]
    header = ["Slope", "Tolerated uncertainty", "By the loss", "Lose 0.3 dB"]
    title = f"Gains in dB on {len(cases)} cases, best first"
    table(title, header, sorted(rows, key=lambda row: -float(row[2])))


if __name__ == "__main__":
    main()
