"""The development set: simulated scans of anatomy that no new weight learns from."""

import math
import statistics
from collections.abc import Sequence

from presets import samples
from presets.scanner import Scanner
from presets.sources import Source
from torch import Tensor, nn

SHAPES = {3: (40, 40, 32), 2: (80, 80, 6)}


def development_scans(
    sources: Sequence[Source], name: str, rank: int, count: int
) -> dict[str, list]:
    """Return the development scans of a preset, by kind. They are the same on every call."""
    scanner, shape, slices = Scanner(sources, seed=0), SHAPES[rank], rank == 2
    if name == "pet":
        kinds = {"PET": [scanner.emission(shape) for _ in range(count)]}
    else:
        kinds = {
            "varied": [scanner.scan(shape, ct=name == "ct", slices=slices) for _ in range(count)]
        }
    if name.startswith("mri"):
        thickness = 5 if slices else 1
        kinds["plain"] = [scanner.plain_scan(shape, thickness) for _ in range(count // 2 + 1)]
    return {kind: [samples.sample_of(one, rank) for one in each] for kind, each in kinds.items()}


def gain_of(result: Tensor, sample: samples.Sample, harm: float = samples.HARM) -> float:
    """Return the result's gain in decibels, by the training loss."""
    return -10 / math.log(10) * samples.loss(result, sample, harm=harm).item()


def gains(layer: nn.Module, scans: dict[str, list], rank: int) -> dict[str, float]:
    """The mean gain on each kind of scan."""
    spacing = samples.SPACINGS[rank]
    return {
        kind: statistics.fmean(gain_of(layer(one.noisy, spacing=spacing), one) for one in each)
        for kind, each in scans.items()
    }
