"""A filter's error without a truth, by Stein's estimate (Ramani, Blu and Unser 2008).

The error is what the filter changes, plus twice what it lets through of the noise, less the noise.
A probe with the noise's own grain measures the second, so the noise need not be white.
"""

import torch
from torch import Tensor

from torchdiff.measure.noise.estimates import Sigma, as_level
from torchdiff.measure.noise.profile import NoiseProfile

STEP = 0.02
"""Of the probe, for the finite difference."""


def probe_for(x: Tensor, sigma: Sigma, generator: torch.Generator | None) -> Tensor:
    """Noise like that of x."""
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
