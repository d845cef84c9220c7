"""Each scheme beside the fastest other tool for its job."""

import functools
import itertools
import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any
from unittest import mock

import cv2
import diplib
import numpy as np
import SimpleITK as sitk
import torch
from common import CROP, PEAK, colin27, compare, medians, peak_bytes, table
from medpy.filter.smoothing import anisotropic_diffusion
from quality.motion import rigid
from scipy import ndimage
from torch import Tensor

import torchdiff as td
from torchdiff.core.image import checked_image
from torchdiff.measure.noise.repeats import align
from torchdiff.phantoms import add_noise, tissue_phantom
from torchdiff.workflows.denoise import job as denoising
from torchdiff.workflows.settings import SMOOTH


def noisy_head(options: Namespace) -> Tensor:
    return add_noise(colin27(options.data), 0.05 * PEAK, kind="rician", seed=0)


def simpleitk(x: Tensor, iterations: int) -> Callable[[], object]:
    image = sitk.GetImageFromArray(x[0, 0].numpy())
    return lambda: sitk.GradientAnisotropicDiffusion(image, 0.0625, 3.0, 1, iterations)


def explicit(options: Namespace) -> None:
    x = noisy_head(options)
    array, spare = x[0, 0].numpy(), torch.empty_like(x)
    six, all_26 = td.PeronaMalik(kappa=20.0), td.PeronaMalik(kappa=20.0, connectivity=3)
    default = td.PeronaMalik()
    jobs = {
        "torchdiff": lambda: six(x),
        "torchdiff, noise estimate included": lambda: default(x),
        "torchdiff, 26 neighbours": lambda: all_26(x),
        "Five plain copies": lambda: [spare.copy_(x) for _ in range(5)],
        "MedPy": lambda: anisotropic_diffusion(array, niter=5, kappa=20, gamma=1 / 7),
        "DIPlib": lambda: diplib.PeronaMalikDiffusion(diplib.Image(array, None), 5, 20, 1 / 7),
        "SimpleITK": simpleitk(x, 5),
    }
    compare("Five 6-neighbour steps on Colin27", jobs, options.rounds)


def backward(options: Namespace) -> None:
    x = noisy_head(options)[..., 26:154, 44:172, 26:154].contiguous().requires_grad_()

    def job(backend: str) -> Callable[[], object]:
        layer = td.PeronaMalik(kappa=20.0, learn=("kappa",), backend=backend)
        return lambda: torch.autograd.grad(layer(x), [x, *layer.parameters()], x)

    jobs = {backend: job(backend) for backend in ("fused", "shift")}
    compare("Forward and backward, five steps at 128^3", jobs, options.rounds)


def automatic(options: Namespace) -> None:
    x = noisy_head(options)
    jobs = {
        "OperationalDiffusion, searches included": lambda: td.OperationalDiffusion()(x),
        "AdaptiveDiffusion": lambda: td.AdaptiveDiffusion()(x),
        "SimpleITK, five iterations": simpleitk(x, 5),
    }
    compare("Automatic filters on Colin27", jobs, options.rounds)


def pair(options: Namespace) -> None:
    body = td.phantoms.ct_phantom(512)[..., None].expand(-1, -1, -1, -1, 16)
    a, b = (add_noise(body, 17.0, seed=seed) for seed in (0, 1))
    jobs = {
        "CorrelationDiffusion": lambda: td.CorrelationDiffusion()(a, b),
        "The same, anisotropic": lambda: td.CorrelationDiffusion(anisotropic=True)(a, b),
        "The same, on its tensor path": lambda: td.CorrelationDiffusion(backend="shift")(a, b),
        "CorrelationWavelet": lambda: td.CorrelationWavelet()(a, b),
        "SimpleITK, ten iterations on one volume": simpleitk(a.permute(0, 1, 4, 2, 3), 10),
    }
    compare("A pair of 512x512x16 volumes", jobs, options.rounds)
    apart = (jobs["CorrelationDiffusion"]() - jobs["The same, on its tensor path"]()).abs().max()
    print(f"\nThe two paths differ by at most {apart:.1g} HU.")


