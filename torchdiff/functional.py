"""One function per layer, with the layer's options and its call's arguments."""

from torchdiff.schemes.adaptive import adaptive_diffusion
from torchdiff.schemes.correlation import correlation_diffusion
from torchdiff.schemes.filter_bank import filter_bank_diffusion
from torchdiff.schemes.implicit import implicit_diffusion
from torchdiff.schemes.operational import operational_diffusion
from torchdiff.schemes.perona_malik import perona_malik
from torchdiff.schemes.reverse import reverse_diffusion
from torchdiff.schemes.wavelet import correlation_wavelet

__all__ = [
    "adaptive_diffusion",
    "correlation_diffusion",
    "correlation_wavelet",
    "filter_bank_diffusion",
    "implicit_diffusion",
    "operational_diffusion",
    "perona_malik",
    "reverse_diffusion",
]
