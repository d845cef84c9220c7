"""The benchmarks' inputs: real anatomy, brought to a common size, with added noise."""

from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
import torch.nn.functional as F
from common import PEAK, colin27
from sizes import grid, length
from torch import Tensor

import torchdiff as td
from torchdiff.phantoms import add_noise

CT_SPACING = (0.8, 0.8, 1.0)


def size_of(shape: Sequence[int]) -> str:
    return "x".join(map(str, shape))


def with_noise(x: Tensor, seed: int = 0) -> Tensor:
    """Return x with Rician noise of 5% of Colin27's peak."""
    return add_noise(x, 0.05 * PEAK, kind="rician", seed=seed)


def noisy_head(data: Path) -> Tensor:
    return with_noise(colin27(data))


def padded_head(data: Path) -> Tensor:
    """Colin27 with air around it to 181x256x256, of which it fills about a third."""
    return with_noise(F.pad(colin27(data), grid(37, 38, 19, 20)))


def clinical_head(data: Path) -> Tensor:
    """Colin27 at the size of a clinical T1, without noise."""
    return F.interpolate(colin27(data), grid(256, 256, 170), mode="trilinear")


def abdomen(data: Path, slices: int) -> Tensor:
    """A CT of 512x512 pixels with 20 HU of noise."""
    body = td.io.read(data / "ct_abdomen_3mm_HU.nii.gz").image
    return add_noise(F.interpolate(body, grid(512, 512, slices), mode="trilinear"), 20.0, seed=0)


def diffusion_series(data: Path, volumes: int) -> np.ndarray:
    """A head of 96x96x60 whose contrast changes with a direction, as in a diffusion scan."""
    head = F.interpolate(colin27(data), grid(96, 96, 60), mode="area")[0, 0].numpy().T.copy()
    random, slopes = np.random.default_rng(0), np.stack(np.gradient(head), -1) / PEAK
    values = np.empty((length(volumes), *head.shape), np.int16)
    for volume in values:
        signal = 4 * head * np.exp(-8 * np.square(slopes @ random.standard_normal(3, np.float32)))
        real, imaginary = 30 * random.standard_normal((2, *head.shape), np.float32)
        volume[:] = np.sqrt(np.square(signal + real) + np.square(imaginary))
    return values.T


def save(name: str, x: Tensor | np.ndarray, spacing: Sequence[float] = (1, 1, 1)) -> str:
    """Write a NIfTI file of 16-bit integers, as scanners do, and return its size as text."""
    values = (x[0, 0].numpy() if isinstance(x, Tensor) else x).astype(np.int16, copy=False)
    nib.Nifti1Image(values, np.diag([*spacing, 1])).to_filename(name)
    return size_of(values.shape)
