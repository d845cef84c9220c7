"""Linear diffusion with given conductances, and the random walker (Grady 2006)."""

from torchdiff.schemes.weighted.conductances import conductance
from torchdiff.schemes.weighted.layer import WeightedDiffusion, weighted_diffusion
from torchdiff.schemes.weighted.walker_layer import RandomWalker, random_walker

__all__ = [
    "RandomWalker",
    "WeightedDiffusion",
    "conductance",
    "random_walker",
    "weighted_diffusion",
]
