"""Diffusion with learned stencils, after Chen and Pock's trainable reaction diffusion."""

from torchdiff.schemes.filter_bank.layer import FilterBankDiffusion, filter_bank_diffusion

__all__ = ["FilterBankDiffusion", "filter_bank_diffusion"]
