"""`ReverseDiffusion` and its function."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.image import Image, Spacing
from torchdiff.core.interface import Traits
from torchdiff.core.ranges import Fraction
from torchdiff.core.solution import Solution
from torchdiff.layers.base import Layer, as_function
from torchdiff.layers.options import Learn
from torchdiff.schemes.reverse import run
from torchdiff.schemes.reverse.run import Options


class ReverseDiffusion(Layer):
    """Upsample, and move intensity uphill within each voxel to undo partial volume.

    Between neighbours inside a coarse voxel the flow is the difference of a blurred copy, limited
    so that neither end passes the low or the high level of its neighbourhood. Each coarse voxel
    keeps its mean. The method counts in voxels; an infinite `spacing` keeps an axis that is not
    refined out of the neighbourhood. A `mask` is on the input's grid. The history of `solve` has
    each iteration's total ``flow``, and the image's ``entropy`` in bits.

    Args:
        factor: A whole number, or one per spatial axis. 4 is done as 2 twice, 6 as 2 and 3.
        tolerance: Stop when the total flow has fallen to this fraction of its peak. Raise it for
            softer edges.
        iterations: Take exactly this many for each refinement, whatever the flow.
        max_iterations: The most iterations for each refinement, if `iterations` is not given.
        start: ``"nearest"`` is the paper's, and best for sharp borders between flat regions.
            ``"smooth"`` starts from a polynomial that keeps the means, and with few iterations
            or none is more accurate on anatomy.
        rate: The fraction of the permitted flow that an iteration takes, from 0 to 1.
        spacing: The voxel size along each axis, for calls that give none.
        learn: ``"rate"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"triton"``, ``"shift"`` or ``"conv"``.

    Examples:
        >>> import torch
        >>> ReverseDiffusion()(torch.tensor([[[0.0, 0.0, 50.0, 100.0, 100.0]]])).round()
        tensor([[[  0.,   0.,   0.,   0.,   0., 100., 100., 100., 100., 100.]]])
    """

    _Options, _strength = Options, "rate"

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
        super().__init__(options._asdict(), {"rate": Fraction()}, learn, backend, spacing=spacing)

    @property
    def traits(self) -> Traits:
        return Traits(upsamples=True)

    def result_shape(self, x: Tensor, call: Mapping[str, Any]) -> Sequence[int]:
        pairs = zip(x.shape[2:], self._own().factors(x.ndim - 2), strict=True)
        return [*x.shape[:2], *[size * factor for size, factor in pairs]]

    def _solve(self, image: Image, record: bool) -> Solution:
        return run.solve(image, self._own(), self.backend, record=record)


reverse_diffusion = as_function(ReverseDiffusion, "reverse_diffusion")
