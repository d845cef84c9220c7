"""Time the layers beside their peers. Run nothing else meanwhile.

The jobs of a table take turns in one process, and each figure is a median.
"""

import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path

import diplib
import nibabel as nib
import numpy as np
import SimpleITK as sitk
import torch
from common import CROP, PEAK, colin27, medians, parser, table
from medpy.filter.smoothing import anisotropic_diffusion
from scipy import ndimage
from torch import Tensor

import torchdiff as td
from torchdiff.cli.upsample import SMOOTH
from torchdiff.phantoms import add_noise


def compare(title: str, jobs: Mapping[str, Callable[[], object]], rounds: int) -> None:
    """Each job's time as a multiple of the first one's."""
    times = medians(jobs, rounds)
    unit = next(iter(times.values()))
    table(title, ["", "ms", "Ratio"], [(name, 1e3 * t, t / unit) for name, t in times.items()])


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
        "The command's default": lambda: td.ReverseDiffusion(**SMOOTH)(x),
    }
    compare("All of Colin27 at factor 2", jobs, 1)
    fused, shift = (td.ReverseDiffusion(iterations=10, backend=b) for b in ("fused", "shift"))
    jobs = {"fused": lambda: fused(x[CROP]), "shift": lambda: shift(x[CROP])}
    compare("Ten iterations on the quality crop at factor 2", jobs, options.rounds)


_READ_AND_WRITE = """
import sys, torch, nibabel
image = nibabel.load(sys.argv[1])
nibabel.Nifti1Image(image.get_fdata(dtype="float32"), image.affine).to_filename(sys.argv[2])
"""


def command(options: Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.nii.gz"), Path(folder, "out.nii.gz")
        scan = torch.nn.functional.interpolate(
            colin27(options.data), (256, 256, 170), mode="trilinear"
        )
        data = add_noise(scan, 0.05 * PEAK, kind="rician", seed=0)[0, 0].numpy().astype(np.int16)
        nib.Nifti1Image(data, np.eye(4)).to_filename(source)

        def process(*arguments: object, **env: str) -> Callable[[], object]:
            line = [sys.executable, *map(str, arguments)]
            return lambda: subprocess.run(
                line, check=True, capture_output=True, env=os.environ | env
            )

        denoise = ("-m", "torchdiff", "denoise", source, "-o", output, "--overwrite")
        fast = (*denoise, "--preset", "mri-fast")
        jobs = {
            "torchdiff denoise --preset mri-fast": process(*fast),
            "Import torch, read and write": process("-c", _READ_AND_WRITE, source, output),
            "torchdiff --help": process("-m", "torchdiff", "--help"),
        }
        compare("Whole processes on a gzipped 256x256x170 scan", jobs, options.rounds)
        start = time.perf_counter()
        process(*fast, NUMBA_CACHE_DIR=str(Path(folder, "empty")))()
        print(f"\nThe first run, which compiles, takes {time.perf_counter() - start:.1f} s.")


SECTIONS = {
    section.__name__: section
    for section in (explicit, backward, automatic, pair, upsampling, command)
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    arguments.add_argument("--threads", type=int, default=2)
    arguments.add_argument("--rounds", type=int, default=3)
    options = arguments.parse_args()
    torch.set_num_threads(options.threads)
    diplib.SetNumberOfThreads(options.threads)
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(options.threads)
    for name in options.only:
        SECTIONS[name](options)


if __name__ == "__main__":
    main()
