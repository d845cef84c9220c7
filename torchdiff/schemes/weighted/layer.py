"""`WeightedDiffusion` and its function."""

from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.image import Image, Spacing, checked_image
from torchdiff.core.ranges import Positive
from torchdiff.core.solution import Solution
from torchdiff.layers.base import Layer, as_function
from torchdiff.layers.call import checked_call
from torchdiff.layers.options import Learn
from torchdiff.schemes.weighted import run
from torchdiff.schemes.weighted.run import Options


class WeightedDiffusion(Layer):
    """Solve m (y - x) = tau * div(w grad y), for conductances w and a fidelity m that you give.

    Use it to let a network decide where values spread: to refine features or logits, to fill in
    missing voxels, or to upsample one image along the edges of another. The solver is conjugate
    gradients with a multigrid preconditioner. It is differentiable in x, w, m and tau.

    Args:
        tau: The diffusion time, in finest spacings squared. Values spread over about
            sqrt(tau w / m) voxels. A tensor may hold one for each sample or channel.
        iterations: The number of iterations. With a `tolerance` it is the upper limit, and None
            allows 1000.
        tolerance: Stop each channel once its residual has fallen to this fraction of its initial
            value, and warn if it does not. On a GPU this waits for the device at every iteration.
        gradient: ``"implicit"`` gives the gradient of the exact solution by one more solve, in
            memory that does not grow with the iterations. ``"unrolled"`` differentiates the
            iterations that were taken, as tensor operations, and keeps them all.
        spacing: The voxel size along each axis, for calls that give none.
        learn: ``"tau"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"triton"``, ``"shift"`` or ``"conv"``.

    Examples:
        >>> import torch
        >>> x, known = torch.tensor([[[0.0, 0.0, 0.0, 3.0]]]), torch.tensor([1, 0, 0, 1]) > 0
        >>> WeightedDiffusion()(x, fidelity=torch.where(known, torch.inf, 0.0))
        tensor([[[0.0000, 1.0000, 2.0000, 3.0000]]])
    """

    _Options = Options
    _strength = "tau"

    def __init__(
        self,
        *,
        tau: Scalar = 1.0,
        iterations: int | None = 8,
        tolerance: float | None = None,
        gradient: str = "implicit",
        spacing: Spacing = None,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        options = Options(tau, iterations, tolerance, gradient)._asdict()
        super().__init__(options, {"tau": Positive()}, learn, backend, spacing=spacing)

    @checked_call
    def forward(  # type: ignore[override]
        self,
        x: Tensor,
        conductance: Tensor | None = None,
        *,
        fidelity: Scalar | None = None,
        spacing: Spacing = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Return y, which is shaped as x.

        Args:
            x: Shaped (N, C, *spatial).
            conductance: Shaped (N, axes, *spatial), or (N, C, axes, *spatial) if the channels do
                not share it. Its value ``[:, a]`` at a voxel belongs to the arc to the next voxel
                along axis a, so the last plane is ignored. Zero is a wall. The default is 1.
            fidelity: A number, or a map that broadcasts to x. It is 1 by default. 0 marks a voxel
                as unknown, and infinity holds it fixed.
            spacing: The voxel size along each axis.
            mask: Voxels outside it exchange nothing, and come back unchanged.
        """
        return self._solve(checked_image(x, spacing, mask), False, conductance, fidelity).image

    @checked_call
    def solve(  # type: ignore[override]
        self,
        x: Tensor,
        conductance: Tensor | None = None,
        *,
        fidelity: Scalar | None = None,
        spacing: Spacing = None,
        mask: Tensor | None = None,
    ) -> Solution:
        """Solve as a call does. The history has each channel's ``residual``, and the details its
        last.
        """
        return self._solve(checked_image(x, spacing, mask), True, conductance, fidelity)

    def _solve(
        self,
        image: Image,
        record: bool,
        conductance: Tensor | None = None,
        fidelity: Scalar | None = None,
    ) -> Solution:
        return run.diffuse(image, conductance, fidelity, self._own(), self.backend, record)


weighted_diffusion = as_function(WeightedDiffusion, "weighted_diffusion")
