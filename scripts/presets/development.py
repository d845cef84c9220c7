"""The development set: simulated scans of anatomy that no new weight learns from."""

import math
import statistics
from collections.abc import Sequence

from presets import samples
from presets.scanner import Scanner
from presets.sources import Source
from torch import nn

SHAPES = {3: (40, 40, 32), 2: (80, 80, 6)}


def development_scans(sources: Sequence[Source], rank: int, ct: bool) -> dict[str, list]:
    """By kind, and the same each time."""
    scanner, shape, slices = Scanner(sources, seed=0), SHAPES[rank], rank == 2
    kinds = {"varied": [scanner.scan(shape, ct=ct, slices=slices) for _ in range(40)]}
    if not ct:
        kinds["plain"] = [scanner.plain_scan(shape, 5 if slices else 1) for _ in range(16)]
        kinds["PET"] = [scanner.emission(shape) for _ in range(8)]
    return {kind: [samples.sample_of(one, rank) for one in each] for kind, each in kinds.items()}


def gains(layer: nn.Module, scans: dict[str, list], rank: int) -> dict[str, float]:
    """Each kind's mean in decibels, by the measure that training uses."""

    def gain(sample: samples.Sample) -> float:
        result = layer(sample.noisy, spacing=samples.SPACINGS[rank])
        return -10 / math.log(10) * samples.loss(result, sample).item()

    return {kind: statistics.fmean(map(gain, each)) for kind, each in scans.items()}
