"""One function per layer, with the layer's options and its call's arguments."""

from torchdiff.schemes.perona_malik import perona_malik

__all__ = ["perona_malik"]
