"""The recurrence of preconditioned conjugate gradients, which every backend shares.

Each channel of each sample is a system of its own, with its own step lengths and its own stop.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class Vectors(Protocol):
    """The solution u, the residual r, the preconditioned residual z and the search direction p.

    Arguments and results are shaped (N, C). A backend may skip the channels that are not `active`,
    whose results are ignored.
    """

    def precondition(self, active: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Set z to a V-cycle of r. Return r . z, the 2-norm of r and the 1-norm of z."""
        ...

    def redirect(self, beta: Tensor, active: Tensor) -> Tensor:
        """Set p to z + beta p. Return p . A p."""
        ...

    def advance(self, alpha: Tensor, active: Tensor) -> None:
        """Add alpha p to u, and subtract alpha A p from r."""
        ...


class Stop(NamedTuple):
    """When to stop iterating."""

    iterations: int
    tolerance: float | None
    record: bool
    """Whether the caller wants the residuals."""
    may_read: bool = False
    """Whether Python may look at the residuals, and leave the loop when all are small."""


class Convergence(NamedTuple):
    """How each channel converged."""

    iterations: Tensor
    """Shaped (N, C)."""
    residuals: Tensor
    """The relative residual before the first iteration and after each iteration, shaped (rows, N,
    C). A channel that has stopped repeats its last one. Unless they are needed, there is only the
    first row."""


def conjugate_gradients(vectors: Vectors, stop: Stop) -> Convergence:
    """Iterate until the count or the tolerance is reached, or only rounding errors are left.

    The relative residual is the larger of two ratios to the initial values. That of r alone would
    overlook regions of low conductance, and that of z alone could be dominated by a few nearly
    isolated voxels.
    """
    energy, first_r, first_z = vectors.precondition(None)
    active = energy > 0
    residual, beta = active.to(energy.dtype), torch.zeros_like(energy)
    goal = max(stop.tolerance or 0.0, torch.finfo(energy.dtype).eps)
    is_measured = stop.record or stop.tolerance is not None
    taken, residuals = torch.zeros_like(active, dtype=torch.long), [residual]
    for index in range(stop.iterations):
        if index and stop.may_read and not active.any():
            break
        curvature = vectors.redirect(beta, active)
        active = active & (curvature > 0)
        vectors.advance(_ratio(energy, curvature, active), active)
        taken = taken + active
        if index == stop.iterations - 1 and not is_measured:
            break
        new_energy, size_r, size_z = vectors.precondition(active)
        residual = torch.maximum(size_r / first_r, size_z / first_z).where(active, residual)
        active = active & (residual > goal) & (new_energy > 0)
        energy, beta = new_energy, _ratio(new_energy, energy, active)
        if is_measured:
            residuals.append(residual)
    return Convergence(taken, torch.stack(residuals))


def _ratio(numerator: Tensor, denominator: Tensor, active: Tensor) -> Tensor:
    """The quotient, or 0 for a channel that has stopped. Its gradient is finite for both."""
    return numerator.where(active, 0.0) / denominator.where(active, 1.0)
