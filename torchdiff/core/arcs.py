"""The image as a network: the arcs that join a voxel to its neighbours."""

import itertools
import math
from typing import NamedTuple

from torchdiff.core.runtime import cached
from torchdiff.messages import Argument, ArgumentError


class Arc(NamedTuple):
    """One of a pair of opposite directions. Its offset's first non-zero entry is +1."""

    offset: tuple[int, ...]
    weight: float
    """What the flux is multiplied by: 1 / h^2."""
    length: float
    """What the difference is divided by before it meets the threshold: h."""


@cached
def neighbourhood(lengths: tuple[float, ...], connectivity: int) -> tuple[Arc, ...]:
    """The arcs that step along at most `connectivity` axes."""
    if connectivity > len(lengths):
        raise ArgumentError(
            "{} needs as many spatial axes, and the image has {}: use 1 for faces, up to {} for "
            "all neighbours.",
            Argument("connectivity", connectivity),
            len(lengths),
            len(lengths),
        )
    arcs = []
    for offset in itertools.product(*[(0, 1, -1)] * len(lengths)):
        moves = [(step, h) for step, h in zip(offset, lengths, strict=True) if step]
        squared = sum([h * h for _, h in moves])
        if 0 < len(moves) <= connectivity and moves[0][0] == 1 and squared < math.inf:
            arcs.append(Arc(offset, 1 / squared, math.sqrt(squared)))
    return tuple(arcs)


def total_weight(arcs: tuple[Arc, ...]) -> float:
    """The sum of 1 / h^2 over a voxel's neighbours, whose inverse is the largest stable step."""
    return 2.0 * sum([arc.weight for arc in arcs])
