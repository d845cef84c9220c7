"""Three kinds of noise that the presets never trained on, each of about unit variance."""

import math

import torch
from torch import Tensor


def stripes(x: Tensor) -> Tensor:
    """Interference: each slice has a few waves of its own across its rows."""
    rows, columns, slices = x.shape[2:]
    across = torch.randn(rows, 1, slices)
    waves = torch.cos(2.1 * torch.arange(columns)[:, None] + math.tau * torch.rand(rows, 1, slices))
    return (0.7 * across + 0.9 * waves + 0.3 * torch.randn(rows, columns, slices))[None, None]


def speckle(x: Tensor) -> Tensor:
    """Sparse bright and dark spikes, in proportion to the signal."""
    spikes = torch.randn_like(x) * (torch.rand_like(x) < 0.06) / 0.06**0.5
    height = x - x.min()
    return spikes * height / height.mean()


def rings(x: Tensor) -> Tensor:
    """Faulty detector elements, which differ from slice to slice."""
    rows, columns, slices = x.shape[2:]
    radius = torch.hypot(
        torch.arange(rows)[:, None] - rows / 2, torch.arange(columns) - columns / 2
    )
    return (torch.randn(rows + columns, slices)[radius.long()] + 0.2 * torch.randn(x.shape[2:]))[
        None, None
    ]


KINDS = {kind.__name__: kind for kind in (stripes, speckle, rings)}
