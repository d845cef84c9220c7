"""Image metrics for (N, C, *spatial) tensors."""

from torchdiff.measure.metrics import psnr, relative_error, repeat_gain, site_disagreement, ssim
from torchdiff.measure.mtf import slanted_edge_mtf
from torchdiff.measure.observer import Detectability, detectability

__all__ = [
    "Detectability",
    "detectability",
    "psnr",
    "relative_error",
    "repeat_gain",
    "site_disagreement",
    "slanted_edge_mtf",
    "ssim",
]
