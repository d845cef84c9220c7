"""A channelised Hotelling observer: how well a faint, round lesion at a known place can be seen."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import eval_laguerre
from torch import Tensor

from torchdiff.core.checks import check_count, check_range

_FOLDS = 5


class Detectability(NamedTuple):
    """What `detectability` returns."""

    d_prime: float
    """The gap between the mean scores with and without the lesion, in standard deviations."""
    error: float
    """Its standard error."""


def detectability(
    present: Tensor, absent: Tensor, *, radius: float, channels: int = 6
) -> Detectability:
    """The detectability d' of a lesion, from patches with it in their middle and without it.

    Each patch is reduced to the responses of Laguerre-Gauss channels. The best linear rule on those
    is learned from four fifths of the patches and scores the others, in turn. A d' of 1 means 76%
    right choices between two patches, and 2 means 92%.

    Args:
        present: Patches with the lesion, shaped (N, H, W) or (N, 1, H, W), with sides of about six
            radii or more.
        absent: Patches without the lesion, shaped alike and with independent noise. A few hundred
            of each give an error near 0.1.
        radius: The lesion's radius in pixels. It sets the channels' width.
        channels: The number of channels.

    Examples:
        >>> import torch
        >>> place = torch.arange(21.0) - 10
        >>> disc = 0.4 * (place[:, None].hypot(place) <= 3)  # an ideal observer reaches 2.15
        >>> noise = torch.randn(2, 2000, 21, 21, generator=torch.Generator().manual_seed(0))
        >>> round(detectability(noise[0] + disc, noise[1], radius=3).d_prime)
        2
    """
    check_range("radius", radius)
    check_count("channels", channels, least=1)
    groups = [_patches(each, channels) for each in (present, absent)]
    if groups[0].shape[1:] != groups[1].shape[1:]:
        raise ValueError(
            f"the patches are {tuple(groups[0].shape[1:])} with the lesion and "
            f"{tuple(groups[1].shape[1:])} without: cut them to one size."
        )
    templates = _channels(groups[0].shape[1:], radius, channels)
    level = groups[1].mean()
    responses = [(patches - level).flatten(1) @ templates for patches in groups]
    folds = [_scores(responses, fold) for fold in range(_FOLDS)]
    with_it, without = (torch.cat(scores) for scores in zip(*folds, strict=True))
    spread = ((with_it.var() + without.var()) / 2).sqrt()
    index, counts = float((with_it.mean() - without.mean()) / spread), list(map(len, groups))
    if not math.isfinite(index):
        raise ValueError("the patches do not vary, so nothing hides the lesion: give noisy ones.")
    return Detectability(index, math.sqrt(sum(1 / n + index**2 / (8 * n) for n in counts)))


def _patches(given: Tensor, channels: int) -> Tensor:
    patches = torch.as_tensor(given).detach().cpu().double()
    patches = patches.squeeze(1) if patches.ndim == 4 else patches
    least = max(2 * _FOLDS, 3 * channels)
    if patches.ndim != 3 or len(patches) < least or not patches.isfinite().all():
        raise ValueError(
            f"the patches have shape {tuple(patches.shape)}: give {least} or more of each kind, "
            "shaped (N, H, W), with finite values."
        )
    return patches


def _channels(shape: torch.Size, radius: float, count: int) -> Tensor:
    rows, columns = (np.arange(size) - (size - 1) / 2 for size in shape)
    argument = math.tau * (rows[:, None] ** 2 + columns**2).ravel() / (2.2 * radius) ** 2
    waves = [np.exp(-argument / 2) * eval_laguerre(order, argument) for order in range(count)]
    return torch.from_numpy(np.stack(waves, 1))


def _scores(responses: list[Tensor], fold: int) -> list[Tensor]:
    """The scores of one fold of each group, by a template fitted to the other folds, at unit SD."""
    is_held = [torch.arange(len(group)) % _FOLDS == fold for group in responses]
    first, second = (group[~held] for group, held in zip(responses, is_held, strict=True))
    covariance = torch.atleast_2d(first.T.cov() + second.T.cov()) / 2
    rule = torch.linalg.pinv(covariance, hermitian=True) @ (first.mean(0) - second.mean(0))
    rule = rule / (rule @ covariance @ rule).sqrt()
    return [group[held] @ rule for group, held in zip(responses, is_held, strict=True)]
