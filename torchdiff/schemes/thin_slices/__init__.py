"""Learned reverse diffusion, which makes thin slices from thick ones."""

from torchdiff.schemes.thin_slices.layer import LearnedUpsampling, learned_upsampling, noise_gain
from torchdiff.schemes.thin_slices.run import Window, halo_along_last, range_and_mean
from torchdiff.schemes.thin_slices.slicing import Slicing, nearest
from torchdiff.schemes.thin_slices.tuning import tuned

__all__ = [
    "LearnedUpsampling",
    "Slicing",
    "Window",
    "halo_along_last",
    "learned_upsampling",
    "nearest",
    "noise_gain",
    "range_and_mean",
    "tuned",
]
