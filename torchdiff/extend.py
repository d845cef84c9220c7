"""What a scheme of your own needs beside `Layer`: its lattice, and the ranges of what it learns."""

from torchdiff.core.lattice import Lattice
from torchdiff.core.ranges import Fraction, Free, NonNegative, Positive

__all__ = ["Fraction", "Free", "Lattice", "NonNegative", "Positive"]
