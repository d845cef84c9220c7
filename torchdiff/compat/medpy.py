"""MedPy's `anisotropic_diffusion`."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchdiff.core.arcs import Arc
from torchdiff.core.checks import check_count
from torchdiff.core.image import Image
from torchdiff.core.stencil import unit
from torchdiff.solvers.explicit.equations import Network, Step
from torchdiff.solvers.explicit.run import advance

__all__ = ["anisotropic_diffusion"]

# Each option's edge-stopping function, and its factors on kappa and on the step.
_OPTIONS = {
    1: ("exponential", 1.0, 1.0),
    2: ("rational", 1.0, 1.0),
    3: ("tukey", math.sqrt(2), 0.5),
}


def anisotropic_diffusion(
    img: Any,
    niter: int = 1,
    kappa: float = 50,
    gamma: float = 0.1,
    voxelspacing: Sequence[float] | None = None,
    option: int = 1,
) -> Any:
    """MedPy's function of this name, for an array with any number of axes.

    As there, the spacing divides the flux once and does not change the threshold.
    """
    if option not in _OPTIONS:
        raise ValueError(f"option={option!r} is unknown: use 1, 2 or 3.")
    check_count("niter", niter)
    x = torch.from_numpy(np.require(img, np.float32, ("C", "W", "E")))
    steps = [1.0] * x.ndim if voxelspacing is None else [float(step) for step in voxelspacing]
    if len(steps) < x.ndim or not all(step > 0 for step in steps):
        raise ValueError(
            f"voxelspacing={voxelspacing} does not suit {x.ndim} axes: "
            "give one positive number for each."
        )
    edge_stop, widening, slowing = _OPTIONS[option]
    arcs = tuple(
        Arc(unit(axis, x.ndim), 1 / steps[axis], 1.0) for axis in range(x.ndim) if x.shape[axis] > 1
    )
    if gamma * slowing * (weight := 2 * sum(arc.weight for arc in arcs)) > 1 + 1e-6:
        text = (
            f"gamma={gamma:g} is unstable for this image: use at most {1 / (slowing * weight):.4g}."
        )
        warnings.warn(text, RuntimeWarning, stacklevel=2)
    image = Image(x[None, None], (1.0,) * x.ndim, None, x.dtype)
    schedule = [Step(abs(kappa) * widening, float(gamma) * slowing)] * (niter if arcs else 0)
    backend = "fused" if x.ndim <= 3 else "shift"
    return advance(image, image.values, 1.0, schedule, Network(arcs, edge_stop), backend)[
        0, 0
    ].numpy()
