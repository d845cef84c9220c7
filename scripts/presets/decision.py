"""The loss that teaches the estimate when to be uncertain: the error that a filter would leave.

A preset lowers an uncertain estimate. Too little of that removes anatomy, and too much leaves noise.
Running the filter in each step of training would be too slow, so a formula takes its place.
"""

import torch
from presets.designs import SHRINKAGE
from presets.example import Example
from presets.samples import HARM
from torch import Tensor

from torchdiff.measure.noise.estimator import Reading
from torchdiff.measure.noise.profile import shrinkage_exponent

_CELLS = (1, 2, 3)
_QUANTILES = torch.special.ndtri((torch.arange(7) + 0.5) / 7)
_LARGE_HARM = 0.46  # 2 dB; beyond it the loss grows slowly, or one misread scan would decide


def log_contrast(example: Example) -> Tensor:
    """The mean logarithm of the anatomy's differences between neighbours in tissue, in sigmas."""
    steps = torch.hypot(example.clean.diff(dim=0)[:, :-1], example.clean.diff(dim=1)[:-1])
    contrasts = (steps / example.sigma[:-1, :-1])[example.tissue[:-1, :-1]]
    return contrasts.clamp(0.05, 1e3).log().mean().nan_to_num(0)


def relative_error(log_ratio: Tensor, log_fraction: Tensor, contrast: Tensor) -> Tensor:
    """A filter's squared error over the noise's, if it is given exp(log_ratio) times the true sigma.

    The formula is that of shrinking coefficients whose signal has a log-normal variance. Its six
    constants were fitted to the gains of `mri` on 90 simulated training scans, at eight ratios each.
    """
    median = 0.44 * contrast - 1.67 * log_fraction.clamp(-7, 0) - 2.42
    signal = (median.unsqueeze(-1) + 2.66 * _QUANTILES).exp()
    removed = (1.22 * (0.69 + 2 * log_ratio.unsqueeze(-1) - signal.log1p())).sigmoid()
    return (removed.square() * signal + (1 - removed).square()).mean(-1)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(_CELLS, keepdim=True) / (weights.sum(_CELLS, keepdim=True) + 1e-3)


def log_shrinkage(found: Reading) -> Tensor:
    """The logarithm of the factor by which `mri` lowers each image's estimate."""
    slope, tolerated, _ = SHRINKAGE["mri"]
    log_fraction = (found.log_sigma - found.log_detail).detach().clamp(-7, 0)
    uncertainty, fraction = (
        _mean(each, found.tissue).exp() for each in (found.uncertainty.log(), log_fraction)
    )
    return shrinkage_exponent(uncertainty, fraction, slope, tolerated)


def decision_loss(found: Reading, log_sigma: Tensor, tissue: Tensor, contrast: Tensor) -> Tensor:
    """The logarithm of the relative error, averaged over the images. It moves only the uncertainty."""
    log_ratio = found.log_sigma.detach() + log_shrinkage(found) - log_sigma
    errors = relative_error(log_ratio, log_sigma - found.log_detail, contrast.view(-1, 1, 1, 1))
    change = _mean(errors - 1, tissue * found.usable).log1p()
    harm = _LARGE_HARM * (change.relu() / _LARGE_HARM).log1p()
    return (change.clamp_max(0) + (1 + HARM) * harm).mean()
