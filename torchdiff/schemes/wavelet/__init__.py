"""Haar details weighted by the correlation of two half-dose images (Mayer et al., section 3)."""

from torchdiff.schemes.wavelet.layer import CorrelationWavelet, correlation_wavelet

__all__ = ["CorrelationWavelet", "correlation_wavelet"]
