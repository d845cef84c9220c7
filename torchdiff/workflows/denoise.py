"""Denoising in memory: the function, and the part of it that the command shares."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdiff.core.image import Spacing, admit
from torchdiff.io.atomic import PathLike
from torchdiff.io.files import check_dtype
from torchdiff.io.objects import Given, ImageLike
from torchdiff.io.scan import Scan
from torchdiff.measure.noise.estimates import as_level
from torchdiff.measure.noise.profile import NoiseProfile
from torchdiff.measure.noise.sampling import voxels_of
from torchdiff.solvers.stack import TensorStack
from torchdiff.workflows.acquired import AcquiredGrid, Planes, Shrunk
from torchdiff.workflows.choice import Choice, as_source, choose
from torchdiff.workflows.denoiser import Denoiser, kept_positive, levels, on_stored_grid
from torchdiff.workflows.given_noise import Noise, check_given, from_argument, of_volumes, with_gaps
from torchdiff.workflows.inputs import check_repeats, given_mask, introduce, with_spacing
from torchdiff.workflows.listener import Listener, Progress
from torchdiff.workflows.outcome import Outcome
from torchdiff.workflows.phase import check_phase_turn, with_phase
from torchdiff.workflows.screening import Screening
from torchdiff.workflows.series import NoSeriesError, SeriesDenoiser, is_joint, separately
from torchdiff.workflows.settings import FilterChoice, Settings


def denoise(
    image: ImageLike,
    spacing: Spacing = None,
    mask: ImageLike | None = None,
    *,
    preset: str | None = None,
    method: str | None = None,
    layer: nn.Module | PathLike | None = None,
    strength: float = 1.0,
    sigma: float | ImageLike | NoiseProfile | None = None,
    noise: str | None = None,
    rician: bool = False,
    tune: bool = False,
    minutes: float | None = None,
    coupled: bool = False,
    volumes: str | None = None,
    phase: ImageLike | None = None,
    phase_turn: float | None = None,
    dimensions: int | None = None,
    dtype: str = "float32",
    device: str | torch.device | None = None,
    details: bool = False,
    progress: Progress | None = None,
) -> Any:
    """Remove the noise from a scan and keep its edges, exactly as ``torchdiff denoise`` does.

    It estimates the noise, chooses a preset, filters an enlarged scan on the grid on which it was
    acquired, and moves nothing between thick slices. Its choices go to the ``torchdiff`` logger as
    information, and its doubts as warnings. The result has no gradient: for that, call a layer.

    Args:
        image: A NumPy array or a tensor with up to three spatial axes and a fourth for volumes; a
            nibabel or SimpleITK image; a `Scan`; or a file's name, which is read as a `Scan`.
        spacing: The step along each spatial axis. By default the image's own, or equal steps.
        mask: An image of any of those kinds that is non-zero where to work.
        preset: ``"mri"``, ``"ct"`` or ``"mri-fast"``. By default the scan decides. A name such
            as ``"mri@3"`` pins a version, with its noise estimate.
        method: A paper's filter at its defaults, in place of a preset: ``"perona-malik"``,
            ``"adaptive"``, ``"operational"``, ``"implicit"``, ``"curvature"``, ``"edge"`` or
            ``"coherence"``.
        layer: Any filter of single images, such as ``PeronaMalik(kappa=30)``, or a layer file.
        strength: Above 1 smooths more, and below 1 less.
        sigma: The noise's standard deviation, if you know it: a number, a map as an image of any
            of those kinds, or a `NoiseProfile`.
        noise: How to estimate it otherwise: ``"white"``, ``"correlated"`` or ``"local"``. By
            default a local map for the presets, and one level of white noise for the methods.
        rician: Also remove the bias of a magnitude MR image.
        tune: First fit the filter to this scan, by itself. It stays as it is unless a part of the
            scan that was held back clearly gains.
        minutes: The most time to spend on that.
        coupled: Let the volumes share their edges. It needs a Perona-Malik filter.
        volumes: ``"joint"`` filters a series as a whole, by `JointDiffusion`, and ``"separate"``
            one volume at a time. By default the MR presets take three or more volumes jointly.
        phase: The phase that goes with a magnitude image. The series is then denoised as complex
            data, and its magnitude returned. A complex image needs none, and comes back complex.
        phase_turn: What a full turn is in the phase's units, such as 360 or 8192. It is needed
            only if neither a sidecar nor the phase's own wraps show it.
        dimensions: 2 filters within slices, and 3 across them too. By default it is 2 for slices
            that are three pixels thick or more.
        dtype: ``"float32"``, or ``"same"`` for the input's type, rounded and clipped.
        device: Where to filter. By default where a tensor is, and else on the CPU.
        details: Return an `Outcome`, which also has the noise map and all that was chosen.
        progress: Is called with what is being counted, how many are done, and their number, as in
            ``progress("volume", 3, 20)``.

    Returns:
        An image of the kind that was given, with its geometry; or an `Outcome`.

    Examples:
        >>> import numpy as np
        >>> noisy = np.random.default_rng(0).normal(100, 5, (40, 48, 32))
        >>> outcome = denoise(noisy, details=True)
        >>> outcome.description, round(outcome.sigma[0]), bool(outcome.image.std() < 1.5)
        ('preset mri (no sign of CT)', 5, True)
    """
    check_dtype(dtype)
    choice = choose(FilterChoice(preset=preset, method=method, layer=as_source(layer)))
    given, listener = Given(image, complex_too=True), Listener(progress)
    settings = Settings(
        strength=strength,
        sigma=from_argument(sigma, given),
        noise=noise,
        rician=rician,
        tune=tune,
        minutes=minutes,
        coupled=coupled,
        volumes=volumes,
        phase_turn=phase_turn,
        dimensions=dimensions,
        device=given.device if device is None else device,
    )
    scan, inside = with_spacing(given.scan, spacing), given_mask(mask, given)
    introduce(scan, "the image", listener)
    check_phase_turn(phase_turn, has_phase=phase is not None)
    if phase is not None:
        angles = given.companion(phase, "the phase")
        check_repeats(given.scan, angles, "the image", "the phase")
        scan = with_phase(scan, angles, phase_turn, listener)
    done = denoise_scans([scan], inside, choice, settings, listener)
    done = done if phase is None else done.magnitudes()
    if details:
        return done.like(given, dtype, listener)
    return given.like(done.result.reshape(scan.image.shape), dtype)


class Denoised(NamedTuple):
    scan: Scan
    """What was filtered. Coupled volumes or scans are its channels."""
    result: Tensor
    noises: list[Noise]
    """One for each of the scan's volumes."""
    denoiser: Denoiser

    def magnitudes(self) -> "Denoised":
        """Of a complex scan and its result."""
        scan = dataclasses.replace(self.scan, image=self.scan.image.abs())
        return self._replace(scan=scan, result=self.result.abs())

    def like(self, given: Given, dtype: str, listener: Listener) -> Outcome:
        """With images of the kind that was given."""
        shape = given.scan.image.shape
        return Outcome(
            image=given.like(self.result.reshape(shape), dtype),
            layer=self.denoiser.layer,
            description=self.denoiser.origin,
            spacing=self.denoiser.spacing,
            noise=given.like(self.noise_map().reshape(shape)),
            sigma=tuple(levels(self.noises).flatten().tolist()),
            notes=tuple(listener.notes),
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
    if is_joint(scan, choice, settings, listener):
        try:
            return _denoise_series(scan, mask, SeriesDenoiser(scan, choice, settings, listener))
        except NoSeriesError as cause:
            settings = separately(settings, cause, listener)
    denoiser, volumes = Denoiser(scan, choice, settings, listener), scan.image.split(1)
    if grid := denoiser.acquired_grid(voxels_of(admit(volumes[0], mask=mask))):
        return _denoise_as_acquired(scan, mask, grid, denoiser.on_grid(grid, scan), listener)
    if settings.tune:
        denoiser.tune(scan, mask)
    denoiser.settle()
    noises = [denoiser.noise(voxels_of(admit(x, mask=mask)), k) for k, x in enumerate(volumes)]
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
        denoiser.noise(voxels_of(admit(each.image, mask=each.mask)), k)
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
