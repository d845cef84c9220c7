"""`CurvatureFlow` and its function."""

import copy
import math
from typing import Self

from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.image import Image, Spacing
from torchdiff.core.interface import Footprint
from torchdiff.core.ranges import Fraction
from torchdiff.core.solution import Solution
from torchdiff.layers.base import Layer, as_function
from torchdiff.layers.options import Learn
from torchdiff.schemes.curvature.run import Options, Run


class CurvatureFlow(Layer):
    """Move each level line or surface at the speed of its curvature.

        du/dt = |grad u| div(grad u / |grad u|)

    It has no threshold. Straight edges stay, and small things vanish whatever their contrast: a
    circle's squared radius falls by twice the time. It needs two or three axes. The history of
    `solve` has each iteration's ``change`` and SNR statistics.

    Args:
        iterations: The number of steps.
        time_step: In finest spacings squared. The limit is 1 / (2 * sum of 1/h^2), and the default
            is half of that.
        rate: The fraction of that step that is taken, from 0 to 1.
        spacing: The voxel size along each axis, for calls that give none.
        learn: ``"rate"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"triton"``, ``"shift"`` or ``"conv"``.

    Examples:
        >>> import torch
        >>> edge = (torch.arange(8) > 3).float().expand(1, 1, 8, 8)
        >>> torch.equal(CurvatureFlow()(edge), edge)
        True
    """

    _Options = Options
    iterations: int

    def __init__(
        self,
        *,
        iterations: int = 5,
        time_step: float | None = None,
        rate: Scalar = 1.0,
        spacing: Spacing = None,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        options = {"iterations": iterations, "time_step": time_step, "rate": rate}
        super().__init__(options, {"rate": Fraction()}, learn, backend, spacing=spacing)

    def footprint(self) -> Footprint:
        return Footprint(self.iterations, 16)

    def scaled_copy(self, strength: float) -> Self:
        """A copy that flows `strength` times as long."""
        clone: Self = copy.deepcopy(self)
        wanted = strength * self.iterations
        clone.iterations = math.ceil(wanted)
        clone._multiply("rate", wanted / max(math.ceil(wanted), 1))
        return clone

    def _solve(self, image: Image, record: bool) -> Solution | Tensor:
        run = Run("flow", image, None, self._own(), self.backend)
        return run.solution() if record else run.result()


curvature_flow = as_function(CurvatureFlow, "curvature_flow")
