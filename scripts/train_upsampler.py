"""Train `LearnedUpsampling` on thick slices that are made from the presets' anatomy.

It runs on one thread, resumes from its checkpoint, and writes the shipped weights.
"""

import math
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from common import parser
from presets import loop
from presets.example import Dice
from presets.sources import Source, load_sources
from scipy import ndimage
from torch import Tensor

from torchdiff.schemes.thin_slices import Slicing, Window, run
from torchdiff.schemes.thin_slices.equations import SHAPES, Weights
from torchdiff.schemes.thin_slices.layer import PRESET
from torchdiff.schemes.thin_slices.slicing import reduced

STEPS, BATCH, RATE = 20000, 4, 0.003
GROUPS = {"brain": 0.3, "colin": 0.2, "body": 0.18, "ct": 0.28, "organ": 0.025, "object": 0.015}
PLANE, SLICES = 28, 8
FLOOR = 1e-4
"""Errors below this, for a peak of 1, count for little."""


class Case(NamedTuple):
    """A training case, whose slices are thick along the first axis."""

    thick: Tensor
    thin: Tensor
    window: Window


class Cutter(Dice):
    def __init__(self, sources: Sequence[Source], seed: int) -> None:
        super().__init__(seed)
        self._groups = {name: [s for s in sources if s.group == name] for name in GROUPS}
        self._groups = {name: members for name, members in self._groups.items() if members}

    def case(self, plane: int = PLANE) -> Case:
        ratio = self.between(2, 6.2) if self.chance(0.9) else self.between(1.1, 2)
        thin = self._anatomy(
            (round(SLICES * (round(ratio) if self.chance(0.6) else ratio)), plane, plane)
        )
        if self.chance(0.04):  # a 2-D image
            thin = thin[..., :1]
        count = max(min(round(thin.shape[2] / ratio), SLICES), 2)
        thickness = 1.0 if self.chance(0.55) else self.between(0.65, 1.55)
        profile = "gaussian" if self.chance(0.3) else "box"
        slicing = Slicing(count, thin.shape[2], count / thin.shape[2], 0.0, thickness, profile)
        slicings = [slicing, *[Slicing(n, n, 1.0) for n in thin.shape[3:]]]
        if self.chance(0.3):
            thin = thin + self.between(0.003, 0.06) * torch.randn_like(thin)
        if self.chance(0.01):  # noise alone, in which there is nothing to find
            thin = 0.05 * torch.randn_like(thin)
        limits = (thin.min().clamp_max(0), thin.max() + 1)  # a crop's range is not the scan's
        return Case(reduced(thin, slicings), thin, Window(slicings, limits))

    def _anatomy(self, shape: Sequence[int]) -> Tensor:
        odds = np.array([GROUPS[name] for name in self._groups])
        members = self._groups[self.random.choice(list(self._groups), p=odds / odds.sum())]
        if self.chance(0.45):
            members = [source for source in members if not source.recoloured]
        source = members[self.random.integers(len(members))]
        for _ in range(4):  # mostly, the thin slices lie along an axis that was sampled finely
            order = self.random.permutation(3).tolist()
            if source.anatomy.shape[order[0]] >= shape[0] and self.chance(
                min(source.spacing) / source.spacing[order[0]]
            ):
                break
        zoom = 1 if self.chance(0.4) else self.between(0.7, 4 if source.group == "ct" else 2.2)
        steps = [
            max(zoom * min(source.spacing) / source.spacing[axis], min(zoom, 1)) for axis in order
        ]
        whole = source.anatomy.permute(order)
        sizes = [
            max(min(n, int(size / step)), 4)
            for n, size, step in zip(shape, whole.shape, steps, strict=True)
        ]
        sides = [
            min(round(n * step), size)
            for n, size, step in zip(sizes, whole.shape, steps, strict=True)
        ]
        for _ in range(6):
            corner = self.random.integers(np.array(whole.shape) - sides + 1)
            region = tuple(slice(c, c + n) for c, n in zip(corner, sides, strict=True))
            if whole[region][::3, ::3, ::3].std() > self.random.uniform(0.02, 0.15):
                break
        crop = whole[region]
        if source.rest is not None:
            crop = crop + source.rest.permute(order)[region] * self.random.choice([0.3, 1, 1])
        if zoom != 1:  # means over larger voxels, and then linear interpolation
            box = [max(int(step), 1) for step in steps]
            crop = F.interpolate(F.avg_pool3d(crop[None, None], box), sizes, mode="trilinear")[0, 0]
        crop = crop.flip([axis for axis in range(3) if self.chance(0.5)])
        return self._with_lesions(crop.contiguous())[None, None]

    def _with_lesions(self, crop: Tensor) -> Tensor:
        places = torch.stack(torch.meshgrid(*map(torch.arange, crop.shape), indexing="ij"), -1)
        for _ in range(self.random.integers(1, 4) * self.chance(0.12)):
            distance = (places - torch.rand(3) * torch.tensor(crop.shape)).norm(dim=-1)
            crop = crop + self.random.uniform(-0.3, 0.4) * (self.between(1.2, 4) - distance).clamp(
                0, 1
            )
        return crop


def initial_weights() -> dict[str, Tensor]:
    spread = {name: math.sqrt(1.5 / shape[2]) for name, shape in SHAPES.items()}
    spread |= {"gains": 0.0, "fluxes": 0.005, "middle": spread["middle"] / 2}
    return {name: spread[name] * torch.randn(shape) for name, shape in SHAPES.items()}


def error(case: Case, weights: dict[str, Tensor]) -> Tensor:
    result = run.upsampled(case.thick, None, case.window, Weights(**weights), 1.0)
    return (result - case.thin).square().mean()


def cubic_error(case: Case) -> float:
    zoom = np.divide(case.thin.shape[2:], case.thick.shape[2:])
    cubic = ndimage.zoom(case.thick[0, 0], zoom, order=3, mode="nearest", grid_mode=True)
    return float(np.square(cubic - case.thin[0, 0].numpy()).mean())


def main() -> None:
    arguments = parser(__doc__)
    loop.add_options(arguments)
    arguments.add_argument("--output", type=Path, default=PRESET)
    options = arguments.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    held_out = Cutter(load_sources(options.data, options.work, development=True), seed=0)
    cases = [held_out.case(48) for _ in range(options.checks)]
    checks = [(case, cubic_error(case)) for case in cases]
    sources = load_sources(options.data, options.work)
    torch.manual_seed(options.seed)
    weights = {name: weight.requires_grad_() for name, weight in initial_weights().items()}

    def losses(seed: int) -> Callable[[], Tensor]:
        cutter = Cutter(sources, seed)
        return lambda: (
            sum((error(cutter.case(), weights) + FLOOR).log() for _ in range(BATCH)) / BATCH
        )

    def check(averages: dict[str, Tensor]) -> dict[str, float]:
        leads = [
            10 * math.log10(cubic / error(case, averages)) for case, cubic in checks if cubic > 1e-7
        ]
        return {"dB over cubic": statistics.fmean(leads)}

    loop.train(loop.Task(weights, losses, check, RATE, STEPS), "upsampler", options)
    final = torch.load(options.work / "upsampler.pt")["weights"]
    np.savez(options.output, **{name: weight.numpy() for name, weight in final.items()})


if __name__ == "__main__":
    main()
