"""The eigenvalues of a series' windows, once its volumes have been brought to equal noise."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core import symmetric
from torchdiff.core.image import trailing
from torchdiff.core.runtime import concrete
from torchdiff.measure.noise import marchenko_pastur as law
from torchdiff.measure.quantile import quantile

_VOXELS_A_VOLUME, _LEAST_VOXELS = 1.5, 24  # what a window must have inside the mask
# The fraction of the windows, the flattest, in which a volume's own noise is measured.
_FLATTEST = 0.1
_COPY = 1e-3  # a volume that the others predict to within this fraction of its variance is a copy
_NULL = 1e-6  # an eigenvalue under this fraction of the largest is rounding
_ALIKE = 1.2  # volumes whose noise is within this factor of the usual count as equal

# Anatomy that only one volume has, like the unweighted one of a diffusion scan, is mistaken for
# noise.  Such a volume stands out by its contrast, and must then look this much noisier to count as
# noisier.
_CONTRASTY, _NOISIER = 0.7, 2.0


class Spectra(NamedTuple):
    windows: law.Windows
    usable: Tensor
    """The windows that lie far enough inside the mask."""
    levels: Tensor
    """Each volume's noise over that of most."""
    eigenvalues: Tensor
    nulls: Tensor
    quietest: Tensor
    """The image, a combination of the volumes, that has the least anatomy."""

    def on_grid(self, values: Tensor) -> Tensor:
        return values.reshape(-1, 1, *self.windows.grid.counts).to(self.quietest)

    def fitted(self, correlation: Tensor) -> law.Fit:
        fraction = law.independent_fraction(correlation, self.windows.sides)
        return law.fit(self.eigenvalues, self.windows.voxels.clamp_min(1) * fraction, self.nulls)

    def agreed(self, fit: law.Fit) -> Tensor:
        """1 in the windows where several eigenvalues fit the law, so the fit is more than a
        bound."""
        return self.on_grid(self.usable & (fit.length > 1))


def spectra_of(x: Tensor, valid: Tensor, axes: Sequence[int]) -> Spectra:
    windows = law.take_windows(x, valid, axes)
    usable = windows.voxels >= max(_VOXELS_A_VOLUME * x.shape[1], _LEAST_VOXELS)
    levels = _levels(windows, usable)
    covariance = windows.covariance.div_((levels.unsqueeze(2) * levels.unsqueeze(1)).unsqueeze(1))
    eigenvalues = _eigenvalues(covariance)
    nulls = _null_directions(eigenvalues, usable)
    weights = (_quietest_direction(covariance, nulls) / levels).to(x)
    quietest = (weights.unsqueeze(1) @ x.flatten(2)).unflatten(2, x.shape[2:])
    return Spectra(windows, usable, levels.to(x), eigenvalues, nulls, quietest)


def over(values: Tensor, divisor: Tensor) -> Tensor:
    """values / divisor, with 0 where the divisor is 0. The divisor may lack the last axes."""
    divisor = trailing(divisor, values)
    return torch.where(divisor > 0, values / divisor, 0.0)


def distinct(levels: Tensor) -> Tensor:
    """The levels that differ from 1 by more than chance, and 1 for the rest."""
    return levels.where((levels > 0) & ((levels < 1 / _ALIKE) | (levels > _ALIKE)), 1.0)


def _levels(windows: law.Windows, usable: Tensor) -> Tensor:
    """Each volume's noise over that of most, from what the others cannot predict of it."""
    variance = windows.covariance.diagonal(dim1=2, dim2=3)
    own_fraction = windows.precision.abs().reciprocal().mT  # (N, volumes, windows)
    own, usable = (own_fraction * variance.mT).sqrt(), usable.unsqueeze(1).expand_as(own_fraction)
    is_own = quantile(own_fraction, usable, 1 - _FLATTEST) > _COPY
    usual = quantile(own.mT, is_own.unsqueeze(1).expand_as(own.mT), 0.5).unsqueeze(1)
    levels = quantile(own / usual, usable & (usual > 0), _FLATTEST) * is_own
    levels = over(levels, quantile(levels, levels > 0, 0.5))
    fractions = quantile(own_fraction, usable, _FLATTEST)
    contrasty = fractions < _CONTRASTY * quantile(fractions, is_own, 0.5).unsqueeze(1)
    is_believed = contrasty.logical_not() | (levels < 1) | (levels > _NOISIER)
    if levels.shape[1] == 2:  # each predicts the other, so a weaker echo passes for a quieter one
        is_believed = levels.amax(1, keepdim=True) > _NOISIER**2 * levels.amin(1, keepdim=True)
    return distinct(levels.where(is_believed, 1.0))


def _eigenvalues(covariance: Tensor) -> Tensor:
    if not concrete(covariance):
        return symmetric.eigenvalues(covariance)
    from torchdiff.measure.noise import spectra_cpu

    return spectra_cpu.eigenvalues(covariance)


def _null_directions(eigenvalues: Tensor, usable: Tensor) -> Tensor:
    """How many combinations of the volumes vanish in nearly every window."""
    relative = over(eigenvalues, eigenvalues.amax(2)).mT
    largest = quantile(relative, usable.unsqueeze(1).expand_as(relative), 1 - _FLATTEST)
    nulls = (largest < _NULL).sum(1) * usable.any(1)
    return nulls.clamp_max(eigenvalues.shape[2] - 1)


def _quietest_direction(covariance: Tensor, nulls: Tensor) -> Tensor:
    """The weights, shaped (N, volumes), of the combination with the least detail but not none."""
    trace = covariance.diagonal(dim1=2, dim2=3).sum(2)
    weights = over(torch.ones_like(trace), trace).unsqueeze(1)
    total = (weights @ covariance.flatten(2)).reshape(-1, *covariance.shape[2:])
    _, directions = symmetric.eigh(total)
    place = nulls.reshape(-1, 1, 1).expand(-1, directions.shape[1], 1)
    return directions.gather(2, place).squeeze(2)
