"""Warnings about shapes that are valid, but are seldom what was meant."""

import warnings
from typing import Any

from torch import Tensor

from torchdiff.core.runtime import tracing

_LEAST_SIDE = 10  # this many channels are more likely a spatial axis
_COLOURS = 4


def warn_of_layout(x: Tensor, spacing: Any, stacklevel: int) -> None:
    """Warn if x does not look like (N, C, *spatial), unless a spacing confirms its axes."""
    if spacing is not None or tracing() or not 3 <= x.ndim <= 5 or x.shape[1] < _LEAST_SIDE:
        return
    _, channels, *space = shape = tuple(x.shape)
    if space[-1] <= _COLOURS and all(size >= _LEAST_SIDE for size in space[:-1]):
        remedy = "if its channels are last, move them to the second of (N, C, *spatial)"
    elif len(space) == 1 and space[0] <= 3 * channels:
        remedy = "if it is one volume, pass image[None, None]"
    elif len(space) == 2 and getattr(x, "spatial_ndim", 2) == 3 and not getattr(x, "is_batch", 1):
        remedy = "if it is one volume with its channels first, pass image[None]"
    else:
        return
    warnings.warn(
        f"the image has shape {shape}, which is read as {channels} channels of {len(space)}-D "
        f"data: {remedy}. td.denoise takes a bare image. If this is meant, say so with spacing=1.",
        stacklevel=stacklevel + 1,
    )


def per_sample_advice(name: str, value: Tensor, x: Tensor) -> str | None:
    """Advice for a 1-D value that seems meant per sample or channel, or else None.

    Broadcasting would spread such a value along the last axis.
    """
    if tracing() or value.ndim != 1 or len(value) == 1 or len(value) not in x.shape[:2]:
        return None
    what, index = ("sample", ":, None") if len(value) == len(x) else ("channel", "None, :")
    return f"for one value per {what}, pass {name}[{index}{', None' * (x.ndim - 2)}]"
