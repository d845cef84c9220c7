"""Seeded test images and noise."""

from torchdiff.phantoms.noise import add_noise

__all__ = ["add_noise"]
