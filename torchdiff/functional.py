"""One function per layer, with the layer's options and its call's arguments."""

from torchdiff.schemes.adaptive import adaptive_diffusion
from torchdiff.schemes.operational import operational_diffusion
from torchdiff.schemes.perona_malik import perona_malik

__all__ = ["adaptive_diffusion", "operational_diffusion", "perona_malik"]
