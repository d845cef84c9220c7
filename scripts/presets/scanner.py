"""Small scans of the training anatomy, with the noise that an MR or a CT scanner would give them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from presets.operators import (
    FREQUENCIES,
    along_axes,
    back_projected,
    blurred,
    circulant,
    correlation,
    ray_count,
    resampling,
)
from presets.sources import VIEWS, Source
from torch import Tensor

MR_SHARES = {
    "brain": 0.32,
    "colin": 0.18,
    "template": 0.02,
    "body": 0.26,
    "organ": 0.11,
    "object": 0.06,
    "ct": 0.05,
}
PLAIN_SHARES = {"colin": 0.55, "brain": 0.45}
CT_SHARES = {"ct": 0.88, "body": 0.06, "organ": 0.05, "object": 0.01}

OWN_NOISE = 0.4
"""The most of a source's own noise that counts as truth, as a share of the noise that is added."""


class Example(NamedTuple):
    """Volumes of one shape."""

    noisy: Tensor
    clean: Tensor
    sigma: Tensor
    tissue: Tensor
    grain: Tensor
    """The correlation of the noise in neighbouring voxels, along each axis."""
    rician: bool


class Scanner:
    def __init__(self, sources: Sequence[Source], seed: int | None = None) -> None:
        """Without a seed, a run that resumes does not meet the same scans again."""
        self.sources, self.random = sources, np.random.default_rng(seed)
        torch.manual_seed(self.random.integers(2**31))

    def chance(self, probability: float) -> bool:
        return self.random.uniform() < probability

    def between(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return math.exp(self.random.uniform(math.log(low), math.log(high)))

    def scan(self, shape: Sequence[int], *, ct: bool, slices: bool) -> Example:
        """At most `shape` in size. With `slices` the last axis may be thick."""
        source = self._source(CT_SHARES if ct else MR_SHARES)
        example = self._ct(source, shape, slices) if ct else self._mr(source, shape, slices)
        return self._exported(example, ct)

    def plain_scan(self, shape: Sequence[int]) -> Example:
        """A head with even, white noise: the common case, which all the variety makes rare."""
        source, flat = self._source(PLAIN_SHARES), np.ones_like(FREQUENCIES)
        coarseness = (
            1 if self.chance(0.6 if source.rest is None else 0.25) else self.between(1.3, 2.4)
        )
        factors = [max(coarseness * min(source.spacing) / step, 1) for step in source.spacing]
        profile = np.sinc(FREQUENCIES / 2) if coarseness > 1 and self.chance(0.6) else flat
        anatomy, rest, _ = self._resampled(source, shape, factors, [profile] * 3)
        level = self.between(0.018, 0.13)
        sigma, tissue = torch.full(anatomy.shape, level), blurred(anatomy) > 0.15
        clean = self._with_spots(_with_rest(anatomy, rest, level), sigma, tissue).abs()
        noisy = torch.hypot(
            clean + level * torch.randn_like(clean), level * torch.randn_like(clean)
        )
        return Example(noisy, clean, sigma, tissue, torch.zeros(3), True)

    def _source(self, shares: dict[str, float]) -> Source:
        group = self.random.choice(list(shares), p=list(shares.values()))
        members = [source for source in self.sources if source.group == group]
        if self.chance(0.3):  # in its own contrast, and not recoloured
            members = [source for source in members if not source.recoloured]
        source = members[self.random.integers(len(members))]
        if source.group == "ct" or max(source.spacing) > 2.2 * min(source.spacing):
            return source
        order = self.random.permutation(3).tolist()
        return source._replace(
            anatomy=source.anatomy.permute(order),
            rest=None if source.rest is None else source.rest.permute(order),
            spacing=tuple(source.spacing[axis] for axis in order),
        )

    def _factors(self, source: Source, coarseness: float, slices: bool) -> list[float]:
        """How many of the source's voxels make one of the scan's, along each axis."""
        pixel = coarseness * min(source.spacing)
        thickness = pixel * (self.between(1, 8) if slices else self.between(1, 2.5))
        if self.chance(0.2 if slices else 0.5):
            thickness = pixel
        wanted = (pixel, pixel, thickness)
        return [
            max(min(step / own, size / least), 1)
            for step, own, size, least in zip(
                wanted, source.spacing, source.anatomy.shape, (12, 12, 6), strict=True
            )
        ]

    def _resampled(
        self, source: Source, shape: Sequence[int], factors: Sequence[float], windows: Sequence
    ) -> tuple[Tensor, Tensor, list[float]]:
        """The anatomy and the rest on the scan's grid, and the place of its centre."""
        full = source.anatomy.shape
        shape = [min(n, int(size / f)) for n, size, f in zip(shape, full, factors, strict=True)]
        sides = [round(n * factor) for n, factor in zip(shape, factors, strict=True)]
        for _ in range(10):
            corner = self.random.integers(np.array(full) - sides + 1)
            region = tuple(slice(c, c + n) for c, n in zip(corner, sides, strict=True))
            if (source.anatomy[region][::4, ::4, ::2] > 0.1).float().mean() > 0.4:
                break
        matrices = [resampling(*each) for each in zip(sides, shape, windows, strict=True)]
        anatomy = along_axes(source.anatomy[region], matrices)
        rest = 0 * anatomy if source.rest is None else along_axes(source.rest[region], matrices)
        return anatomy, rest, (corner + np.array(sides) / 2).tolist()

    def _field(self, shape: Sequence[int]) -> Tensor:
        """A smooth random field with a deviation of about 1."""
        reach = self.between(12, 60)
        knots = torch.randn(1, 1, *[2 + int(size / reach) for size in shape])
        return 1.4 * F.interpolate(knots, tuple(shape), mode="trilinear", align_corners=True)[0, 0]

    def _windows(self, slices: bool) -> list[np.ndarray]:
        """The reconstruction's response along each axis."""
        flat = np.ones_like(FREQUENCIES)
        if self.chance(0.42):
            return [flat] * 3
        if self.chance(0.15):  # linear interpolation, as in registration
            shifts = self.random.uniform(size=3)
            phases = np.exp(1j * math.pi * FREQUENCIES)
            return [abs(1 - shift + shift * phases) for shift in shifts]
        zero_filling = self.random.choice([1, 1, 1, self.between(1, 2), 2, self.between(2, 3)])
        first = self._window(zero_filling)
        second = first if self.chance(0.4) else self._window(zero_filling * self.between(1, 1.4))
        across = not slices and self.chance(0.25)
        return [first, second, self._window(self.between(1, 2)) if across else flat]

    def _window(self, zero_filling: float) -> np.ndarray:
        frequency = FREQUENCIES * zero_filling
        window = (frequency <= 1).astype(float)
        if self.chance(0.4):  # Fermi's
            window /= 1 + np.exp((frequency - self.between(0.75, 1)) / self.between(0.03, 0.15))
        elif self.chance(0.7):
            window *= np.exp(-self.between(0.1, 2) * frequency**2)
        if self.chance(0.25):  # partial Fourier leaves half the power in the outer band
            window *= np.where(frequency > self.random.uniform(0.25, 0.75), 0.7, 1)
        return window

    def _mr(self, source: Source, shape: Sequence[int], slices: bool) -> Example:
        real = source.rest is not None
        coarseness = self.between(1.1, 4) if self.chance(0.8 if real else 0.65) else 1
        if source.group == "object":
            coarseness = self.between(1.5, 3.5)
        windows = self._windows(slices)
        if source.group in ("object", "organ") and self.chance(0.3):  # jagged, as if drawn
            step, coarseness = self.random.integers(3, 9), 1
            source = source._replace(anatomy=source.anatomy[::step, ::step, ::step])
            windows = [np.ones_like(FREQUENCIES)] * 3
        profile = np.sinc(FREQUENCIES / 2) if self.chance(0.5) else 1  # of a selected slice
        factors = self._factors(source, coarseness, slices)
        profile = profile if factors[2] > 1.3 else 1
        blurs = [*windows[:2], windows[2] * profile]
        anatomy, rest, _ = self._resampled(source, shape, factors, blurs)
        shape = anatomy.shape

        level = self.between(0.003, 0.16) if self.chance(0.65) else self.between(0.02, 0.16)
        level = self.between(0.0003, 0.003) if self.chance(0.04) else level
        clean = _with_rest(anatomy, rest, level)
        if self.chance(0.25):  # a ghost
            shifted = clean.roll(self.random.integers(shape[1]), 1)
            clean = clean + self.random.uniform(-0.04, 0.04) * shifted
        coil = (self.between(0.02, 0.35) * self._field(shape)).exp()
        sigma = torch.full(shape, level)
        if self.chance(0.5):  # the g-factor, and a correction of the coil's shading
            sigma *= (self.between(0.04, 0.35) * self._field(shape)).exp()
            sigma *= coil if self.chance(0.4) else 1
        if self.chance(0.12):  # high acceleration amplifies the noise where the body is
            body = blurred((blurred(clean) > 0.15).float(), 80)
            sigma *= torch.lerp(torch.tensor(self.between(0.2, 0.7)), torch.ones(()), body)
        if self.chance(0.12):  # a surface coil's steep fall
            fall = torch.linspace(-1, 1, shape[0]) * self.random.uniform(-0.6, 0.6)
            sigma *= 1 + fall[:, None, None]
        tissue = blurred(clean) > 0.15
        clean = self._with_spots(clean * coil, sigma, tissue).abs()
        if self.chance(0.3):  # scanners and coil combinations treat air in their own ways
            air = blurred((blurred(clean) < 0.05).float())
            sigma *= torch.lerp(torch.ones(()), torch.tensor(self.between(0.25, 1.6)), air)

        if self.chance(0.4):  # parallel imaging and regridding colour the noise alone
            windows = [*[w * self._ripple() for w in windows[:2]], windows[2]]
        shaping = [circulant(n, window) for n, window in zip(shape, windows, strict=True)]
        noise = torch.stack([along_axes(torch.randn(shape), shaping) for _ in range(2)])
        if self.chance(0.12):
            response = self._round_window(shape)
            clean, noise = (
                torch.fft.irfft2(torch.fft.rfft2(v, dim=(-3, -2)) * response, shape[:2], (-3, -2))
                for v in (clean, noise)
            )
            clean, noise = clean.abs(), noise / noise.std()
        noisy, rician = clean + sigma * noise[0], self.chance(0.8)
        if rician:
            noisy = torch.hypot(noisy, sigma * noise[1])
        grain = torch.stack([correlation(noise, axis) for axis in (1, 2, 3)])
        return Example(noisy, clean, sigma, tissue, grain, rician)

    def _ripple(self) -> np.ndarray:
        knots = self.random.normal(0, self.between(0.04, 0.25), 4)
        return np.exp(np.interp(FREQUENCIES, np.linspace(0, 1, 4), knots))

    def _round_window(self, shape: Sequence[int]) -> Tensor:
        """Leaves out the corners of a slice's k-space."""
        radius = 2 * torch.hypot(torch.fft.fftfreq(shape[0])[:, None], torch.fft.rfftfreq(shape[1]))
        edge, width = self.between(0.85, 1.15), self.between(0.02, 0.12)
        return ((edge - radius) / width).sigmoid()[..., None]

    def _with_spots(self, clean: Tensor, sigma: Tensor, tissue: Tensor) -> Tensor:
        """Small bright and dark blocks, so that the filter learns to keep what stands out."""
        for _ in range(self.random.integers(1 + clean.numel() // 2500) * self.chance(0.25)):
            corner = self.random.integers(clean.shape)
            spot = tuple(slice(c, c + self.random.integers(2, 4)) for c in corner)
            contrast = self.random.choice([-1, 1]) * self.random.uniform(2.5, 8)
            clean[spot] += contrast * sigma[spot] * tissue[spot]
        return clean

    def _ct(self, source: Source, shape: Sequence[int], slices: bool) -> Example:
        # At its own resolution a denoised scan is too smooth, and would teach the filter to blur.
        coarseness = self.between(1.4, 3.8) if self.chance(0.8) else 1
        factors = self._factors(source, coarseness, slices)
        if self.chance(0.4):
            factors[2] = 1
        cutoff, softness = self.between(0.7, 1.8), self.random.uniform(-0.8, 2.5)
        kernel = np.exp(-max(softness, 0) * (FREQUENCIES / cutoff) ** 2)
        kernel /= 1 + (FREQUENCIES / cutoff) ** 12
        across = np.sinc(FREQUENCIES / 2) if factors[2] > 1.3 else np.ones_like(kernel)
        # The body passes through the kernel too, and is blurred by the detector and interpolation.
        in_plane = kernel * np.sinc(FREQUENCIES / 2) ** self.random.uniform(2, 5)
        anatomy, rest, centre = self._resampled(
            source, shape, factors, [in_plane, in_plane, across]
        )
        shape = anatomy.shape
        if source.group != "ct":  # soft tissues lie close together, far above air
            anatomy = (8 * anatomy).clamp(0, 0.85) + 0.3 * anatomy
            rest = 0.3 * rest

        deviations = self._ray_deviations(source, centre, factors[0], max(shape[:2]))
        noise, sigma = back_projected(deviations, kernel, shape)
        if self.chance(0.1 if slices else 0.55):  # helical slices overlap
            window = np.exp(-self.between(0.3, 3) * FREQUENCIES**2)
            noise = noise @ circulant(shape[2], window)
        grain = torch.stack([correlation(noise / sigma, axis) for axis in range(3)])
        level = self.between(0.004, 0.07) if self.chance(0.9) else self.between(0.001, 0.15)
        tissue = blurred(anatomy) > 0.1
        scale = torch.full(shape, level)
        if self.chance(0.5):  # a whole slice varies more than a part of one does
            scale *= (self.between(0.08, 0.4) * self._field(shape)).exp()
        if self.chance(0.5):  # iterative reconstructions leave air and lung quieter
            quiet = torch.tensor(self.between(0.3, 1))
            scale *= torch.lerp(quiet, torch.ones(()), blurred(anatomy).clamp(0, 0.9) / 0.9)
        sigma = scale * sigma
        clean = self._with_spots(_with_rest(anatomy, rest, level), sigma, tissue)
        return Example(clean + scale * noise, clean, sigma, tissue, grain, False)

    def _ray_deviations(
        self, source: Source, centre: Sequence[float], factor: float, side: int
    ) -> Tensor:
        """Poisson noise in the logarithm of the counts, for the rays that cross the scan."""
        rays = ray_count(side)
        if source.sinogram is None:
            return torch.ones(VIEWS, rays)
        angles = torch.arange(VIEWS) * math.pi / VIEWS
        down, across = (c - n / 2 for c, n in zip(centre[:2], source.anatomy.shape, strict=False))
        middle = across * angles.cos() - down * angles.sin() + source.sinogram.shape[1] / 2
        places = middle[:, None] + factor * (torch.arange(rays) - rays / 2)
        lines = source.sinogram.gather(1, places.long().clamp(0, source.sinogram.shape[1] - 1))
        # Bow-tie filters and tube current modulation even out some of the attenuation.
        return (lines * self.random.uniform(0.5, 1.3) / 2).exp()

    def _exported(self, example: Example, ct: bool) -> Example:
        """What a scanner's export or a pipeline does: rounding, masking and clipping."""
        noisy, clean, sigma, tissue = example[:4]
        if self.chance(0.3):
            step = float(sigma.median()) * self.between(0.1, 1.2)
            noisy = (noisy / step).round() * step
        if self.chance(0.25) and tissue.any():
            outside = -2.0 if ct and self.chance(0.3) else 0.0
            kept = blurred(tissue.float()) > self.random.uniform(0.05, 0.9)
            noisy, clean = noisy.where(kept, outside), clean.where(kept, outside)
            tissue = tissue & kept
        if self.chance(0.15) and tissue.sum() > 500:
            shares = torch.tensor([self.random.uniform(0, 0.3), self.random.uniform(0.6, 1)])
            low, high = noisy[tissue][::5].quantile(shares.float()).tolist()
            low = low if self.chance(0.6) else -math.inf
            high = high if self.chance(0.6) else math.inf
            noisy, clean = noisy.clamp(low, high), clean.clamp(low, high)
        return example._replace(noisy=noisy, clean=clean, tissue=tissue)


def _with_rest(anatomy: Tensor, rest: Tensor, level: float) -> Tensor:
    """A denoised scan is too smooth to be a truth, so it gets back what the new noise will hide."""
    return anatomy + rest * min(1.0, OWN_NOISE * level / (float(rest.std()) + 1e-9))
