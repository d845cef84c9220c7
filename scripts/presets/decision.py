"""The loss that teaches the estimate when to be uncertain: the error that a filter would leave.

A preset lowers an uncertain estimate. Too little of that removes anatomy, and too much leaves noise.
Running the filter in each step of training would be too slow, so a formula takes its place.
"""

import torch
from presets.designs import SHRINKAGE
from presets.samples import HARM
from torch import Tensor

from torchdiff.measure.noise.estimator import Reading

_CELLS = (1, 2, 3)
_QUANTILES = torch.special.ndtri((torch.arange(7) + 0.5) / 7)
_LARGE_HARM = 0.46  # 2 dB; beyond it the loss grows slowly, or one misread scan would decide


def relative_error(log_ratio: Tensor, log_fraction: Tensor) -> Tensor:
    """A filter's squared error over the noise's, if it is given exp(log_ratio) times the true sigma.

    The formula is that of shrinking coefficients whose signal has a log-normal variance. Its five
    constants were fitted to the gains of `mri` on 90 simulated training scans, at eight ratios each.
    """
    signal = (2.02 * _QUANTILES - 2.32 - 2.39 * log_fraction.clamp(-7, 0).unsqueeze(-1)).exp()
    removed = (1.08 * (0.49 + 2 * log_ratio.unsqueeze(-1) - signal.log1p())).sigmoid()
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
    return -slope * (uncertainty - tolerated).relu() / fraction


def decision_loss(found: Reading, log_sigma: Tensor, tissue: Tensor) -> Tensor:
    """The logarithm of the relative error, averaged over the images. It moves only the uncertainty."""
    log_ratio = found.log_sigma.detach() + log_shrinkage(found) - log_sigma
    errors = relative_error(log_ratio, log_sigma - found.log_detail)
    change = _mean(errors - 1, tissue * found.usable).log1p()
    harm = _LARGE_HARM * (change.relu() / _LARGE_HARM).log1p()
    return (change.clamp_max(0) + (1 + HARM) * harm).mean()
