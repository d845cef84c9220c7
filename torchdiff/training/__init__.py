"""Lightning modules and data that learn a filter's values."""

from torchdiff.training.data import PatchData
from torchdiff.training.denoising import SURE, AddedNoise, Noise2Noise, Supervised
from torchdiff.training.segmentation import Segmentation

__all__ = ["SURE", "AddedNoise", "Noise2Noise", "PatchData", "Segmentation", "Supervised"]
