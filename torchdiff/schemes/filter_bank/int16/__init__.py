"""Inference on the CPU with matrix products in 16-bit integers, for ``precision="int16"``."""
