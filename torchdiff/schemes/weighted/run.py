"""One call of weighted diffusion, and the solve that the random walker shares with it."""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar, check_range
from torchdiff.core.image import Image, aligned, is_map, keep, per_channel
from torchdiff.core.runtime import choose_backend, concrete, constant, eager
from torchdiff.core.solution import Solution
from torchdiff.core.stencil import difference, unit
from torchdiff.schemes.weighted.conductances import face_weights
from torchdiff.solvers.conjugate import run as solver
from torchdiff.solvers.conjugate.equations import Problem
from torchdiff.solvers.conjugate.iteration import Convergence
from torchdiff.solvers.conjugate.regions import reached
from torchdiff.solvers.conjugate.run import Method


class Options(NamedTuple):
    """The options of `WeightedDiffusion`."""

    tau: Scalar
    iterations: int | None
    tolerance: float | None
    gradient: str

    @property
    def method(self) -> Method:
        return Method(self.iterations, self.tolerance, self.gradient)

    def check(self) -> None:
        check_range("tau", self.tau, zero=True)
        self.method.check()


def diffuse(
    image: Image, conductance: Any, fidelity: Any, options: Options, backend: str, record: bool
) -> Solution:
    """Solve fidelity (y - x) = tau div(conductance grad y)."""
    x, tau = image.values, options.tau
    if isinstance(tau, Tensor) and is_map(tau := per_channel("tau", tau, x)):
        raise ValueError("tau varies from voxel to voxel: multiply the conductance by it instead.")
    valid = valid_voxels(image, by_channel=getattr(conductance, "ndim", 0) > x.ndim)
    faces = face_weights(image, conductance, tau, valid)
    problem = Problem(faces, _mass(fidelity, x, valid), keep(valid, x))
    lost = "of fidelity 0 are cut off from all known voxels, and come back unchanged"
    y, solved, convergence = solve(problem, image, valid, options.method, backend, record, lost)
    return solution_of(keep(solved, y, x).to(image.dtype), convergence, options.method, record)


def valid_voxels(image: Image, by_channel: bool = False) -> Tensor | None:
    """The valid voxels, in one channel where possible, so that all use one multigrid hierarchy.

    Where the values cannot be read, a voxel that is not finite in one channel counts for all.
    """
    x = image.values.detach()
    if concrete(x) and math.isfinite(x.sum()):
        return None if image.mask is None else image.mask.expand(-1, -1, *x.shape[2:])
    finite = x.abs() < math.inf
    finite = finite if by_channel or concrete(x) else finite.all(1, keepdim=True)
    return finite if image.mask is None else finite & image.mask


def _mass(fidelity: Any, x: Tensor, valid: Tensor | None) -> Tensor:
    fidelity = 1.0 if fidelity is None else fidelity
    if isinstance(fidelity, int | float):
        least, mass = fidelity, constant(float(fidelity), x).reshape([1] * x.ndim)
    else:
        least, mass = 0, aligned("fidelity", fidelity, x).to(x.dtype)
    mass = keep(valid, mass)
    if concrete(mass) and mass.numel():
        least = float(mass.detach().min())
    if not least >= 0:
        raise ValueError(
            f"fidelity={least:g} is out of range: use 0 for an unknown voxel, a larger value for "
            "a known one, or infinity to hold it fixed."
        )
    return mass


def solve(
    problem: Problem,
    image: Image,
    valid: Tensor | None,
    method: Method,
    backend: str,
    record: bool,
    lost: str,
) -> tuple[Tensor, Tensor | None, Convergence]:
    """The solution, the voxels at which it holds (None for all), and how it converged.

    `lost` completes the warning about the valid voxels that are connected to no voxel with mass.
    """
    x = problem.given
    choose_backend(backend, x)  # which refuses a backend that cannot serve
    if x.shape[0] == 0:
        return x.to(problem.mass.dtype, copy=True), valid, _nothing_to_do(problem)
    found = reached(problem) if eager() and method.may_read(x) else None
    if found is not None and (count := int(keep(valid, ~found, False).any(1).sum())):
        warnings.warn(f"{count} voxels {lost}.", stacklevel=2)
        faces = {
            axis: keep(difference(unit(axis, x.ndim - 2)).covered(found), weight)
            for axis, weight in problem.faces.items()
        }
        problem, valid = problem._replace(faces=faces), found
    if not problem.faces:
        return x.to(problem.mass.dtype, copy=True), valid, _nothing_to_do(problem)
    y, convergence = solver.solve(problem, image.lengths, method, backend, record)
    return y, valid, convergence


def _nothing_to_do(problem: Problem) -> Convergence:
    residuals = problem.mass.new_zeros(2, *problem.given.shape[:2])
    return Convergence(residuals.select(0, 0).long(), residuals)


def solution_of(result: Tensor, convergence: Convergence, method: Method, record: bool) -> Solution:
    """The result with its residuals, which are shaped as `convergence` has them."""
    iterations, residuals = convergence.iterations.amax(1), convergence.residuals
    if method.tolerance is None:
        iterations = torch.full_like(iterations, method.iterations or 0)
    if not record:
        return Solution(result, iterations)
    history = residuals.narrow(0, 1, len(residuals) - 1)
    return Solution(result, iterations, {"residual": history}, {"residual": history.select(0, -1)})
