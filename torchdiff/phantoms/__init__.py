"""Seeded test images and noise."""

from torchdiff.phantoms.ct import ct_edges, ct_phantom, simulate_ct
from torchdiff.phantoms.noise import add_noise
from torchdiff.phantoms.tissues import tissue_phantom

__all__ = ["add_noise", "ct_edges", "ct_phantom", "simulate_ct", "tissue_phantom"]
