"""Learned reverse diffusion, which makes thin slices from thick ones."""

from torchdiff.schemes.thin_slices.layer import LearnedUpsampling, learned_upsampling
from torchdiff.schemes.thin_slices.run import Window, halo_along_last, nearest
from torchdiff.schemes.thin_slices.slicing import Slicing

__all__ = [
    "LearnedUpsampling",
    "Slicing",
    "Window",
    "halo_along_last",
    "learned_upsampling",
    "nearest",
]
