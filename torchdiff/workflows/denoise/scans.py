"""Denoising scans in memory, for the function and the command alike."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.image import checked_image
from torchdiff.io.objects import Given
from torchdiff.io.scan import Scan
from torchdiff.measure.noise.estimates import as_level
from torchdiff.measure.noise.sampling import voxels_of
from torchdiff.solvers.acquired import AcquiredGrid, Planes, Shrunk
from torchdiff.solvers.stack import TensorStack
from torchdiff.workflows.choice import Choice
from torchdiff.workflows.denoise.given_noise import (
    Noise,
    check_given,
    of_volumes,
    with_gaps,
)
from torchdiff.workflows.denoise.series import SeriesDenoiser, try_jointly
from torchdiff.workflows.denoise.setup import Denoiser, kept_positive, levels, on_stored_grid
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.outcome import Outcome, Verdict
from torchdiff.workflows.report.comparison import Comparison
from torchdiff.workflows.review import Review
from torchdiff.workflows.screening import Screening
from torchdiff.workflows.settings import Settings


class Denoised(NamedTuple):
    scan: Scan
    """What was filtered. Coupled volumes or scans are its channels."""
    result: Tensor
    noises: list[Noise]
    """One for each of the scan's volumes."""
    denoiser: Denoiser
    score: float = 0.0
    """The verdict's."""

    def magnitudes(self) -> "Denoised":
        """Of a complex scan and its result."""
        scan = dataclasses.replace(self.scan, image=self.scan.image.abs())
        return self._replace(scan=scan, result=self.result.abs())

    def comparison(self, title: str, listener: Listener) -> Comparison:
        done, steps = self.magnitudes() if self.result.is_complex() else self, self.denoiser.spacing
        sigma = levels(self.noises)
        account = (
            f"The noise's standard deviation was taken to be {sigma.median():.3g}. "
            f"The scan was filtered by {self.denoiser.summary.removeprefix('from ')}."
        )
        return Comparison(
            title,
            done.scan,
            done.result,
            account,
            tuple(listener.notes),
            steps,
            self.noises,
            self.score,
        )

    def like(self, given: Given, dtype: str, listener: Listener) -> Outcome:
        """With images of the kind that was given."""
        shape, comparison = given.scan.image.shape, self.comparison("The image", listener)
        return Outcome(
            image=given.like(self.result.reshape(shape), dtype),
            layer=self.denoiser.layer,
            description=self.denoiser.origin,
            spacing=self.denoiser.spacing,
            noise=given.like(self.noise_map().reshape(shape)),
            sigma=tuple(levels(self.noises).flatten().tolist()),
            notes=tuple(listener.notes),
            verdict=Verdict.of(comparison, given),
            _comparison=comparison.bare(),
        )

    def noise_map(self) -> Tensor:
        """Shaped like the result."""
        like = self.result[:1].real
        return torch.cat([as_level(noise, like).expand_as(like) for noise in self.noises])


@torch.no_grad()
def denoise_scans(
    scans: Sequence[Scan],
    mask: Tensor | None,
    choice: Choice | None,
    settings: Settings,
    listener: Listener,
) -> Denoised:
    """Filter one scan, or several on one grid as coupled channels."""
    check_given(settings.sigma, tuple(scans[0].image.shape))
    if settings.coupled and isinstance(settings.sigma, Tensor) and len(scans) == 1:
        settings = dataclasses.replace(settings, sigma=settings.sigma.flatten(0, 1)[None])
    scan = _as_channels(scans) if settings.coupled else scans[0]
    done = _denoise_screened(scan, mask, choice, settings, listener)
    review = Review(done.result.shape, done.denoiser.spacing, settings)
    result = review.whole(done.scan.image, done.result, mask)
    return done._replace(result=result, score=review.conclude(listener))


