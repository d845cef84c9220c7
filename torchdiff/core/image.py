"""Checking every scheme's input: its shape, precision, spacing and mask."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.hints import per_sample_advice
from torchdiff.core.piecewise import piecewise
from torchdiff.core.runtime import concrete, constant
from torchdiff.core.stencil import difference, unit
from torchdiff.core.subclasses import as_tensor, plain

Spacing = float | Sequence[float] | Sequence[Sequence[float]] | Tensor | None

_ANY_SHAPE = "give it the image's size, or 1, along each axis"
_DARK_ROWS = 8  # padding has the lowest value that at least this many rows contain
THICK_RATIO = 2.995
"""The ratio of slice spacing to pixel size from which slices count as thick.

Gerig advises 3; the margin allows for rounding in headers.
"""


class Image(NamedTuple):
    """A checked input."""

    values: Tensor
    """Float32 or float64, shaped (N, C, *spatial)."""
    lengths: tuple[float, ...]
    """Spacing in units of the finest; infinite along an axis that carries no flux."""
    mask: Tensor | None
    """Boolean, with as many axes as `values`."""
    dtype: torch.dtype
    """The type of the result."""

    @property
    def axes(self) -> tuple[int, ...]:
        """The spatial axes, counted from 0, along which intensity can move."""
        return tuple(axis for axis, length in enumerate(self.lengths) if length < math.inf)

    def with_values(self, values: Tensor) -> "Image":
        return Image(values, self.lengths, self.mask, self.dtype)

    def along(self, axes: Sequence[int]) -> "Image":
        """The same image, with flux along these axes alone."""
        lengths = [length if axis in axes else math.inf for axis, length in enumerate(self.lengths)]
        return Image(self.values, tuple(lengths), self.mask, self.dtype)

    def valid(self) -> Tensor | None:
        """A mask of the voxels that are finite and inside `mask`, or None if all are known to
        be."""
        values = self.values.detach()
        if self.mask is None and concrete(values) and math.isfinite(values.sum()):
            return None
        finite = values.abs() < math.inf
        return finite if self.mask is None else finite & self.mask

    def tissue(self, least: Scalar | None = None) -> Tensor:
        """A mask of the valid voxels that are not padding: flat regions of 0 or of the minimum."""
        valid, values = self.valid(), self.values.detach()
        if least is None:
            least = keep(valid, values, math.inf).amin(tuple(range(2, values.ndim)), keepdim=True)
        return piecewise(self._outside_padding, values, valid, least, halo=1)

    def without_padding(self) -> Tensor:
        """The mask of `tissue`, robust to a few voxels that are darker than the padding."""
        rows = keep(self.valid(), self.values.detach(), math.inf).amin(-1)
        rows = F.pad(rows.unsqueeze(2).flatten(2), [0, _DARK_ROWS], value=math.inf)
        darkest = rows.topk(_DARK_ROWS, largest=False).values
        first, last = darkest.select(2, 0), darkest.select(2, -1)
        least = last.where(last < math.inf, first)
        return self.tissue(trailing(least, self.values))

    def _outside_padding(self, values: Tensor, valid: Tensor | None, least: Scalar) -> Tensor:
        if concrete(values) and values.numel():
            outside = torch.from_numpy(~_padding(values, least, self.axes))
            return outside if valid is None else valid & outside
        padding = (values == 0) | (values == least)
        # A morphological opening with side 2, so that isolated zeros in integer data count as
        # tissue.
        for axis in self.axes:
            padding = difference(unit(axis, len(self.lengths))).covered(padding)
        for axis in self.axes:
            end = torch.zeros_like(padding.narrow(axis + 2, 0, 1))
            padding = torch.cat([padding, end], axis + 2) | torch.cat([end, padding], axis + 2)
        return padding.logical_not() if valid is None else valid & padding.logical_not()


def _padding(values: Tensor, least: Scalar, axes: Sequence[int]) -> np.ndarray:
    """Return the mask of flat padding, by a binary opening in NumPy, which is faster at
    booleans."""
    array = values.numpy()
    padding = (array == 0) | (array == torch.as_tensor(least, dtype=values.dtype).numpy(force=True))
    # Shifting the flat array is fast however short its rows. The last plane stops any wrapping.
    padding = np.ascontiguousarray(padding)
    flat, steps = padding.reshape(-1), [math.prod(padding.shape[axis + 3 :]) for axis in axes]
    for axis, step in zip(axes, steps, strict=True):
        flat[:-step] &= flat[step:]
        padding.swapaxes(0, axis + 2)[-1] = False
    for step in steps if padding.any() else ():
        flat[step:] |= flat[:-step]
    return padding


def checked_image(x: Tensor, spacing: Spacing = None, mask: Tensor | None = None) -> Image:
    if not isinstance(x, Tensor):
        raise TypeError(
            f"the image is a {type(x).__name__}, not a tensor: "
            "pass torch.as_tensor(image)[None, None]."
        )
    x = plain(x)
    shape = tuple(x.shape)
    if not 3 <= len(shape) <= 5:
        raise ValueError(
            f"the image has shape {shape}, but (N, C, *spatial) with 1 to 3 spatial axes is "
            "needed: for a single slice or volume pass image[None, None]."
        )
    if 0 in shape[1:]:
        raise ValueError(f"the image has shape {shape}: only the batch axis may be empty.")
    if x.is_complex():
        raise TypeError(
            "the image is complex: filter its magnitude, or its real and imaginary parts as "
            "two channels."
        )
    values = x if x.dtype in (torch.float32, torch.float64) else x.float()
    if mask is not None:
        mask = aligned("mask", mask, values)
        mask = mask if mask.dtype == torch.bool else mask.abs() > 0
    dtype = x.dtype if x.is_floating_point() else torch.float32
    return Image(values, arc_lengths(spacing, shape[2:]), mask, dtype)


admit = checked_image  # the name in the manuals of earlier releases


def arc_lengths(spacing: Any, shape: Sequence[int]) -> tuple[float, ...]:
    if spacing is None:
        return tuple(1.0 if size > 1 else math.inf for size in shape)
    if hasattr(spacing, "tolist"):
        spacing = spacing.tolist()
    steps = [spacing] * len(shape) if isinstance(spacing, int | float) else list(spacing)
    is_nested = any(isinstance(step, list | tuple) for step in steps)
    if is_nested or len(steps) != len(shape) or not all(step > 0 for step in steps):
        raise ValueError(
            f"spacing={spacing} does not suit {len(shape)} spatial axes: "
            "give one positive number per axis."
        )
    steps = [float(step) if size > 1 else math.inf for step, size in zip(steps, shape, strict=True)]
    finest = min(steps)
    return tuple(step / finest if step < math.inf else step for step in steps)


def working_spacing(
    spacing: Sequence[float],
    shape: Sequence[int],
    dimensions: int | None,
    thick_ratio: float = THICK_RATIO,
) -> tuple[float, ...]:
    """The spacing, made infinite across slices that are to be filtered one by one.

    By default those are the slices that are at least `thick_ratio` times as thick as a pixel is
    wide.
    """
    steps = list(spacing)
    if len(steps) == 3 and 1 not in shape:
        across = max(range(3), key=lambda axis: (round(steps[axis], 3), axis))
        thick = steps[across] >= thick_ratio * sorted(steps)[1]
        if dimensions == 2 or (dimensions is None and thick):
            steps[across] = math.inf
    return tuple(steps)


def aligned(name: str, value: Any, x: Tensor) -> Tensor:
    """`value` on x's device and with x's number of axes, provided that it broadcasts to x."""
    value = as_tensor(plain(value), device=x.device)
    advice = per_sample_advice(name, value, x)
    shape = (1,) * (x.ndim - value.ndim) + tuple(value.shape)
    if len(shape) > x.ndim or any(a != 1 and a != b for a, b in zip(shape, x.shape, strict=True)):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not broadcast to the image's "
            f"{tuple(x.shape)}: {advice or _ANY_SHAPE}."
        )
    if advice:
        warnings.warn(
            f"{name} has shape {tuple(value.shape)}, and is spread along the last axis: {advice}.",
            stacklevel=2,
        )
    return value.reshape(shape)


def per_channel(name: str, value: Any, x: Tensor) -> Tensor:
    """`value` made to broadcast to x, in x's dtype. An (N, C) table gives one value an image."""
    if isinstance(value, int | float) and not x.is_cpu:
        value = constant(value, x)
    value = as_tensor(value, dtype=x.dtype, device=x.device)
    if value.ndim == 2 and all(a in (1, b) for a, b in zip(value.shape, x.shape[:2], strict=True)):
        value = value.reshape(*value.shape, *(1,) * (x.ndim - 2))
    return aligned(name, value, x)


