"""Seeded test images and noise."""

from torchdiff.phantoms.noise import add_noise
from torchdiff.phantoms.tissues import tissue_phantom

__all__ = ["add_noise", "tissue_phantom"]
