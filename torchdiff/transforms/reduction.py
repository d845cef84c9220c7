"""The way back from an upsampling layer."""

from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor, nn


def reduced(layer: nn.Module, fine: Tensor, sizes: Sequence[int], *, as_labels: bool) -> Tensor:
    """By the layer's slice profile if it has one, or else by the mean. Labels are not mixed."""
    if as_labels or not fine.is_floating_point():
        return F.interpolate(fine.double(), sizes, mode="nearest-exact").to(fine.dtype)
    own = getattr(layer, "reduce", None)
    return F.interpolate(fine, sizes, mode="area") if own is None else own(fine, sizes)
