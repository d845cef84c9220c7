"""`ReverseDiffusion` and its function."""

from collections.abc import Sequence

from torch import Tensor

from torchdiff.calls.door import door, usual
from torchdiff.core.checks import Scalar
from torchdiff.core.image import Spacing, admit
from torchdiff.core.interface import Traits
from torchdiff.core.layer import Layer, Learn, Solution
from torchdiff.core.ranges import Fraction
from torchdiff.core.runtime import formerly_in
from torchdiff.schemes.reverse import run
from torchdiff.schemes.reverse.run import Options


@door
def reverse_diffusion(
    x: Tensor,
    *,
    factor: int | Sequence[int] = 2,
    tolerance: float = 1e-3,
    iterations: int | None = None,
    max_iterations: int = 200,
    start: str = "nearest",
    rate: Scalar = 1.0,
    spacing: Spacing = None,
    mask: Tensor | None = None,
    backend: str = "auto",
) -> Tensor:
    """`ReverseDiffusion` as a function."""
    options = Options(factor, tolerance, iterations, max_iterations, start, rate)
    options.check()
    return run.solve(admit(x, spacing, mask), options, backend).image


@formerly_in("torchdiff.schemes.reverse")
class ReverseDiffusion(Layer):
    """Upsample, and move intensity uphill within each voxel to undo partial volume.

    Along an arc inside a coarse voxel the flow is the difference of a blurred copy, limited so
    that neither end passes the low or the high level of its neighbourhood. Each coarse voxel
    keeps its mean. The method counts in voxels; an infinite `spacing` keeps an axis that is not
    refined out of the neighbourhood.

    Args:
        factor: A whole number, or one per spatial axis. 4 is done as 2 twice, 6 as 2 and 3.
        tolerance: Stop when the total flow has fallen to this share of its peak. Raise it for
            softer edges.
        iterations: Take exactly so many for each refinement, whatever the flow.
        max_iterations: The cap for each refinement, when the flow decides.
        start: ``"nearest"`` is the paper's, and best for sharp borders between flat regions.
            ``"smooth"`` starts from a polynomial that keeps the means, and with few iterations
            or none is more accurate on anatomy.
        rate: The share of the permitted flow that an iteration takes, from 0 to 1.
        spacing: For calls that give none.
        learn: ``"rate"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"triton"``, ``"shift"`` or ``"conv"``.

    Examples:
        >>> import torch
        >>> ReverseDiffusion()(torch.tensor([[[0.0, 0.0, 50.0, 100.0, 100.0]]])).round()
        tensor([[[  0.,   0.,   0.,   0.,   0., 100., 100., 100., 100., 100.]]])
    """

    _strength = "rate"

    def __init__(
        self,
        *,
        factor: int | Sequence[int] = 2,
        tolerance: float = 1e-3,
        iterations: int | None = None,
        max_iterations: int = 200,
        start: str = "nearest",
        rate: Scalar = 1.0,
        spacing: Spacing = None,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        options = Options(factor, tolerance, iterations, max_iterations, start, rate)
        options.check()
        super().__init__(options._asdict(), {"rate": Fraction()}, learn, backend, usual(spacing))

    @property
    def traits(self) -> Traits:
        return Traits(upsamples=True)

    @door
    def forward(self, x: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None) -> Tensor:
        """Upsample x. `mask` is on x's grid."""
        return run.solve(admit(x, spacing, mask), Options(**self._values()), self.backend).image

    @door
    def solve(self, x: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None) -> Solution:
        """As a call, with each iteration's total ``flow`` and the image's ``entropy`` in bits."""
        options = Options(**self._values())
        return run.solve(admit(x, spacing, mask), options, self.backend, record=True)
