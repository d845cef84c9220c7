"""Each scheme beside other libraries that do its job."""

import itertools
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any
from unittest import mock

import cv2
import diplib
import numpy as np
import SimpleITK as sitk
import torch
import torch.nn.functional as F
from benchmarks.scans import clinical_head, noisy_head, size_of, with_noise
from common import CROP, colin27, compare, medians, once, table
from medpy.filter.smoothing import anisotropic_diffusion
from quality.motion import rigid
from scipy import ndimage
from sizes import box, grid, length
from torch import Tensor

import torchdiff as td
from torchdiff.core.image import checked_image
from torchdiff.measure.noise.repeats import align
from torchdiff.phantoms import add_noise, tissue_phantom
from torchdiff.workflows.denoise import job as denoising
from torchdiff.workflows.settings import SMOOTH

Jobs = Mapping[str, Callable[[], object]]
Contest = tuple[Jobs, Jobs]
"""Our jobs, and the peers that each of them is compared with."""


def _itk_image(x: Tensor) -> sitk.Image:
    return sitk.GetImageFromArray(x[0, 0].numpy())


def _on_the_head(x: Tensor) -> Iterator[Contest]:
    array, image = x[0, 0].numpy(), _itk_image(x)
    gradient = {"SimpleITK": partial(sitk.GradientAnisotropicDiffusion, image, 0.05)}
    yield (
        {"`PeronaMalik(kappa=20)`": partial(td.PeronaMalik(kappa=20.0), x)},
        {
            "MedPy": partial(anisotropic_diffusion, array, niter=5, kappa=20, gamma=1 / 7),
            "DIPlib": partial(diplib.PeronaMalikDiffusion, diplib.Image(array, None), 5, 20, 1 / 7),
            **gradient,
        },
    )
    layers = (td.PeronaMalik(), td.AdaptiveDiffusion(), td.OperationalDiffusion())
    yield {f"`{type(layer).__name__}`": partial(layer, x) for layer in layers}, gradient
    for layer, name in (
        (td.GradientDiffusion(), "GradientAnisotropicDiffusion"),
        (td.CurvatureDiffusion(), "CurvatureAnisotropicDiffusion"),
        (td.CurvatureFlow(), "CurvatureFlow"),
    ):
        ours = {
            f"`{type(layer).__name__}`": partial(layer, x),
            f"`compat.sitk.{name}`": partial(getattr(td.compat.sitk, name), image, 0.05),
        }
        theirs = {"SimpleITK": partial(getattr(sitk, name), image, 0.05)}
        yield ours, gradient if isinstance(layer, td.GradientDiffusion) else theirs


def _on_other_images(head: Tensor) -> Iterator[Contest]:
    slab = head[:, :, length(75) : length(105)].contiguous()
    like_theirs = td.TensorDiffusion(iterations=5, presmooth=1.0, window=3.0, refresh=1)
    image = diplib.Image(slab[0, 0].numpy(), None)
    yield (
        {f"`TensorDiffusion`, {size_of(slab.shape[2:])}": partial(like_theirs, slab)},
        {"DIPlib, same settings": partial(diplib.CoherenceEnhancingDiffusion, image, 1, 3, 5)},
    )

    body = td.phantoms.ct_phantom(length(512))[..., None].expand(-1, -1, -1, -1, length(16))
    a, b = (add_noise(body, 17.0, seed=seed) for seed in (0, 1))
    image = _itk_image(a.permute(0, 1, 4, 2, 3))
    peer = partial(sitk.GradientAnisotropicDiffusion, image, 0.0625, 3.0, 1, 10)
    yield (
        {
            f"`CorrelationDiffusion`, {size_of(a.shape[2:])}": partial(
                td.CorrelationDiffusion(), a, b
            )
        },
        {"SimpleITK, ten iterations": peer},
    )

    x = add_noise(tissue_phantom(grid(1024, 1024)).expand(1, 3, -1, -1), 8.0, seed=0)
    pixels = np.ascontiguousarray(x[0].permute(1, 2, 0).clamp(0, 255).byte().numpy())
    layer = td.PeronaMalik(kappa=25.0, connectivity=2)
    yield (
        {f"`PeronaMalik`, RGB, {size_of(x.shape[2:])}": partial(layer, x)},
        {"OpenCV, in uint8": partial(cv2.ximgproc.anisotropicDiffusion, pixels, 0.1, 0.03, 5)},
    )

    x = add_noise(tissue_phantom((64, 64)), 8.0, seed=0)
    yield (
        {"`PeronaMalik(kappa=20)`, 64x64": partial(td.PeronaMalik(kappa=20.0), x)},
        {"MedPy": partial(anisotropic_diffusion, x[0, 0].numpy(), niter=5, kappa=20, gamma=0.2)},
    )

    cube = head[box((26, 154), (44, 172), (26, 154))].contiguous().requires_grad_()

    def with_gradients(backend: str) -> Callable[[], object]:
        layer = td.PeronaMalik(kappa=20.0, learn=("kappa",), backend=backend)
        return lambda: torch.autograd.grad(layer(cube), [cube, *layer.parameters()], cube)

    yield (
        {f"`PeronaMalik` with gradients, {size_of(cube.shape[2:])}": with_gradients("fused")},
        {"PyTorch operations": with_gradients("shift")},
    )