def upsampling(options: Namespace) -> None:
    x = colin27(options.data)
    jobs = {
        "scipy.ndimage.zoom, order 3": lambda: ndimage.zoom(x[0, 0].numpy(), 2, order=3),
        "ReverseDiffusion, run to its tolerance": lambda: td.ReverseDiffusion()(x),
        "The same, with --start smooth": lambda: td.ReverseDiffusion(**SMOOTH)(x),
    }
    td.ReverseDiffusion()(x[CROP])
    rows = []
    for name, job in jobs.items():
        start = time.perf_counter()
        memory = peak_bytes(job) / (8 * x.nbytes)
        seconds = time.perf_counter() - start
        rows.append((name, seconds, seconds / (rows[0][1] if rows else seconds), memory))
    table(
        "All of Colin27 at factor 2, once",
        ["", "Seconds", "Ratio", "Peak memory over the output's"],
        rows,
    )
    fused, shift = (td.ReverseDiffusion(iterations=10, backend=b) for b in ("fused", "shift"))
    jobs = {"fused": lambda: fused(x[CROP]), "shift": lambda: shift(x[CROP])}
    compare("Ten iterations on the quality crop at factor 2", jobs, options.rounds)


def colour(options: Namespace) -> None:
    cv2.setNumThreads(options.threads)
    x = add_noise(tissue_phantom((1024, 1024)).expand(1, 3, -1, -1), 8.0, seed=0)
    pixels = np.ascontiguousarray(x[0].permute(1, 2, 0).clamp(0, 255).byte().numpy())
    layer = td.PeronaMalik(kappa=25.0, connectivity=2)
    jobs = {
        "torchdiff, float32": lambda: layer(x),
        "OpenCV, uint8": lambda: cv2.ximgproc.anisotropicDiffusion(pixels, 0.1, 0.03, 5),
    }
    compare("Five 8-neighbour steps on three coupled channels of 1024x1024", jobs, options.rounds)


def small(options: Namespace) -> None:
    x = add_noise(tissue_phantom((64, 64)), 8.0, seed=0)
    fixed, default = td.PeronaMalik(kappa=20.0), td.PeronaMalik()
    jobs = {
        "PeronaMalik(kappa=20)": lambda: fixed(x),
        "PeronaMalik(), which estimates the noise": lambda: default(x),
        "MedPy": lambda: anisotropic_diffusion(x[0, 0].numpy(), niter=5, kappa=20, gamma=0.2),
    }
    times = medians(jobs, options.rounds)
    rows = [(name, round(1e6 * t), t / next(iter(times.values()))) for name, t in times.items()]
    table("One call on 64x64", ["", "Microseconds", "Ratio"], rows)


def measurements(options: Namespace) -> None:
    """What it costs to measure the filter's effect, in processor time."""
    head, rows = noisy_head(options)[0, 0], []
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


def itk(options: Namespace) -> None:
    """The peers take minutes, and run once."""
    x, rows = noisy_head(options), []
    image = sitk.GetImageFromArray(x[0, 0].numpy())
    layers = {
        "GradientAnisotropicDiffusion": td.GradientDiffusion(),
        "CurvatureAnisotropicDiffusion": td.CurvatureDiffusion(),
        "CurvatureFlow": td.CurvatureFlow(),
    }
    for name, layer in layers.items():
        start = time.perf_counter()
        theirs = getattr(sitk, name)(image, 0.05)
        seconds, ours = (
            time.perf_counter() - start,
            functools.partial(getattr(td.compat.sitk, name), image, 0.05),
        )
        times = medians({"layer": functools.partial(layer, x), "compat": ours}, options.rounds)
        apart = np.abs(sitk.GetArrayFromImage(ours() - theirs)).max() / float(x.max() - x.min())
        rows.append(
            (name, seconds, seconds / times["layer"], seconds / times["compat"], f"{apart:.0e}")
        )
    header = ["", "SimpleITK, s", "Over the layer's", "Over compat's", "Difference, of the range"]
    table("Five iterations of SimpleITK's filters on Colin27", header, rows)


