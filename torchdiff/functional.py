"""One function per layer, with the layer's options and its call's arguments."""

import importlib
from collections.abc import Callable

from torch import Tensor

_SCHEMES = {
    "adaptive_diffusion": "adaptive",
    "correlation_diffusion": "correlation",
    "correlation_wavelet": "wavelet",
    "curvature_diffusion": "curvature",
    "curvature_flow": "curvature",
    "filter_bank_diffusion": "filter_bank",
    "gradient_diffusion": "curvature",
    "implicit_diffusion": "implicit",
    "joint_diffusion": "joint",
    "learned_upsampling": "thin_slices",
    "operational_diffusion": "operational",
    "perona_malik": "perona_malik",
    "random_walker": "weighted",
    "reverse_diffusion": "reverse",
    "tensor_diffusion": "tensor",
    "weighted_diffusion": "weighted",
}

__all__ = list(_SCHEMES)


def __getattr__(name: str) -> Callable[..., Tensor]:
    """A scheme loads on first use, so that none depends on another."""
    if name not in _SCHEMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchdiff.schemes.{_SCHEMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
