"""Fused Numba kernels and their registration as torch operators. Private."""
