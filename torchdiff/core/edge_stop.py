"""Edge-stopping functions, written once for tensors and for the kernels' vectors.

Each takes r = (difference / threshold)^2 and may use arithmetic and the methods that both types
have: `exp`, `sqrt`, `pow`, `abs`, `clamp_min` and `clamp_max`.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchdiff.core.checks import Scalar, check_choice

EdgeStopLike = str | Callable[[Tensor], Tensor]

LARGEST_RATIO = 1e6
"""The cap on difference / threshold, beyond which gradients would overflow."""

SMALLEST_THRESHOLD = 1e-18
"""Replaces a threshold of 0, so that its inverse square still fits in a float32."""


class EdgeStop(NamedTuple):
    conductance: Callable[[Tensor, float], Tensor]
    """Returns the conductance g from r and alpha."""
    slope: Callable[[Tensor, Tensor, float], Tensor]
    """Returns dg/dr from r, g and alpha, for the fused backward pass."""
    peak: float
    """The ratio of difference to threshold at which the flux is largest (at alpha = 1)."""


def _exponential(r: Tensor, alpha: float) -> Tensor:
    return (-r).exp()


def _exponential_slope(r: Tensor, g: Tensor, alpha: float) -> Tensor:
    return -g


def _rational(r: Tensor, alpha: float) -> Tensor:
    if alpha != 1:
        r = r.clamp_min(1e-30).pow((1 + alpha) / 2).clamp_max(1e30)
    return 1 / (1 + r)


def _rational_slope(r: Tensor, g: Tensor, alpha: float) -> Tensor:
    if alpha != 1:
        return g * (g - 1) / r.clamp_min(1e-30) * ((1 + alpha) / 2)
    return -g * g


def _tukey(r: Tensor, alpha: float) -> Tensor:
    inside = (1 - r).clamp_min(0.0)
    return inside * inside


def _tukey_slope(r: Tensor, g: Tensor, alpha: float) -> Tensor:
    return (1 - r).clamp_min(0.0) * -2


EDGE_STOPS = {
    "exponential": EdgeStop(_exponential, _exponential_slope, 2**-0.5),
    "rational": EdgeStop(_rational, _rational_slope, 1.0),
    "tukey": EdgeStop(_tukey, _tukey_slope, 5**-0.5),
}


def check_edge_stop(edge_stop: EdgeStopLike) -> None:
    if not callable(edge_stop):
        check_choice("edge_stop", edge_stop, EDGE_STOPS)


def conductance(edge_stop: EdgeStopLike, r: Tensor, alpha: float = 1.0) -> Tensor:
    if isinstance(edge_stop, str):
        return EDGE_STOPS[edge_stop].conductance(r, alpha)
    # A user's function takes the ratio itself, and the root has no derivative at 0.
    return edge_stop(r.clamp_min(1e-30).sqrt())


def squared_ratio(gradient: Tensor, threshold: Scalar) -> Tensor:
    """r = (gradient / threshold)^2, clamped so that it and its derivatives stay finite."""
    inverse: Scalar
    if isinstance(threshold, Tensor):
        inverse = threshold.clamp_min(SMALLEST_THRESHOLD).reciprocal()
    else:
        inverse = 1 / max(threshold, SMALLEST_THRESHOLD)
    ratio = (gradient * inverse).clamp(-LARGEST_RATIO, LARGEST_RATIO)
    return ratio * ratio
