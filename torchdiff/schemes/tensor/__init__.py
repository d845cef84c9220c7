"""Weickert's diffusion along the directions of the structure tensor."""

from torchdiff.schemes.tensor.layer import TensorDiffusion, tensor_diffusion

__all__ = ["TensorDiffusion", "tensor_diffusion"]
