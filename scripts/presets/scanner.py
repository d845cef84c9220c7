"""Small scans of the training anatomy, with the noise that a scanner would give them."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from presets import pipeline
from presets.emission import emission_scan
from presets.example import Dice, Example
from presets.operators import (
    FREQUENCIES,
    along_axes,
    back_projected,
    blurred,
    circulant,
    gaussian,
    ray_count,
    resampling,
)
from presets.sources import VIEWS, Source
from torch import Tensor

MR_FRACTIONS = {
    "brain": 0.32,
    "3t": 0.03,
    "colin": 0.15,
    "template": 0.02,
    "body": 0.26,
    "organ": 0.11,
    "object": 0.06,
    "ct": 0.05,
}
PLAIN_FRACTIONS = {"colin": 0.55, "brain": 0.45}
THICK_SLICE_FRACTIONS = {"3t": 0.35}
"""The 3 T heads have four thick slices each, so they serve the models for slices most."""
EMISSION_FRACTIONS = {"object": 0.3, "organ": 0.25, "ct": 0.25, "brain": 0.2}
CT_FRACTIONS = {"ct": 0.88, "body": 0.06, "organ": 0.05, "object": 0.01}

OWN_NOISE = 0.4
"""The most of a source's own noise that counts as truth, as a fraction of the noise that is
added."""


class Scanner(Dice):
    def __init__(
        self, sources: Sequence[Source], seed: int, repeats: Sequence[Tensor] = ()
    ) -> None:
        """`repeats` are sets of real frames that differ by noise alone."""
        super().__init__(seed)
        self.sources, self.repeats = sources, repeats

    def scan(self, shape: Sequence[int], *, ct: bool, slices: bool) -> Example:
        """Simulate a scan of at most `shape`. With `slices` the last axis may be thick."""
        if not ct and self.chance(0.03):
            return self.emission(shape)
        if not ct and self.repeats and self.chance(0.1):
            return pipeline.exported(self, self.with_real_noise(shape), ct)
        if self.repeats and self.chance(0.04):
            return pipeline.exported(self, self.with_residual(shape, ct), ct)
        source = self._source(
            CT_FRACTIONS if ct else MR_FRACTIONS | (THICK_SLICE_FRACTIONS if slices else {})
        )
        acquire = functools.partial(self._ct if ct else self._mr, source, slices)
        if self.chance(0.1 if ct else 0.3):
            return pipeline.exported(self, pipeline.resampled(self, acquire, shape, slices), ct)
        return pipeline.exported(self, acquire(shape, None), ct)

    def plain_scan(self, shape: Sequence[int], thickness: float | None = None) -> Example:
        """A head with even, white noise: the common case, which all the variety makes rare."""
        fractions = PLAIN_FRACTIONS | (THICK_SLICE_FRACTIONS if (thickness or 1) > 2 else {})
        source, flat = self._source(fractions), np.ones_like(FREQUENCIES)
        is_quiet = source.is_quiet or (thickness or 1) > 2
        coarseness = 1 if self.chance(0.6 if is_quiet else 0.25) else self.between(1.3, 2.4)
        level = self.between(0.018, 0.14)
        if self.chance(0.14):  # nearly all the fine detail is anatomy, and must be left alone
            coarseness, level = self.between(1.6, 3.5), self.between(0.0008, 0.018)
        factors = self._factors(source, coarseness, thickness or 1)
        profile = np.sinc(FREQUENCIES / 2) if coarseness > 1 and self.chance(0.6) else flat
        anatomy, rest, _ = self._resampled(source, shape, factors, [profile] * 3)
        sigma, tissue = torch.full(anatomy.shape, level), blurred(anatomy) > 0.15
        clean = self._with_spots(_with_rest(anatomy, rest, level), sigma, tissue).abs()
        noise = torch.randn(2, *clean.shape)
        noisy = torch.hypot(clean + level * noise[0], level * noise[1])
        return Example(noisy, clean, sigma, tissue, noise[0], sigma)

    def emission(self, shape: Sequence[int]) -> Example:
        source, flat = self._source(EMISSION_FRACTIONS), np.ones_like(FREQUENCIES)
        factors = self._factors(source, self.between(1, 3), self.between(1, 1.6))
        anatomy = self._resampled(source, shape, factors, [flat] * 3)[0]
        return emission_scan(self, self._in_wide_field(anatomy) if self.chance(0.5) else anatomy)

    def with_real_noise(self, shape: Sequence[int]) -> Example:
        """A random mixture of real frames' differences from their mean, with its own noise map.

        It is added to that mean, or to other anatomy.
        """
        frames = self.repeats[self.random.choice(len(self.repeats))]
        frames = frames.transpose(1, 2) if self.chance(0.5) else frames
        sizes = np.array(frames.shape[1:])
        room = np.maximum(sizes - shape, 0)
        corner = np.round(room * self.random.beta(3, 3, 3)).astype(int)  # mostly on the object
        frames = frames[:, *map(slice, corner, corner + shape)]
        clean, mixture = frames.mean(0), torch.randn(len(frames))
        noise = torch.tensordot(F.normalize(mixture - mixture.mean(), dim=0), frames, 1)
        noise = noise - gaussian(noise, [4, 4, 2])  # a drift of the signal is no noise
        variance = (frames - torch.stack([gaussian(f - clean, [4, 4, 2]) for f in frames])).var(0)
        sigma = gaussian(variance, [2.5, 2.5, 1]).sqrt().clamp_min(1e-5)
        unit, tissue = noise / sigma, blurred(clean) > 0.15
        if self.chance(0.45):
            gain, own = self.between(0.9, 4), len(frames) ** -0.5  # the mean has noise too
            level = math.hypot(gain, own) * sigma
            return Example(clean + gain * noise, clean, level, tissue, unit, 0 * sigma)
        source, flat = self._source(MR_FRACTIONS), np.ones_like(FREQUENCIES)
        factors = self._factors(source, self.between(1.2, 3.5), self.between(1, 2))
        clean = self._resampled(source, clean.shape, factors, [flat] * 3)[0].abs()
        unit, sigma = (each[*map(slice, clean.shape)] for each in (unit, sigma))
        sigma = self.between(0.004, 0.12) * (sigma / sigma.median()) ** self.between(0.4, 1)
        return Example(clean + sigma * unit, clean, sigma, blurred(clean) > 0.15, unit, 0 * sigma)

    def with_residual(self, shape: Sequence[int], ct: bool) -> Example:
        """Anatomy plus what a filter removed from another real scan, which has real noise's
        texture."""
        flat, groups = [np.ones_like(FREQUENCIES)] * 3, ("ct",) if ct else ("brain", "body")
        donors = [s for s in self.sources if s.group in groups and not s.recoloured]
        donor = donors[self.random.integers(len(donors))]
        source = self._source({"ct": 1.0} if ct else MR_FRACTIONS)
        factors = self._factors(source, self.between(1.2, 3), self.between(1, 2))
        shape = np.minimum(shape, donor.anatomy.shape).tolist()
        clean = self._resampled(source, shape, factors, flat)[0].abs()
        residual = self._resampled(donor, clean.shape, [1, 1, 1], flat)[1]
        # The filter removed less at edges, and nothing from a background of zeros.
        deviation = gaussian(residual.square(), [2.5, 2.5, 1]).sqrt()
        unit = residual / (deviation + 1e-9)
        unit = unit.where(deviation > 0.1 * deviation.mean(), torch.randn(clean.shape))
        variation = (self.between(0.04, 0.3) * self.field(clean.shape)).exp()
        sigma = self.between(0.004, 0.07 if ct else 0.12) * variation
        return Example(clean + sigma * unit, clean, sigma, blurred(clean) > 0.15, unit, 0 * sigma)

    def _source(self, fractions: dict[str, float]) -> Source:
        fractions = {k: v for k, v in fractions.items() if any(s.group == k for s in self.sources)}
        odds = np.array(list(fractions.values()))
        group = self.random.choice(list(fractions), p=odds / odds.sum())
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

    def thickness(self, slices: bool) -> float:
        """Draw a slice thickness, in units of the pixel size."""
        if self.chance(0.08 if slices else 0.5):
            return 1
        return self.between(2.2, 8) if slices else self.between(1, 3)

    def _factors(self, source: Source, coarseness: float, thickness: float) -> list[float]:
        """How many of the source's voxels make one of the scan's, along each axis."""
        pixel = coarseness * min(source.spacing)
        wanted = (pixel, pixel, pixel * thickness)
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

    def _windows(self, slices: bool) -> list[np.ndarray]:
        """The reconstruction's response along each axis."""
        flat = np.ones_like(FREQUENCIES)
        if self.chance(0.25):  # fewer phase-encoding lines than pixels, as in most protocols
            acquired = (self.random.uniform(0.6, 0.92) >= FREQUENCIES).astype(float)
            return [acquired, flat, flat] if self.chance(0.5) else [flat, acquired, flat]
        if self.chance(0.3):
            return [flat] * 3
        if self.chance(0.15):  # linear interpolation, as in registration
            shifts = self.random.uniform(size=3)
            phases = np.exp(1j * math.pi * FREQUENCIES)
            return [abs(1 - shift + shift * phases) for shift in shifts]
        zero_filling = self.random.choice([1, 1, 1, self.between(1, 2), 2, self.between(2, 4)])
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

    def _in_wide_field(self, anatomy: Tensor) -> Tensor:
        """An oval part of it, with air all around."""
        rows, columns = (
            (torch.linspace(-1, 1, size) + self.random.uniform(-0.2, 0.2))
            / self.random.uniform(0.4, 0.85)
            for size in anatomy.shape[:2]
        )
        depth = (1 - torch.hypot(rows[:, None], columns)) * len(rows) / 3
        return anatomy * depth.clamp(0, 1)[..., None]

    def _mr(
        self, source: Source, slices: bool, shape: Sequence[int], thickness: float | None
    ) -> Example:
        thickness = thickness or self.thickness(slices)
        # A real scan's own noise falls as its voxels are made larger, or its slices thicker.
        is_quiet = source.is_quiet or thickness * min(source.spacing) > 2 * source.spacing[2]
        coarseness = self.between(1.1, 4) if self.chance(0.55 if is_quiet else 0.8) else 1
        if source.group == "object":
            coarseness = self.between(1.5, 3.5)
        windows = self._windows(slices)
        if source.group in ("object", "organ") and self.chance(0.3):  # jagged, as if drawn
            step, coarseness = self.random.integers(3, 9), 1
            source = source._replace(anatomy=source.anatomy[::step, ::step, ::step])
            windows = [np.ones_like(FREQUENCIES)] * 3
        profile = np.sinc(FREQUENCIES / 2) if self.chance(0.5) else 1  # of a selected slice
        factors = self._factors(source, coarseness, thickness)
        profile = profile if factors[2] > 1.3 else 1
        blurs = [*windows[:2], windows[2] * profile]
        anatomy, rest, _ = self._resampled(source, shape, factors, blurs)
        shape = anatomy.shape

        level = self.between(0.003, 0.16) if self.chance(0.6) else self.between(0.02, 0.2)
        level = self.between(0.0003, 0.003) if self.chance(0.04) else level
        clean = _with_rest(anatomy, rest, level)
        if is_wide := self.chance(0.25):
            clean = self._in_wide_field(clean)
        body = (blurred(clean) > 0.15).float()
        if self.chance(0.4 if source.group == "object" else 0.03):  # a hollow, or a signal void
            clean = clean * (20 * self.field(shape) + 0.5).clamp(0.03, 1)
        if self.chance(0.25):  # a ghost
            shifted = clean.roll(self.random.integers(shape[1]), 1)
            clean = clean + self.random.uniform(-0.04, 0.04) * shifted
        coil = (self.between(0.02, 0.35) * self.field(shape)).exp()
        sigma = torch.full(shape, level)
        if self.chance(0.5):  # the g-factor, and a correction of the coil's shading
            sigma *= (self.between(0.04, 0.35) * self.field(shape)).exp()
            sigma *= coil if self.chance(0.4) else 1
        if self.chance(0.6 if is_wide else 0.12):  # acceleration amplifies it around the body
            near = blurred(body, self.between(40, 400)).clamp_min(0)
            near = (near / (0.7 * near.max() + 1e-3)).clamp_max(1)
            sigma *= torch.lerp(torch.tensor(self.between(0.08, 0.7)), torch.ones(()), near)
        if self.chance(0.12):  # a surface coil's steep fall
            fall = torch.linspace(-1, 1, shape[0]) * self.random.uniform(-0.6, 0.6)
            sigma *= 1 + fall[:, None, None]
        tissue = blurred(clean) > 0.15
        clean = self._with_spots(clean * coil, sigma, tissue).abs()
        if self.chance(0.5):  # scanners and coil combinations treat air in their own ways
            air = blurred((blurred(clean) < self.between(0.03, 0.12)).float()).clamp(0, 1)
            sigma *= self.between(0.04, 1.6) ** air
        if self.chance(0.1):  # pulsation and motion add noise in proportion to the signal
            sigma *= torch.hypot(torch.ones(()), self.between(0.5, 3) * blurred(clean))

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
        # Beside the part in phase with the signal, a sum of squares has 1, 3 or 7 of noise alone.
        others = self.random.choice([0, 1, 3, 7], p=(0.2, 0.64, 0.08, 0.08))
        noisy = clean + sigma * noise[0]
        if others:
            shifts = [(0, 0), *self.random.integers(4, 60, (others - 1, 2)).tolist()]
            power = sum(noise[1].square().roll(shift, (0, 1)) for shift in shifts)
            noisy = torch.hypot(noisy, sigma * power.sqrt())
        return Example(noisy, clean, sigma, tissue, noise[0], sigma * math.sqrt(others))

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

    def _ct(
        self, source: Source, slices: bool, shape: Sequence[int], thickness: float | None
    ) -> Example:
        # At its own resolution a denoised scan is too smooth, and would teach the filter to blur.
        coarseness = self.between(1.4, 5) if self.chance(0.85) else 1
        factors = self._factors(source, coarseness, thickness or self.thickness(slices))
        if self.chance(0.25):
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
        # Iterative reconstructions take out the fine noise, and leave blotches.
        if self.chance(0.2):
            blots = gaussian(noise, [self.between(0.6, 1.8)] * 2 + [0])
            noise = torch.lerp(noise, blots, self.random.uniform(0.6, 1))
            noise /= (noise / sigma).std()
        if self.chance(0.2 if slices else 0.5):  # helical slices overlap
            window = np.exp(-self.between(0.3, 3) * FREQUENCIES**2)
            noise = noise @ circulant(shape[2], window)
        unit = noise / sigma
        level = self.between(0.004, 0.07) if self.chance(0.9) else self.between(0.001, 0.15)
        tissue = blurred(anatomy) > 0.1
        scale = torch.full(shape, level)
        if self.chance(0.5):  # a whole slice varies more than a part of one does
            scale *= (self.between(0.08, 0.4) * self.field(shape)).exp()
        if self.chance(0.5):  # iterative reconstructions leave air and lung quieter
            quiet = torch.tensor(self.between(0.3, 1))
            scale *= torch.lerp(quiet, torch.ones(()), blurred(anatomy).clamp(0, 0.9) / 0.9)
        sigma = scale * sigma
        clean = self._with_spots(_with_rest(anatomy, rest, level), sigma, tissue)
        return Example(clean + scale * noise, clean, sigma, tissue, unit, torch.zeros(shape))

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


def _with_rest(anatomy: Tensor, rest: Tensor, level: float) -> Tensor:
    """Add back as much of the source's own noise and fine detail as the new noise will hide.

    A denoised scan alone is too smooth to serve as ground truth.
    """
    return anatomy + rest * min(1.0, OWN_NOISE * level / (float(rest.std()) + 1e-9))
