"""A filter's error without a truth, by Stein's estimate (Ramani, Blu and Unser 2008).

In units of the noise variance, MSE = mean((f(x) - x)^2) + 2 D - 1, where D is the fraction of the
noise that passes through the filter f. A random probe with the noise's own correlation measures D,
so the noise need not be white.
"""

import torch
from torch import Tensor

from torchdiff.measure.noise.estimates import Sigma, as_level
from torchdiff.measure.noise.profile import NoiseProfile

STEP = 0.02
"""The multiple of the probe that is added for the finite difference."""


def probe_for(x: Tensor, sigma: Sigma, generator: torch.Generator | None) -> Tensor:
    """A random probe with the level, the map and the correlation of the noise in x."""
    probe = (2 * torch.randint(2, x.shape, generator=generator, device="cpu") - 1).to(x)
    for axis in range(x.ndim - 2) if isinstance(sigma, NoiseProfile) else ():
        assert isinstance(sigma, NoiseProfile)
        size, correlation = (
            x.shape[axis + 2],
            sigma.correlation[..., axis : axis + 1].to(x).clamp(0.0, 0.98),
        )
        lags = torch.arange(size, device=x.device)
        power = torch.fft.rfft(correlation ** lags.minimum(size - lags).square()).real.clamp_min(0)
        shape = [*power.shape[:2], *[-1 if k == axis else 1 for k in range(x.ndim - 2)]]
        spectrum = torch.fft.rfft(probe, dim=axis + 2) * power.sqrt().reshape(shape)
        probe = torch.fft.irfft(spectrum, size, axis + 2)
    return as_level(sigma, x) * probe
