"""MedPy's `anisotropic_diffusion`."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchdiff.core.arcs import Arc
from torchdiff.core.checks import check_count
from torchdiff.core.edge_stop import EDGE_STOPS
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
    kappa: Any = 50,
    gamma: Any = 0.1,
    voxelspacing: Sequence[float] | None = None,
    option: int = 1,
) -> Any:
    """MedPy's function of this name, for an array with any number of axes.

    As there, the spacing divides the flux once and does not change the threshold. `kappa` and
    `gamma` may be arrays that broadcast to the image.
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
    if np.max(gamma) * slowing * (weight := 2 * sum(arc.weight for arc in arcs)) > 1 + 1e-6:
        limit = 1 / (slowing * weight)
        text = f"gamma={np.max(gamma):g} is unstable for this image: use at most {limit:.4g}."
        warnings.warn(text, RuntimeWarning, stacklevel=2)
    if np.ndim(kappa) or np.ndim(gamma):
        maps = (
            torch.from_numpy(np.broadcast_to(each, x.shape).astype(np.float32))
            for each in (kappa, gamma)
        )
        threshold, rate = maps
        return _with_maps(x, niter, threshold * widening, rate * slowing, arcs, edge_stop).numpy()
    image = Image(x[None, None], (1.0,) * x.ndim, None, x.dtype)
    schedule = [Step(abs(float(kappa)) * widening, float(gamma) * slowing)] * (niter if arcs else 0)
    backend = "fused" if x.ndim <= 3 else "shift"
    return advance(image, image.values, 1.0, schedule, Network(arcs, edge_stop), backend)[
        0, 0
    ].numpy()


def _with_maps(
    u: torch.Tensor,
    steps: int,
    kappa: torch.Tensor,
    gamma: torch.Tensor,
    arcs: Sequence[Arc],
    edge_stop: str,
) -> torch.Tensor:
    """Diffuse with maps of kappa and gamma. As in MedPy, an arc takes its first voxel's kappa."""
    conductance = EDGE_STOPS[edge_stop].conductance
    for _ in range(steps):
        inflow = torch.zeros_like(u)
        for arc in arcs:
            axis = arc.offset.index(1)
            rise = u.diff(dim=axis, append=u.narrow(axis, -1, 1))
            flux = conductance((rise / kappa).square(), 1.0) * rise * arc.weight
            inflow += flux.diff(dim=axis, prepend=torch.zeros_like(flux.narrow(axis, 0, 1)))
        u = u + gamma * inflow
    return u.clone()
