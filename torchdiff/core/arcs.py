"""The image as a graph, whose edges, called arcs, join each voxel to its neighbours."""

import itertools
import math
from typing import NamedTuple

from torchdiff.core.runtime import cached
from torchdiff.messages import Argument, ArgumentError


class Arc(NamedTuple):
    """The link from a voxel to one neighbour, at distance h.

    Only one of two opposite directions is listed: the one whose first non-zero offset is +1.
    """

    offset: tuple[int, ...]
    weight: float
    """The factor on the flux, 1 / h^2."""
    length: float
    """The distance h, by which a difference is divided before it is compared with the threshold."""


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
