"""The linear solver: the random walker beside scikit-image's, and the cost on feature maps."""

import functools
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from common import medians, once, table, volume
from sizes import cases, grid, length
from skimage import segmentation
from torch import nn

import torchdiff as td
from torchdiff.compat.skimage import random_walker

_BOUNDS = (-500, -30, 150)  # in HU, between air, fat, soft tissue and bone


def ct_case(data: Path, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The abdominal CT, mirrored out to a cube and scaled to [0, 1], with 0.2% of it as seeds."""
    scan = volume(data / "ct_abdomen_3mm_HU.nii.gz")[0, 0].numpy().clip(-1000, 1000)
    scan = np.pad(scan, [(0, side - size) for size in scan.shape], "symmetric")
    is_seed = np.random.default_rng(0).random(scan.shape, np.float32) < 0.002
    return (scan + 1000) / 2000, (is_seed * (1 + np.digitize(scan, _BOUNDS))).astype(np.uint8)


def walker(options: Namespace) -> None:
    """All rows solve the same system: that of scikit-image's default beta."""
    usual, large = ct_case(options.data, length(128)), ct_case(options.data, length(276))
    converged = random_walker(*usual, tol=1e-8)
    kappa = float(np.sqrt(10 * usual[0].std() / 130))

    def layer(image: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        given = [torch.from_numpy(each)[None, None] for each in (image, seeds)]
        return td.RandomWalker(kappa=kappa)(*given)[0].numpy()

    rows = []
    for name, function in (("compat.skimage", random_walker), ("RandomWalker", layer)):
        jobs = {"usual": functools.partial(function, *usual)}
        jobs["usual"]()  # which loads or compiles the kernels
        result, _, memory = once(jobs["usual"])
        times = medians(jobs | {"large": functools.partial(function, *large)}, options.rounds)
        labels = result if result.ndim == 3 else result.argmax(0) + 1
        rows.append((name, labels, times["usual"], memory, times["large"] / times["usual"]))
    for mode in ("cg_j", "cg_mg", "cg"):
        with warnings.catch_warnings(action="ignore"):
            job = functools.partial(segmentation.random_walker, *usual, mode=mode)
            rows.append((f"scikit-image, {mode}", *once(job), ""))
    table(
        "The random walker on 128^3 voxels of CT with four labels",
        ["", "s", "Ratio", "Peak MB", "Labels as converged, %", "Time at ten times the voxels"],
        [
            (name, t, t / rows[0][2], round(peak / 1e6), 100 * np.mean(labels == converged), growth)
            for name, labels, t, peak, growth in rows
        ],
    )


def _kept_bytes(job: Callable[[], torch.Tensor]) -> int:
    """The memory of the tensors that autograd keeps for the backward pass."""
    kept = {}

    def note(tensor: torch.Tensor) -> torch.Tensor:
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        job()
    return sum(kept.values())


def features(options: Namespace) -> None:
    """The features, the conductances and all parameters get gradients."""
    x = torch.randn(2, 32, 32, 32, 32, requires_grad=True)
    w, incoming = torch.rand(2, 3, 32, 32, 32, requires_grad=True), torch.randn(x.shape)
    convolution = nn.Conv3d(32, 32, 3, padding=1)
    weighted = td.WeightedDiffusion(iterations=4, learn=True)
    calls = {
        "Conv3d(32, 32, 3)": lambda: convolution(x),
        "WeightedDiffusion(iterations=4)": lambda: weighted(x, w),
    }
    jobs = {name: lambda call=call: call().backward(incoming) for name, call in calls.items()}
    times = medians(jobs, 2 * options.rounds + 1)
    unit = next(iter(times.values()))
    table(
        "Forward and backward on 2x32x32^3 features",
        ["", "ms", "Ratio", "MiB kept"],
        [(name, 1e3 * t, t / unit, _kept_bytes(calls[name]) / 2**20) for name, t in times.items()],
    )


@torch.no_grad()
def compiled(options: Namespace) -> None:
    x, rows = td.phantoms.add_noise(td.phantoms.tissue_phantom(grid(96, 96, 96)), 8.0, seed=0), []
    layers = {
        "PeronaMalik()": td.PeronaMalik(),
        "ImplicitDiffusion()": td.ImplicitDiffusion(),
        "WeightedDiffusion()": td.WeightedDiffusion(),
        "mri-fast": td.pretrained("mri-fast"),
    }
    for name, layer in cases(layers.items()):
        fast = torch.compile(layer, fullgraph=True)
        fast(x)
        jobs = {"eager": functools.partial(layer, x), "compiled": functools.partial(fast, x)}
        times = medians(jobs, 2 * options.rounds + 1)
        rows.append((name, 1e3 * times["eager"], times["compiled"] / times["eager"]))
    table("Under torch.compile, on 96^3 voxels", ["", "ms without", "Ratio with"], rows)