def tensors(options: Namespace) -> None:
    """On a slab, since DIPlib takes minutes for each iteration on the whole head."""
    x = noisy_head(options)[:, :, 75:105].contiguous()
    start = time.perf_counter()
    diplib.CoherenceEnhancingDiffusion(diplib.Image(x[0, 0].numpy(), None), 1, 3, 5)
    seconds = time.perf_counter() - start
    like_theirs = td.TensorDiffusion(iterations=5, presmooth=1.0, window=3.0, refresh=1)
    jobs = {
        "torchdiff, with DIPlib's blurs and refresh=1": functools.partial(like_theirs, x),
        "torchdiff, at its defaults": functools.partial(td.TensorDiffusion(iterations=5), x),
    }
    times = {"DIPlib": seconds} | medians(jobs, options.rounds)
    table(
        "Five iterations of coherence-enhancing diffusion on 30 slices of Colin27",
        ["", "Seconds", "Speed"],
        [(name, t, seconds / t) for name, t in times.items()],
    )


def preset(options: Namespace) -> None:
    padded = torch.nn.functional.pad(colin27(options.data), [37, 38, 19, 20])
    x = td.phantoms.add_noise(padded, 0.05 * PEAK, kind="rician", seed=0)
    image = sitk.GetImageFromArray(x[0, 0].numpy())
    tissue = add_noise(
        colin27(options.data)[..., 40:140, 40:170, 40:130], 0.05 * PEAK, kind="rician", seed=0
    )
    layers = {'pretrained("mri")': td.pretrained("mri"), "mri@3": td.pretrained("mri@3")}
    jobs = {name: functools.partial(layer, tissue) for name, layer in layers.items()}
    compare("The default preset on tissue with no air", jobs, options.rounds)
    jobs = {name: functools.partial(layer, x) for name, layer in layers.items()}
    memory = [(name, peak_bytes(job) / x.nbytes) for name, job in jobs.items()]
    jobs["SimpleITK, five iterations"] = lambda: sitk.GradientAnisotropicDiffusion(image, 0.0625)
    compare("The default preset on Colin27, with air to 181x256x256", jobs, options.rounds)
    table("Its peak memory", ["", "Volumes"], memory)


def thin_slices(options: Namespace) -> None:
    head = torch.nn.functional.interpolate(noisy_head(options), (256, 256, 36), mode="area")
    layer, rows = td.LearnedUpsampling(factor=(1, 1, 5)), []
    jobs = {
        "LearnedUpsampling": lambda: layer(head),
        "scipy.ndimage.zoom, order 3": lambda: ndimage.zoom(head[0, 0].numpy(), (1, 1, 5), order=3),
    }
    compare("256x256x36 to five times the slices", jobs, options.rounds)
    for name, repeats in (("As it is", 1), ("Ten times the slices", 10)):
        x, start = head.repeat(1, 1, 1, 1, repeats), time.perf_counter()
        memory = peak_bytes(functools.partial(layer, x)) / (5 * x.nbytes)
        rows.append((name, time.perf_counter() - start, memory))
    table("The same, once", ["", "Seconds", "Peak memory over the output's"], rows)


def alignment(options: Namespace) -> None:
    head = torch.nn.functional.interpolate(colin27(options.data), (256, 256, 170), mode="trilinear")
    head = head[0, 0].numpy()
    moved = ndimage.affine_transform(
        head, rigid(head.shape, (1, 1, 1), (3, -2, 4), (4, -6, 2.5)), order=1
    )
    first, second = (
        add_noise(torch.from_numpy(x)[None, None], 9.0, kind="rician", seed=n)
        for n, x in enumerate([head, moved])
    )
    jobs = {
        "Denoising one": lambda: td.denoise(first[0, 0]),
        "Aligning the two": lambda: align(checked_image(first), second),
    }
    compare("Two heads of 256x256x170", jobs, options.rounds)
