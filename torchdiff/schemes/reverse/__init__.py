"""Upsampling by constrained reverse diffusion (Salvado, Hillenbrand and Wilson, 2006)."""

from torchdiff.schemes.reverse.layer import ReverseDiffusion, reverse_diffusion

__all__ = ["ReverseDiffusion", "reverse_diffusion"]