def _denoise_screened(
    scan: Scan, mask: Tensor | None, choice: Choice | None, settings: Settings, listener: Listener
) -> Denoised:
    screening = Screening(scan)
    if screening.is_plain():
        return _denoise_plain(scan, mask, choice, settings, listener)
    screening.tell(listener)
    kept, volumes = screening.kept, scan.image.split(1)
    rest = dataclasses.replace(
        scan, image=torch.cat([screening.hidden(k, volumes[k]) for k in kept])
    )
    settings = dataclasses.replace(settings, sigma=of_volumes(settings.sigma, kept))
    done = _denoise_plain(rest, mask, choice, settings, listener)
    result = scan.image.clone()
    for index, filtered in zip(kept, done.result.reshape(rest.image.shape).split(1), strict=True):
        result[index] = screening.restored(index, volumes[index], filtered)[0]
    # A series is filtered with its channels as volumes.
    shape = (-1, *done.result.shape[1:])
    scan = dataclasses.replace(scan, image=scan.image.reshape(shape))
    noises = with_gaps(done.noises, kept, len(volumes))
    return Denoised(scan, result.reshape(shape), noises, done.denoiser)


def _denoise_plain(
    scan: Scan, mask: Tensor | None, choice: Choice | None, settings: Settings, listener: Listener
) -> Denoised:
    def as_series() -> Denoised:
        return _denoise_series(scan, mask, SeriesDenoiser(scan, choice, settings, listener))

    done, settings = try_jointly(scan, choice, settings, listener, as_series)
    if done is not None:
        return done
    denoiser, volumes = Denoiser(scan, choice, settings, listener), scan.image.split(1)
    if grid := denoiser.acquired_grid(voxels_of(checked_image(volumes[0], mask=mask))):
        return _denoise_as_acquired(scan, mask, grid, denoiser.on_grid(grid, scan), listener)
    if settings.tune:
        denoiser.tune(scan, mask)
    denoiser.settle()
    noises = [
        denoiser.noise(voxels_of(checked_image(x, mask=mask)), k) for k, x in enumerate(volumes)
    ]
    denoiser.announce(noises)
    results = [
        kept_positive(denoiser(x, mask, noise), x)
        for x, noise in listener.counted("volume", list(zip(volumes, noises, strict=True)))
    ]
    return Denoised(scan, results[0] if len(results) == 1 else torch.cat(results), noises, denoiser)


def _denoise_as_acquired(
    scan: Scan, mask: Tensor | None, grid: AcquiredGrid, denoiser: Denoiser, listener: Listener
) -> Denoised:
    volumes = [Planes.of(x, mask) for x in scan.image.split(1)]
    shrunk = [Shrunk(grid, functools.partial(list, [planes])) for planes in volumes]
    if denoiser.settings.tune:
        denoiser.tune(
            scan.with_image(torch.cat([each.image for each in shrunk])), shrunk[0].mask[:, :1]
        )
    denoiser.settle()
    noises = [
        denoiser.noise(voxels_of(checked_image(each.image, mask=each.mask)), k)
        for k, each in enumerate(shrunk)
    ]
    denoiser.announce(noises)
    stored, results = [on_stored_grid(noise, grid) for noise in noises], []
    for index in listener.counted("volume", range(len(volumes))):
        small, x = shrunk[index], volumes[index].values
        denoiser.check(x)
        y = small.enlarger(denoiser.filtered(small.image, small.mask, noises[index]))(
            volumes[index]
        )
        results.append(kept_positive(denoiser.finish(x, y, mask, stored[index]), x))
    return Denoised(scan, torch.cat(results), stored, denoiser)


def _denoise_series(scan: Scan, mask: Tensor | None, denoiser: SeriesDenoiser) -> Denoised:
    if denoiser.settings.tune:
        denoiser.tune(scan, mask)
    denoiser.settle()
    scan = dataclasses.replace(scan, image=scan.image.flatten(0, 1).unsqueeze(1))
    volumes = scan.image.split(1)
    stack = TensorStack(
        torch.empty((), dtype=torch.float32, device=denoiser.device).expand(denoiser.shape)
    )
    solved = denoiser.solve(stack.from_volumes(map(denoiser.parts_of, volumes)), mask)
    result = torch.empty_like(scan.image)
    for index, volume in enumerate(volumes):
        result[index : index + 1] = denoiser.finished(solved, index, volume, mask)
    return Denoised(scan, result, denoiser.noises, denoiser)


def _as_channels(scans: Sequence[Scan]) -> Scan:
    first = scans[0]
    if len(scans) == 1:
        return dataclasses.replace(first, image=first.image.flatten(0, 1)[None])
    parts = [scan.image.reshape(*scan.image.shape[:2], *first.image.shape[2:]) for scan in scans]
    return dataclasses.replace(first, image=torch.cat(parts, 1))
