"""`td.denoise_pair`."""

import dataclasses
from typing import Any

import torch
from torch import nn

from torchdiff.core.image import Spacing
from torchdiff.io.atomic import PathLike
from torchdiff.io.files import check_dtype
from torchdiff.io.objects import Given, ImageLike
from torchdiff.workflows.choice import as_source
from torchdiff.workflows.inputs import open_companion, open_given
from torchdiff.workflows.listener import Listener, Progress
from torchdiff.workflows.pair.job import PairJob
from torchdiff.workflows.pipeline.workspace import Workspace
from torchdiff.workflows.settings import PairChoice, Settings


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
    keep_noise: float = 0.0,
    dimensions: int | None = None,
    dtype: str = "float32",
    device: str | torch.device | None = None,
    details: bool = False,
    progress: Progress | None = None,
) -> Any:
    """Denoise the mean of two scans with independent noise, as ``torchdiff denoise-pair`` does.

    By default it shifts the second scan onto the first, measures the noise from their difference,
    and filters their mean with a preset. Where they disagree beyond their noise, the first counts
    alone. `method`, `layer` or any of their options gives one of Mayer's filters instead, with no
    alignment.

    Args:
        first: A CT reconstruction from the even projections, or one repeat of an MR scan. It may
            be of any kind that `denoise` takes.
        second: The other, on the same grid.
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
    check_dtype(dtype)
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
    given, listener = Given(first, "the first image"), Listener(progress)
    settings = Settings(
        keep_noise=keep_noise,
        dimensions=dimensions,
        device=given.device if device is None else device,
    )
    job = PairJob(asked, settings)
    a = open_given(first, given, spacing, listener, "the first image")
    b = open_companion(second, "the second image", given, a)
    if b is None:
        raise TypeError("the second image is None: give a repeat of the first, or use `denoise`.")
    for note in b.header.notes:
        listener.warn(f"the second image: {note}")
    inside = open_companion(mask, "the mask", given, a)
    done = job(a, b, inside, Workspace(listener), with_noise=details)
    return dataclasses.replace(done, title="The mean of the two images").like(given, dtype, details)
