"""`td.denoise_repeats`, and `td.denoise_pair`, which also has Mayer's filters."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from torchdiff.core.image import Spacing
from torchdiff.io.atomic import PathLike
from torchdiff.io.files import check_dtype
from torchdiff.io.objects import Given, ImageLike
from torchdiff.workflows.choice import as_source
from torchdiff.workflows.inputs import open_companion, open_given
from torchdiff.workflows.pair.job import PairJob
from torchdiff.workflows.pipeline.workspace import Workspace
from torchdiff.workflows.reporter import Progress, Reporter
from torchdiff.workflows.settings import PairChoice, Settings

_ORDINALS = ("first", "second", "third", "fourth")


def denoise_pair(
    first: ImageLike,
    second: ImageLike,
    spacing: Spacing = None,
    mask: ImageLike | None = None,
    *,
    preset: str | None = None,
    method: str | None = None,
    layer: nn.Module | PathLike | None = None,
    noise_reduction: float | None = None,
    tau: float | None = None,
    beta: float | None = None,
    gamma: float | None = None,
    cycles: int | None = None,
    levels: int | None = None,
    power: float | None = None,
    strength: float = 1.0,
    volumes: str | None = None,
    keep_noise: float = 0.0,
    dimensions: int | None = None,
    dtype: str = "float32",
    device: str | torch.device | None = None,
    details: bool = False,
    progress: Progress | None = None,
) -> Any:
    """Denoise the mean of two scans with independent noise, as ``torchdiff denoise-pair`` does.

    By default it is `denoise_repeats` for two. `method`, `layer` or any of their options gives one
    of Mayer's filters instead, with no alignment.

    Args:
        first: A CT reconstruction from the even projections, or one repeat of an MR scan. It may
            be of any kind that `denoise` takes.
        second: The other. Mayer's filters need it on the same grid.
        spacing: As for `denoise`.
        mask: As for `denoise`.
        preset: As for `denoise`.
        method: ``"isotropic"`` or ``"anisotropic"`` for `CorrelationDiffusion`, or ``"wavelet"``
            for `CorrelationWavelet`.
        layer: A filter of pairs or a layer file, in place of a method and its options.
        noise_reduction: The percentage of the noise to remove in flat regions. It sets `tau` or
            `power`.
        tau: As for `CorrelationDiffusion`.
        beta: As for `CorrelationDiffusion`.
        gamma: As for `CorrelationDiffusion`.
        cycles: As for `CorrelationDiffusion`.
        levels: As for either layer.
        power: As for `CorrelationWavelet`.
        strength: As for `denoise`.
        volumes: As for `denoise`.
        keep_noise: As for `denoise`.
        dimensions: As for `denoise`.
        dtype: As for `denoise`.
        device: As for `denoise`.
        details: Return an `Outcome`, whose noise is that of the plain mean.
        progress: As for `denoise`.

    Returns:
        An image like `first`, or an `Outcome`.

    Examples:
        >>> import numpy as np
        >>> a, b = np.random.default_rng(0).normal(100, 10, (2, 96, 96))
        >>> round(float(denoise_pair(a, b, noise_reduction=50).std() / ((a + b) / 2).std()), 1)
        0.5
    """
    asked = PairChoice(
        preset=preset,
        method=method,
        layer=as_source(layer),
        noise_reduction=noise_reduction,
        tau=tau,
        beta=beta,
        gamma=gamma,
        cycles=cycles,
        levels=levels,
        power=power,
    )
    settings = {"keep_noise": keep_noise, "dimensions": dimensions, "device": device}
    settings |= {"strength": strength, "volumes": volumes}
    return _denoised([first, second], spacing, mask, asked, settings, dtype, details, progress)


def denoise_repeats(
    images: Sequence[ImageLike],
    spacing: Spacing = None,
    mask: ImageLike | None = None,
    *,
    preset: str | None = None,
    strength: float = 1.0,
    volumes: str | None = None,
    keep_noise: float = 0.0,
    dimensions: int | None = None,
    dtype: str = "float32",
    device: str | torch.device | None = None,
    details: bool = False,
    progress: Progress | None = None,
) -> Any:
    """Align repeats of a scan and denoise their mean, as ``torchdiff denoise-repeats`` does.

    Each repeat is moved rigidly onto the first scan, and matched to its scale and shading. It is
    then weighted by its local noise level, and left out where it disagrees or has no data. One that
    cannot be used is left out with a warning, as long as two scans remain.

    Args:
        images: Two or more, of any kind that `denoise` takes. Their grids may differ.
        spacing: As for `denoise`, and so are all the other options.

    Returns:
        An image like the first, or an `Outcome` whose noise is that of the weighted mean.
    """
    if not isinstance(images, list | tuple) or len(images) < 2:
        raise ValueError("images must be a list of two or more scans: give one, or use `denoise`.")
    settings = {"keep_noise": keep_noise, "dimensions": dimensions, "device": device}
    settings |= {"strength": strength, "volumes": volumes}
    asked = PairChoice(preset=preset)
    return _denoised(images, spacing, mask, asked, settings, dtype, details, progress)


def _denoised(
    images: Sequence[ImageLike],
    spacing: Spacing,
    mask: ImageLike | None,
    asked: PairChoice,
    settings: dict[str, Any],
    dtype: str,
    details: bool,
    progress: Progress | None,
) -> Any:
    check_dtype(dtype)
    given, reporter = Given(images[0], "the first image"), Reporter(progress)
    job = PairJob(asked, Settings(**settings | {"device": settings["device"] or given.device}))
    sources = [open_given(images[0], given, spacing, reporter, "the first image")]
    for number, image in enumerate(images[1:], 1):
        name = (
            f"the {_ORDINALS[number]} image" if number < len(_ORDINALS) else f"image {number + 1}"
        )
        name = str(image) if isinstance(image, str | os.PathLike) else name
        if (source := open_companion(image, name, given, sources[0])) is None:
            raise TypeError(f"{name} is None: give a repeat of the first, or use `denoise`.")
        for note in source.header.notes:
            reporter.warn(f"{name}: {note}")
        sources.append(source)
    inside = open_companion(mask, "the mask", given, sources[0])
    done = job(sources, inside, Workspace(reporter), with_noise=details)
    return dataclasses.replace(done, title="The mean of the images").like(given, dtype, details)