def _milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:.0f}" if seconds > 0.01 else f"{1e3 * seconds:.2g}"


def libraries(options: Namespace) -> None:
    """The peers are slow, so each gets one round, even if it serves in several rows."""
    cv2.setNumThreads(options.threads)
    diplib.SetNumberOfThreads(options.threads)
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(options.threads)
    head, seconds, rows = noisy_head(options.data), {}, []
    for ours, peers in itertools.chain(_on_the_head(head), _on_other_images(head)):
        seconds |= medians({job: job for job in ours.values()}, options.rounds)
        seconds |= medians({job: job for job in peers.values() if job not in seconds}, 1)
        for (name, own), (peer, other) in itertools.product(ours.items(), peers.items()):
            ratio = f"{seconds[other] / seconds[own]:.1f}"
            rows.append((name, _milliseconds(seconds[own]), peer, ratio))
    title = f"On Colin27, {size_of(head.shape[2:])}, unless a size is given"
    table(title, ["", "ms", "Peer", "Peer's time over ours"], rows)


def thin_slices(options: Namespace) -> None:
    head = colin27(options.data)
    thick = F.interpolate(with_noise(head), grid(256, 256, 36), mode="area")
    learned, reverse = td.LearnedUpsampling(factor=(1, 1, 5)), td.ReverseDiffusion()
    smooth = td.ReverseDiffusion(**SMOOTH)
    for layer in (learned, reverse, smooth):
        layer(head[CROP])  # loads or compiles its kernels

    def report(title: str, jobs: Jobs) -> None:
        runs = {}
        for name, job in jobs.items():
            result, seconds, peak = once(job)
            runs[name] = (seconds, f"{peak / result.nbytes:.1f}")
        unit = next(iter(runs.values()))[0]
        rows = [(name, seconds, seconds / unit, memory) for name, (seconds, memory) in runs.items()]
        table(title, ["", "Seconds", "Ratio", "Peak memory, outputs"], rows)

    jobs = {
        "`LearnedUpsampling`": partial(learned, thick),
        "The same on ten times the slices": partial(learned, thick.repeat(1, 1, 1, 1, 10)),
        "SciPy's cubic `zoom`": partial(ndimage.zoom, thick[0, 0].numpy(), (1, 1, 5)),
    }
    report(f"From {size_of(thick.shape[2:])} to five times the slices, once", jobs)
    jobs = {
        "`ReverseDiffusion`": partial(reverse, head),
        "The same as `--start smooth` runs it": partial(smooth, head),
        "SciPy's cubic `zoom`": partial(ndimage.zoom, head[0, 0].numpy(), 2),
    }
    report("Colin27 at twice the resolution along each axis, once", jobs)


def measurements(options: Namespace) -> None:
    """What it costs to measure the filter's effect, in processor time."""
    head, rows = noisy_head(options.data)[0, 0], []
    scans = {"Colin27": (head, 1), "The same, as 36 thick slices": (head[..., :180:5], (1, 1, 5))}
    for (name, (x, spacing)), preset in itertools.product(scans.items(), ("mri", "mri-fast")):
        spent, review = [0.0], denoising.review

        def timed(*arguments: Any, spent: list[float] = spent, review: Any = review) -> Any:
            spent[0] -= time.process_time()
            found = review(*arguments)
            spent[0] += time.process_time()
            return found

        td.denoise(x[:40], spacing, preset=preset)
        with mock.patch.object(denoising, "review", timed):
            start = time.process_time()
            for _ in range(options.rounds):
                td.denoise(x, spacing, preset=preset)
            rest = time.process_time() - start - spent[0]
        rows.append((name, preset, rest / options.rounds, f"{spent[0] / rest:.1%}"))
    table("The measurements", ["", "Preset", "Seconds without them", "They add"], rows)


def alignment(options: Namespace) -> None:
    head = clinical_head(options.data)[0, 0].numpy()
    motion = rigid(head.shape, (1, 1, 1), (3, -2, 4), (4, -6, 2.5))
    first, second = (
        with_noise(torch.from_numpy(x)[None, None], seed)
        for seed, x in enumerate([head, ndimage.affine_transform(head, motion, order=1)])
    )
    jobs = {
        "Denoising one": lambda: td.denoise(first[0, 0]),
        "Aligning the two": lambda: align(checked_image(first), second),
    }
    compare(f"Two heads of {size_of(head.shape)}", jobs, options.rounds)
