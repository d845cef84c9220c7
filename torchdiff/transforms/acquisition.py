"""The acquisition grid of a zero-filled or interpolated scan, for data pipelines."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdiff.core.image import Spacing, checked_image, keep, working_spacing
from torchdiff.core.interface import Filter
from torchdiff.core.subclasses import like, own_spacing, plain
from torchdiff.measure.noise.sampling import voxels_of
from torchdiff.solvers.acquired import AcquiredGrid, Planes, Shrunk, find_grid


class AcquisitionGrid(nn.Module):
    """Filter a zero-filled or interpolated scan on the grid on which it was acquired.

    Scanners often store more voxels than they measured. The noise is then correlated over several
    voxels, and a filter removes less of it. This module does what ``torchdiff denoise`` does: it
    finds the acquisition grid, filters there, and returns the result on the stored grid. Any other
    scan is simply filtered. Wrap it in `Diffuse`, `DiffuseDict` or `DiffuseSubject`, before any
    step that crops or resamples. It computes no gradient.

    Args:
        layer: A filter of single images. Without one, the scan itself is returned on its
            acquisition grid, for a network that holds the filter. The transform's inverse then
            takes a prediction back to the stored grid.

    Examples:
        >>> import torch
        >>> import torchdiff as td
        >>> acquired = 100 + torch.randn(1, 1, 32, 32, 24)
        >>> stored = torch.nn.functional.interpolate(acquired, (64, 64, 24), mode="trilinear")
        >>> AcquisitionGrid()(stored).shape[2:]
        torch.Size([32, 32, 24])
        >>> AcquisitionGrid(td.pretrained("mri-fast"))(stored).shape[2:]
        torch.Size([64, 64, 24])
    """

    def __init__(self, layer: nn.Module | None = None) -> None:
        super().__init__()
        if isinstance(layer, Filter) and (layer.traits.upsamples or layer.traits.takes_pair):
            raise ValueError(f"{type(layer).__name__} is no filter of single images: give one.")
        self.layer = layer

    @torch.no_grad()
    def forward(self, x: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None) -> Tensor:
        """Filter each sample of a batch on the acquisition grid found in its first channel."""
        own = self.layer.call_defaults.spacing if isinstance(self.layer, Filter) else None
        given = next((s for s in (own, spacing, own_spacing(x)) if s is not None), 1.0)
        image = checked_image(x, mask=mask)
        rows = np.broadcast_to(np.asarray(given, float), (len(x), x.ndim - 2))
        masks = [None] * len(x) if image.mask is None else image.mask.expand_as(x).split(1)
        results = [
            self._sample(sample, row.tolist(), inside)
            for sample, row, inside in zip(image.values.split(1), rows, masks, strict=True)
        ]
        if len({result.shape for result in results}) > 1:
            raise ValueError("the samples were acquired on different grids: pass them one by one.")
        return like(torch.cat(results).to(image.dtype), x)

    def reduce(self, acquired: Tensor, size: Sequence[int]) -> Tensor:
        """Interpolate an image on the acquisition grid back to the stored grid of this size."""
        return AcquiredGrid(size, acquired.shape[2:]).interpolated(plain(acquired))

    def _sample(self, x: Tensor, spacing: list[float], mask: Tensor | None) -> Tensor:
        planes = Planes.of(x.cpu(), None if mask is None else mask.cpu())
        voxels = voxels_of(checked_image(planes.values, mask=None if mask is None else mask.cpu()))
        grid = find_grid(voxels, spacing, None)
        if grid is None:
            return x if self.layer is None else _not_negative(self._filtered(x, spacing, mask), x)
        small = Shrunk(grid, functools.partial(list, [planes]))
        if self.layer is None:
            return keep(small.mask, small.image, grid.means(planes.values)).to(x.device)
        steps = (np.multiply(spacing, grid.stored) / grid.sizes).tolist()
        result = self._filtered(small.image.to(x.device), steps, small.mask.to(x.device))
        return _not_negative(small.interpolator(result.cpu())(planes).to(x.device), x)

    def _filtered(self, x: Tensor, spacing: list[float], mask: Tensor | None) -> Any:
        assert self.layer is not None
        return self.layer(x, spacing=working_spacing(spacing, x.shape[2:], None), mask=mask)


def _not_negative(result: Tensor, x: Tensor) -> Tensor:
    """The result clamped at 0 where x has no negative value, since a filter may undershoot."""
    is_signed = (x < 0).any(tuple(range(2, x.ndim)), keepdim=True)
    return result.where(is_signed, result.clamp_min(0))
