"""The inverse of a layer that changes the grid."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchdiff.core.interface import Filter
from torchdiff.transforms.acquisition import AcquisitionGrid


def changes_grid(layer: nn.Module) -> bool:
    if isinstance(layer, AcquisitionGrid):
        return layer.layer is None
    return isinstance(layer, Filter) and layer.traits.upsamples


def reduced(layer: nn.Module, fine: Tensor, sizes: Sequence[int], *, as_labels: bool) -> Tensor:
    """`fine` downsampled to `sizes`, by the layer's slice profile or else by averaging.

    Labels and integer images take the nearest voxel instead.
    """
    if as_labels or not fine.is_floating_point():
        for dim, size in enumerate(sizes, 2):
            middles = (2 * torch.arange(size, device=fine.device) + 1) * fine.shape[dim]
            fine = fine.index_select(dim, middles // (2 * size))
        return fine
    own = getattr(layer, "reduce", None)
    return F.interpolate(fine, sizes, mode="area") if own is None else own(fine, sizes)
