"""One implicit diffusion step of any length (Mayer et al., equation 7)."""

from torchdiff.schemes.implicit.layer import ImplicitDiffusion, implicit_diffusion

__all__ = ["ImplicitDiffusion", "implicit_diffusion"]
