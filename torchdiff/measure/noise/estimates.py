"""Estimates of the noise's standard deviation, and the bias of magnitude images."""

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar, check_choice, check_range
from torchdiff.core.hints import warn_of_layout
from torchdiff.core.image import Image, Spacing, aligned, checked_image, keep, per_channel, root
from torchdiff.core.runtime import concrete
from torchdiff.core.subclasses import like
from torchdiff.measure.noise.estimator import VERSIONS
from torchdiff.measure.noise.profile import NoiseProfile, level_map, read_profile, without_map
from torchdiff.measure.noise.quietest import quietest_windows
from torchdiff.measure.noise.rician import check_coils, signal_of
from torchdiff.measure.noise.sampling import Voxels, find_repeats, voxels_of
from torchdiff.measure.noise.wavelet import white_noise

KINDS = ("white", "correlated", "local")
"""The kinds of estimate that layers and commands offer. "local" is a map of correlated noise."""

Sigma = Scalar | NoiseProfile
"""The noise as a layer takes it."""


def estimate_noise(
    x: Tensor,
    *,
    method: str = "wavelet",
    local: bool = False,
    spacing: Spacing = None,
    mask: Tensor | None = None,
) -> Tensor:
    """Estimate the standard deviation of the noise in tissue.

    Args:
        x: An image shaped (N, C, *spatial).
        method: ``"wavelet"`` takes the median absolute diagonal Haar coefficient of the flatter
            half of the tissue. It is quick, but assumes white noise and takes fine anatomy for
            noise. ``"correlated"`` is the sigma of `profile_noise`, which avoids both faults.
            ``"window"`` is Gerig's estimate, the standard deviation in the quietest 8x8 window,
            which tends to be too low.
        local: Return a smooth map, for noise that varies over the scan.
        spacing: The voxel size along each axis. An axis with an infinite step takes no part.
        mask: The voxels to look at. Padding and non-finite voxels are left out anyway.

    Returns:
        Sigma in intensity units, shaped (N, C) or for a map like x; 0 for an image without noise.
            It has
        no gradient.

    Examples:
        >>> import torch
        >>> x = 100 + 5 * torch.randn(1, 1, 256, 256, generator=torch.Generator().manual_seed(0))
        >>> round(estimate_noise(x).item())
        5
    """
    check_choice("method", method, ("wavelet", "correlated", "window"))
    image = checked_image(x, spacing, mask)
    warn_of_layout(x, spacing, stacklevel=2)
    if method == "window":
        if local:
            raise ValueError('method="window" has no map: use "wavelet" or "correlated".')
        return quietest_windows(image).tissue
    voxels = voxels_of(image)
    if method == "correlated":
        profile = read_profile(voxels)
        return profile.map().contiguous() if local else profile.sigma
    if local:
        return _white_map(image)
    return white_noise(voxels, find_repeats(voxels), concrete(x))


def _white_map(image: Image) -> Tensor:
    """A map of white noise: the wavelet estimate times the relative noise map of the network.

    The wavelet estimate is taken from the image divided by that map. The network underestimates
    steep changes, so the division is done twice.
    """
    x, whole = image.values.detach(), tuple(range(2, image.values.ndim))
    tissue, repeats = image.tissue(), find_repeats(voxels_of(image))
    mean = keep(tissue, x).sum(whole, keepdim=True) / tissue.sum(whole, keepdim=True).clamp_min(1)
    relative, evened = torch.ones_like(mean), voxels_of(image)
    for _ in range(2):
        relative = relative * _relative(read_profile(evened, repeats), x)
        evened = voxels_of(Image(mean + (x - mean) / relative, image.lengths, tissue, image.dtype))
    # Dividing by the map makes flat regions vary.
    found = white_noise(voxels_of(image), repeats) > 0
    return relative * as_level(white_noise(evened, repeats) * found, x)


def _relative(profile: NoiseProfile, x: Tensor) -> Tensor:
    level = as_level(profile.sigma, x)
    return torch.where(level > 0, profile.map() / level, 1.0)


def profile_noise(
    x: Tensor,
    *,
    repeat: Tensor | None = None,
    spacing: Spacing = None,
    mask: Tensor | None = None,
    estimator: int | None = None,
) -> NoiseProfile:
    """Estimate an image's noise level, map and correlation with the presets' small network.

    Args:
        x: An image shaped (N, C, *spatial).
        repeat: Another scan of the same thing, with noise of its own. The noise of x is then
            measured from their difference, once the repeat is registered to x and matched in
            intensity.
        spacing: The voxel size along each axis. An axis with an infinite step takes no part.
        mask: The voxels to look at. Padding and non-finite voxels are left out anyway.
        estimator: The network's version, from 1 to 3; by default the newest. Each is fixed.

    Returns:
        A `NoiseProfile`, without gradients.

    Examples:
        >>> import torch
        >>> x = 100 + 5 * torch.randn(1, 1, 40, 48, 32, generator=torch.Generator().manual_seed(0))
        >>> found = profile_noise(x)
        >>> round(found.sigma.item()), bool(found.correlation.abs().max() < 0.1), found.map().shape
        (5, True, torch.Size([1, 1, 40, 48, 32]))
    """
    check_estimator(estimator)
    image = checked_image(x, spacing, mask)
    warn_of_layout(x, spacing, stacklevel=2)
    if repeat is not None:
        from torchdiff.measure.noise.repeats import measured_profile  # it loads SciPy

        return measured_profile(image, checked_image(repeat).values, estimator)
    return read_profile(voxels_of(image), version=estimator)


