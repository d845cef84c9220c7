"""Explicit Perona-Malik diffusion with the extensions of Gerig et al. (1992)."""

from torchdiff.schemes.perona_malik.equations import Odds
from torchdiff.schemes.perona_malik.layer import PeronaMalik, perona_malik

_Odds = Odds  # its name in older pickles

__all__ = ["PeronaMalik", "perona_malik"]
