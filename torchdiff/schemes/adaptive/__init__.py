"""Bajla's diffusion, which takes its threshold from the gradients and stops by itself."""

from torchdiff.schemes.adaptive.layer import AdaptiveDiffusion, adaptive_diffusion

__all__ = ["AdaptiveDiffusion", "adaptive_diffusion"]