def check_estimator(estimator: int | None) -> None:
    if estimator is not None and (isinstance(estimator, bool) or estimator not in VERSIONS):
        known = ", ".join(map(str, VERSIONS))
        raise ValueError(f"estimator={estimator!r} does not exist: use {known} or None.")


def measure(
    voxels: Voxels,
    kind: str,
    fused: bool = False,
    estimator: int | None = None,
    backend: str = "auto",
) -> Tensor | NoiseProfile:
    """Estimate the noise by one of `KINDS`: a profile, or for white noise a sigma shaped (N, C)."""
    if kind == "white":
        return white_noise(voxels, find_repeats(voxels), fused)
    profile = read_profile(voxels, version=estimator, backend=backend)
    return profile if kind == "local" else without_map(profile)


def overall(noise: Tensor | NoiseProfile) -> Tensor:
    """One sigma for each image: a profile's, or the median of a map's positive values."""
    if isinstance(noise, NoiseProfile):
        return noise.sigma
    if noise.ndim <= 2:
        return noise
    values = noise.flatten(2)
    values = values[..., :: values.shape[2] // 2**18 | 1]
    return values.where(values > 0, torch.nan).nanmedian(2).values.nan_to_num(0)


def in_tissue(level: Tensor, voxels: Voxels) -> Tensor:
    """The median of a noise map where the image is above its mean, since air can be far quieter."""
    grid = [slice(None, None, max(size // 32, 1)) for size in voxels.shape[2:]]
    values = voxels.pick(grid).flatten(2).to(level.device)
    levels = level.expand(voxels.shape)[slice(None), slice(None), *grid].flatten(2)
    values = values.where(values.isfinite(), torch.nan)
    is_bright = (values >= values.nanmean(2, keepdim=True)) & (levels > 0)
    found = levels.where(is_bright, torch.nan).nanmedian(2).values
    return found.where(found > 0, overall(level))


def known_noise(image: Image, sigma: Sigma | None, kind: str, backend: str = "shift") -> Sigma:
    """`sigma` after checking it, or an estimate of this `kind` if it is None."""
    if sigma is None:
        fused = backend == "fused" and concrete(image.values)
        return measure(voxels_of(image), kind, fused, backend=backend)
    if not isinstance(sigma, NoiseProfile):
        check_range("sigma", sigma, zero=True)
    elif sigma.correlation.shape[2] != image.values.ndim - 2:
        raise ValueError(
            f"sigma is the profile of an image with {sigma.correlation.shape[2]} spatial axes, "
            f"and this one has {image.values.ndim - 2}: profile this image, or give the "
            "profile's .sigma."
        )
    return sigma


def as_level(noise: Sigma, x: Tensor) -> Tensor:
    """The level or the map, shaped to broadcast to x."""
    if isinstance(noise, NoiseProfile):
        return aligned("sigma", level_map(noise).to(x), x)
    return per_channel("sigma", noise, x)


def noise_level(
    image: Image, sigma: Sigma | None, kind: str = "white", backend: str = "shift"
) -> Tensor:
    """The given or else the estimated noise, shaped to broadcast to the image."""
    return as_level(known_noise(image, sigma, kind, backend), image.values)


def remove_rician_bias(y: Tensor, sigma: Sigma, *, coils: int | None = None) -> Tensor:
    """Remove the offset that noise gives a magnitude image. Gradients reach `y` and `sigma`.

    Args:
        y: A filtered magnitude image shaped (N, C, *spatial).
        sigma: The noise before filtering: a number, (N, C), a map that broadcasts to `y`, or a
            `NoiseProfile`. It is that of each real or imaginary channel.
        coils: The number of coils whose squares were summed, or 1 for Rician noise. The mean of
            that law is then inverted exactly. Without it the result is sqrt(max(y^2 - sigma^2, 0)),
            which leaves most of the floor where the signal is below twice the noise.

    Examples:
        >>> import torch
        >>> remove_rician_bias(torch.tensor([[[1.2533, 1.5486]]]), 1.0, coils=1).round(decimals=2)
        tensor([[[0., 1.]]])
        >>> remove_rician_bias(torch.tensor([[[5.0, 2.0]]]), 3.0)
        tensor([[[4., 0.]]])
    """
    image = checked_image(y)
    valid, level = image.valid(), noise_level(image, sigma)
    u = keep(valid, image.values)
    if coils is None:
        signal = root((u - level).clamp_min(0) * (u + level))
    else:
        check_coils(coils)
        signal = signal_of(u, level, coils)
    return like(keep(valid, signal, image.values).to(image.dtype), y)
