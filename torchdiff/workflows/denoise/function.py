"""The function `td.denoise`."""

from typing import Any

import torch
from torch import nn

from torchdiff.core.image import Spacing
from torchdiff.io.atomic import PathLike
from torchdiff.io.files import check_dtype
from torchdiff.io.objects import Given, ImageLike
from torchdiff.measure.noise.profile import NoiseProfile
from torchdiff.workflows.choice import as_source, choose
from torchdiff.workflows.denoise.denoiser import check_settings
from torchdiff.workflows.denoise.job import denoise_sources
from torchdiff.workflows.denoise.phase import check_phase_turn
from torchdiff.workflows.inputs import open_companion, open_given
from torchdiff.workflows.pipeline.estimate import from_argument
from torchdiff.workflows.pipeline.workspace import Workspace
from torchdiff.workflows.reporter import Progress, Reporter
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
    keep_noise: float = 0.0,
    sigma: float | ImageLike | NoiseProfile | None = None,
    noise: str | None = None,
    rician: bool = False,
    coils: int | None = None,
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

    It estimates the noise, chooses a preset, filters an interpolated scan on the grid on which it
    was acquired, and moves nothing between thick slices. Its choices go to the ``torchdiff`` logger
    as information, and possible problems as warnings. The result has no gradient: for that, call a
    layer.

    Args:
        image: A NumPy array or a tensor with up to three spatial axes and a fourth for volumes; a
            nibabel or SimpleITK image; a `Scan`; or a file's name, which is read as a `Scan`.
        spacing: The voxel size along each spatial axis. By default the image's own, or isotropic.
        mask: An image of any of those kinds that is non-zero where to work.
        preset: ``"mri"``, ``"ct"`` or ``"mri-fast"``. By default the scan decides. A name such
            as ``"mri@3"`` pins a version, with its noise estimate.
        method: A paper's filter at its defaults, in place of a preset: ``"perona-malik"``,
            ``"adaptive"``, ``"operational"``, ``"implicit"``, ``"curvature"``, ``"edge"`` or
            ``"coherence"``.
        layer: Any filter of single images, such as ``PeronaMalik(kappa=30)``, or a layer file.
        strength: Above 1 smooths more, and below 1 less.
        keep_noise: The fraction of what was removed to add back, from 0 to 1. About 0.5 keeps faint
            spots nearly as visible as they were.
        sigma: The noise's standard deviation, if you know it: a number, a map as an image of any
            of those kinds, or a `NoiseProfile`.
        noise: How to estimate it otherwise: ``"white"``, ``"correlated"`` or ``"local"``. By
            default a local map for the presets, and one level of white noise for the methods.
        rician: Also remove the Rician bias of a magnitude MR image.
        coils: For `rician`, the number of coils combined by sum of squares. By default 1, which
            suits SENSE and adaptive combination.
        tune: First fine-tune the filter on this scan, without a reference. The tuned filter is used
            only if it is clearly better on a held-out part of the scan.
        minutes: The time limit for `tune`.
        coupled: Use one edge map for all the volumes. It needs a Perona-Malik filter.
        volumes: ``"joint"`` filters a series as a whole, by `JointDiffusion`, and ``"separate"``
            one volume at a time. By default the MR presets take three or more volumes jointly.
        phase: The phase that goes with a magnitude image. The series is then denoised as complex
            data, and its magnitude returned. A complex image needs none, and comes back complex.
        phase_turn: The value of `phase` that stands for 2 pi, such as 360 or 8192. It is needed
            only if neither a sidecar nor the phase's own wraps show it.
        dimensions: 2 filters within slices, and 3 across them too. By default it is 2 for slices
            that are at least three times as thick as their pixels are wide.
        dtype: ``"float32"``, or ``"same"`` for the input's type, rounded and clipped.
        device: Where to filter. By default where a tensor is, and else on the CPU.
        details: Return an `Outcome`, which also has the noise map, the verdict and all that was
            chosen. A notebook shows it in the viewer.
        progress: A function that is called with what is being counted, how many are done, and their
            number, as in ``progress("volume", 3, 20)``.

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
    given, reporter = Given(image, complex_too=True), Reporter(progress)
    settings = Settings(
        strength=strength,
        keep_noise=keep_noise,
        sigma=from_argument(sigma, given),
        noise=noise,
        rician=rician,
        coils=coils,
        tune=tune,
        minutes=minutes,
        coupled=coupled,
        volumes=volumes,
        phase_turn=phase_turn,
        dimensions=dimensions,
        device=given.device if device is None else device,
    )
    check_settings(settings)
    check_phase_turn(phase_turn, has_phase=phase is not None)
    source = open_given(image, given, spacing, reporter)
    inside = open_companion(mask, "the mask", given, source)
    angles = open_companion(phase, "the phase", given, source)
    done = denoise_sources([source], inside, choice, settings, Workspace(reporter), angles)
    return done.like(given, dtype, details)
