"""Diffusion steered by the correlation of two half-dose images (Mayer et al., section 4)."""

from torchdiff.schemes.correlation.layer import CorrelationDiffusion, correlation_diffusion

__all__ = ["CorrelationDiffusion", "correlation_diffusion"]
