"""The constants of the newest presets, and the weights that their training starts from."""

import torch
import torch.nn.functional as F
from torch import Tensor

import torchdiff as td
from torchdiff.core.image import THICK_RATIO
from torchdiff.measure.noise import estimator
from torchdiff.measure.noise.conditioning import NOISE_FEATURES
from torchdiff.measure.outliers import OutlierLimits
from torchdiff.schemes.filter_bank.equations import Weights, conditioned
from torchdiff.schemes.per_dimension import PerDimension

Named = dict[str, Tensor]

PARENTS = {
    ("mri", 3): "mri@3",
    ("mri", 2): "mri@4",
    ("ct", 3): "ct@2",
    ("ct", 2): "ct@3",
    ("pet", 3): "mri@4",
    ("pet", 2): "mri@4",
    ("mri-fast", 3): "mri-fast@3",
    ("mri-fast", 2): "mri-fast@3",
}
"""By preset and number of axes, the version that gives its stages and its initial weights."""
SHRINKAGE = {
    "mri": (1.0, 0.1, 0.08),
    "ct": (0.5, 0.15, 0.08),
    "pet": (0.5, 0.15, 0.08),
    "mri-fast": (1.0, 0.08, 0.08),
}
"""The first two values of each were chosen with `calibrate_presets.py`; pet has those of ct. The
estimate for volumes was then trained further, for the values of mri."""
AIR = (0.7, 1.1, 0.8, 0.3)
CORRELATION = slice(1, 5)
"""The noise features on which the learned stencils are conditioned."""
WEIGHT_KEYS = ("analysis", "encode", "decode", "synthesis", "pull")
"""The fields of `Weights` under their keys in layer files, which checkpoints use too."""
_WITHOUT_UNCERTAINTY = [1, 2, 4, 5, 6, 7]  # among the coefficients of mri-fast@3


def parent(name: str, rank: int) -> td.Layer:
    return td.pretrained(PARENTS[name, rank], ndim=rank)


def initial_weights(name: str, rank: int, *, again: bool) -> Named:
    """Return the parent's weights as conditioned on white noise; with `again`, the newest ones."""
    layer = td.pretrained(name, ndim=rank) if again else parent(name, rank)
    if name == "mri-fast":
        coefficients = (
            layer.conditioning
            if again
            else F.pad(layer.threshold_coefficients[_WITHOUT_UNCERTAINTY], [0, 2])
        )
        return {"adaptation": coefficients, "log_factors": torch.tensor(layer.kappa.factor).log()}
    white = torch.eye(1, NOISE_FEATURES)
    own = conditioned(Weights(*layer.weights.values()), layer.conditioning, white).for_image(0)
    weights = dict(zip(WEIGHT_KEYS, own, strict=True))
    weights["adaptation"] = layer.conditioning[..., CORRELATION]
    if name == "pet":
        weights["noise_exponent"] = layer.noise_exponent if again else torch.tensor(0.7)
    return weights


def layer_of(name: str, rank: int, weights: Named) -> td.Layer:
    """The layer that has these trained weights, rounded as its file holds them."""
    old, weights = parent(name, rank), {k: w.detach().round(decimals=5) for k, w in weights.items()}
    common = {"shrinkage": torch.tensor(SHRINKAGE[name]), "estimator": estimator.VERSIONS[-1]}
    if name == "mri-fast":
        kept = ("time_step", "presmooth", "iterations", "edge_stop", "connectivity", "coupled")
        factors = [round(factor, 4) for factor in weights["log_factors"].exp().tolist()]
        return td.PeronaMalik(
            **{key: getattr(old, key) for key in kept},
            **common,
            kappa=td.NoiseScaled(factors),
            conditioning=weights["adaptation"],
        )
    unused = [CORRELATION.start, NOISE_FEATURES - CORRELATION.stop]
    return td.FilterBankDiffusion(
        **{key: getattr(old, key) for key in ("ndim", "dilations", "hidden", "memory")},
        **common,
        **weights | {"adaptation": F.pad(weights["adaptation"], unused)},
        pyramid_levels=pyramid_levels_of(old),
        noise="local",
        air=torch.tensor(AIR) if name == "mri" else None,
        precision="int16",
    )


def pyramid_levels_of(layer: td.Layer) -> tuple[int, ...]:
    """Return the levels, never None: only a layer with levels saves its estimator's version."""
    return layer.pyramid_levels or (0,) * len(layer.dilations)


def preset_of(slices: td.Layer, volumes: td.Layer) -> PerDimension:
    return PerDimension(
        slices=slices, volumes=volumes, thick_ratio=THICK_RATIO, outlier_limits=OutlierLimits()
    )
