"""Image metrics for (N, C, *spatial) tensors."""

from torchdiff.measure.metrics import psnr, relative_error, site_disagreement, ssim

__all__ = ["psnr", "relative_error", "site_disagreement", "ssim"]
