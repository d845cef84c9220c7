"""How far the presets must hold back on real scans, whose anatomy is finer than any truth of theirs.

The repeats among the training scans are scored as they are, at half their resolution, and with noise
added to the first; so are coarse, clean scans of the development anatomy. The best row of the table
gives a factor on `CORRECTIONS` in `train_presets.py`. Its doubts add to `FAST_DOUBTS` there, or for
mri replace `DOUBTS` in `schemes/filter_bank/run.py`. mri-fast takes half of what this table would
have, as more loses on the simulated development set.
"""

import functools
import itertools
import math
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import torch
import torch.nn.functional as F
from common import parser, table
from presets.samples import HARM
from presets.sources import load_sources
from torch import Tensor

import torchdiff as td
from torchdiff.core.image import working_spacing
from torchdiff.measure.noise.profile import scaled
from torchdiff.schemes.filter_bank import run

REPEATS = ["grase_brain_prisma_pasl", "epi_phantom_3t_sms2", "t2s_neck_9418", "t2s_neck_9669"]
CORRECTIONS, DOUBTS = (1.1, 1.05, 1.0, 0.95, 0.9), (0, 2, 4, 6, 8)

preset = functools.cache(td.pretrained)


class Case(NamedTuple):
    noisy: Tensor
    spacing: tuple[float, ...]
    gain: Callable[[Tensor], float]


def _case(noisy: Tensor, target: Tensor, variance: float, spacing: tuple[float, ...]) -> Case:
    """`variance` is that of the target's own noise."""
    tissue = target > target.quantile(0.98) / 4
    tissue = F.avg_pool3d(tissue.float(), (3, 3, 1), 1, (1, 1, 0)) > 0.5

    def error(y: Tensor) -> float:
        return (y - target)[tissue].square().mean().item() - variance

    def gain(y: Tensor) -> float:
        return 10 * math.log10(error(noisy) / max(error(y), error(noisy) / 20))

    return Case(noisy, working_spacing(spacing, noisy.shape[2:], None), gain)


def _with_noise(x: Tensor, share: float) -> Tensor:
    return td.phantoms.add_noise(x, share * x.quantile(0.98).item(), kind="rician", seed=0)


def _repeats(data: Path) -> Iterator[Case]:
    for name, block in itertools.product(REPEATS, ((1, 1, 1), (2, 2, 1))):
        scan = td.io.read(data / "train" / f"{name}.nii.gz")
        frames = F.avg_pool3d(scan.image[-3 if "grase" in name else -2 :], block)[..., :12]
        a, b = frames[:1], frames[-1:] * (frames[0].mean() / frames[-1].mean())
        variance = (a - b)[b > b.quantile(0.98) / 4].square().mean().item() / 2
        spacing = tuple(step * n for step, n in zip(scan.spacing, block, strict=True))
        for noisy in (a, _with_noise(a, 0.04), _with_noise(a, 0.12)):
            yield _case(noisy, b, variance, spacing)


def _coarse(data: Path, work: Path) -> Iterator[Case]:
    """Averaging so many voxels leaves little of a scan's own noise."""
    for source in load_sources(data, work, development=True):
        if source.group == "ct" or source.recoloured or source.rest is None:
            continue
        block = [max(round(2.5 / step), 1) for step in source.spacing]
        truth = F.avg_pool3d((source.anatomy + source.rest)[None, None], block).clamp_min(0)
        for share, across in itertools.product((0.002, 0.008, 0.03, 0.1), (1, 4)):
            yield _case(_with_noise(truth, share), truth, 0.0, (1, 1, across))


def _worth(gain: float) -> float:
    """As in training, but bounded: one tiny scan that is misread would otherwise decide."""
    return gain if gain > 0 else (1 + HARM) * max(gain, -1)


def _of_mri(x: Tensor, spacing: tuple[float, ...], profile: td.NoiseProfile) -> list[Tensor]:
    with mock.patch.object(run, "LEAST_SHARE", 1e-30):  # the layer then gives its whole change
        change = preset("mri")(x, spacing=spacing, sigma=profile) - x
    shares = [profile.share * (-doubts * profile.doubt).exp() for doubts in DOUBTS]
    return [x + (share / run.LEAST_SHARE).clamp_max(1) * change for share in shares]


def _of_fast(x: Tensor, spacing: tuple[float, ...], profile: td.NoiseProfile) -> list[Tensor]:
    """Its doubts come on top of those that it ships with, and spare a scan with the usual doubt."""
    doubt = profile.doubt.item()
    factors = [math.exp(-2 * n * (doubt - 0.08 - 0.05 * math.log(doubt / 0.08))) for n in DOUBTS]
    return [preset("mri-fast")(x, spacing=spacing, sigma=scaled(profile, f)) for f in factors]


def _ranking(cases: list[Case], filtered: Callable[..., list[Tensor]]) -> list[tuple]:
    gains = {setting: [] for setting in itertools.product(CORRECTIONS, DOUBTS)}
    for x, spacing, gain in cases:
        blind = td.profile_noise(x, spacing=spacing)
        for correction in CORRECTIONS:
            results = filtered(x, spacing, scaled(blind, correction))
            for doubts, result in zip(DOUBTS, results, strict=True):
                gains[correction, doubts].append(gain(result))
    rows = [
        (*setting, statistics.fmean(map(_worth, found)), sum(gain < -0.3 for gain in found))
        for setting, found in gains.items()
    ]
    return [(*row[:2], f"{row[2]:.3f}", row[3]) for row in sorted(rows, key=lambda row: -row[2])]


@torch.no_grad()
def main() -> None:
    arguments, ways = parser(__doc__), {"mri": _of_mri, "mri-fast": _of_fast}
    arguments.add_argument("--work", type=Path, default=Path("results"))
    arguments.add_argument("--preset", choices=ways, default="mri")
    options = arguments.parse_args()
    cases = [*_repeats(options.data), *_coarse(options.data, options.work)]
    for model in ("slices", "volumes"):
        own = [case for case in cases if (math.inf in case.spacing) == (model == "slices")]
        header = ["Correction", "Doubts", "By the loss", "Lose 0.3 dB"]
        title = f"Gains in dB on {len(own)} cases for {model}, best first"
        table(title, header, _ranking(own, ways[options.preset]))


if __name__ == "__main__":
    main()