def keep(valid: Tensor | None, inside: Tensor, outside: Scalar = 0.0) -> Tensor:
    """`inside` on the valid voxels and `outside` elsewhere."""
    return inside if valid is None else torch.where(valid, inside, outside)


def root(square: Tensor) -> Tensor:
    """The square root, with a gradient of 0 at 0."""
    positive = square > 0
    return torch.where(positive, torch.where(positive, square, 1.0).sqrt(), 0.0)


def scalar(value: Scalar, like: Tensor) -> Scalar:
    return value.to(like) if isinstance(value, Tensor) else value


def mean_of(x: Tensor, valid: Tensor | None) -> Tensor:
    """The mean of each channel's valid voxels, as a constant shaped to broadcast to x."""
    axes = tuple(range(2, x.ndim))
    count = math.prod(x.shape[2:]) if valid is None else valid.sum(axes, keepdim=True).clamp_min(1)
    return keep(valid, x.detach()).sum(axes, keepdim=True) / count


def is_map(scale: Scalar) -> bool:
    """Whether a threshold varies from voxel to voxel."""
    return isinstance(scale, Tensor) and any(size != 1 for size in scale.shape[2:])


def trailing(per_image: Tensor, values: Tensor) -> Tensor:
    """`per_image` with singleton axes appended, so that it broadcasts against `values`."""
    return per_image.reshape(*per_image.shape, *(1,) * (values.ndim - per_image.ndim))
