"""The operational filter of Palma, Cappabianco, Ide and Miranda."""

from torchdiff.schemes.operational.layer import OperationalDiffusion, operational_diffusion

__all__ = ["OperationalDiffusion", "operational_diffusion"]
