"""Finding the regions in which the linear problem has no solution of its own."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from torchdiff.solvers.conjugate.equations import Problem, least_weight


@torch.no_grad()
def reached(problem: Problem) -> Tensor | None:
    """The voxels that open arcs join to a voxel with mass, or None if that is all of them.

    It reads the values, and so waits for a device.
    """
    faces, mass, sizes = problem.faces, problem.mass, problem.given.shape[2:]
    least = least_weight(mass.dtype)
    if mass.min() > 0:
        return None
    is_whole = all(axis in faces or size == 1 for axis, size in enumerate(sizes))
    is_whole = is_whole and all(weight.amin() > least for weight in faces.values())
    if is_whole and mass.flatten(2).amax(2).min() > 0:
        return None
    from torchdiff.solvers.conjugate.cpu_regions import spread

    shape = (*problem.systems, *sizes)
    arcs = torch.zeros(shape, dtype=torch.uint8, device=mass.device)
    for axis, weight in faces.items():
        arcs.narrow(axis + 2, 0, sizes[axis] - 1).add_(weight > least, alpha=1 << axis)
    is_open, known = arcs.cpu().numpy(), (mass > 0).expand(shape).cpu().numpy().copy()
    steps = np.array([math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))])
    for system in itertools.product(*map(range, problem.systems)):
        roots = np.arange(math.prod(sizes))
        spread(is_open[system].ravel(), steps, roots, known[system].reshape(-1))
    return None if known.all() else torch.from_numpy(known).to(mass.device)
