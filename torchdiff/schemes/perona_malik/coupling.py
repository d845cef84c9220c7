"""Noticing that many coupled channels have stopped the flow."""

import math
import warnings

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.edge_stop import conductance, squared_ratio
from torchdiff.core.image import Image, keep
from torchdiff.core.stencil import cut, difference
from torchdiff.solvers.explicit.equations import Network, Step

_ARCS = 256  # the number of arcs sampled from each image
_STALLED = 0.1  # a change below this fraction of an uncoupled step's counts as stalled
_LEAST_FLOW = 0.01  # the mean conductance below which a channel would not flow by itself either


@torch.no_grad()
def warn_if_stalled(
    image: Image, edges: Image, result: Tensor, scale: Scalar, step: Step, network: Network
) -> None:
    """Warn if the result is nearly the image, although uncoupled channels would have moved."""
    arc = min(network.arcs, key=lambda arc: arc.length)
    sizes = image.values.shape[2:]
    stride = math.ceil((math.prod(sizes) / _ARCS) ** (1 / len(sizes)))

    def ends(x: Tensor) -> list[Tensor]:
        views = difference(arc.offset).views(x.expand(-1, -1, *sizes))
        return [cut(view, [slice(None, None, stride)] * len(sizes)) for view in views]

    def rise(part: Image) -> Tensor:
        is_open = None if part.mask is None else torch.logical_and(*ends(part.mask))
        return keep(is_open, torch.sub(*ends(part.values))).abs().nan_to_num(0.0, 0.0)

    threshold = scale * step.factor * arc.length
    if isinstance(threshold, Tensor) and threshold.ndim:
        threshold = torch.minimum(*ends(threshold))
    seen = rise(edges)
    g = conductance(network.edge_stop, squared_ratio(seen, threshold), network.alpha)
    alone = (g * seen).sum() / seen.sum()
    moved = (ends(result)[0] - ends(image.values)[0]).abs().nan_to_num(0.0, 0.0).sum()
    if alone > _LEAST_FLOW and moved < _STALLED * step.time_step * alone * rise(image).sum():
        channels = seen.shape[1]
        warnings.warn(
            f"next to nothing was filtered, since the differences of {channels} coupled channels "
            f"add up to edges: use coupled=False, or a kappa {math.sqrt(channels):.2g} times as "
            "large.",
            stacklevel=2,
        )
