"""`CurvatureFlow` and its function."""

import copy
import math
from typing import Self

from torch import Tensor

from torchdiff.calls.door import door, usual
from torchdiff.core.checks import Scalar
from torchdiff.core.image import Spacing, admit
from torchdiff.core.interface import Footprint
from torchdiff.core.layer import Layer, Learn, Solution
from torchdiff.core.ranges import Fraction
from torchdiff.schemes.curvature.run import Options, Run


@door
def curvature_flow(
    x: Tensor,
    *,
    iterations: int = 5,
    time_step: float | None = None,
    rate: Scalar = 1.0,
    spacing: Spacing = None,
    mask: Tensor | None = None,
    backend: str = "auto",
) -> Tensor:
    """`CurvatureFlow` as a function."""
    options = Options(iterations, time_step, rate)
    options.check()
    return Run("flow", admit(x, spacing, mask), None, options, backend).result()


class CurvatureFlow(Layer):
    """Move each level line or surface at the speed of its curvature.

        du/dt = |grad u| div(grad u / |grad u|)

    It has no threshold. Straight edges stay, and small things vanish whatever their contrast: a
    circle's squared radius falls by twice the time. It needs two or three axes.

    Args:
        iterations: The number of steps.
        time_step: In finest spacings squared. The limit is 1 / (2 * sum of 1/h^2), and the default
            is half of that.
        rate: The share of that step which is taken, from 0 to 1.
        spacing: For calls that give none.
        learn: ``"rate"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"triton"``, ``"shift"`` or ``"conv"``.

    Examples:
        >>> import torch
        >>> edge = (torch.arange(8) > 3).float().expand(1, 1, 8, 8)
        >>> torch.equal(CurvatureFlow()(edge), edge)
        True
    """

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
        Options(iterations, time_step, rate).check()
        options = {"iterations": iterations, "time_step": time_step, "rate": rate}
        super().__init__(options, {"rate": Fraction()}, learn, backend, usual(spacing))

    def footprint(self) -> Footprint:
        return Footprint(self._options["iterations"], 16)

    def scaled_copy(self, strength: float) -> Self:
        """It flows for so many times as long."""
        clone: Self = copy.deepcopy(self)
        wanted = strength * self._options["iterations"]
        clone._options["iterations"] = math.ceil(wanted)
        clone._multiply("rate", wanted / max(math.ceil(wanted), 1))
        return clone

    def _start(self, x: Tensor, spacing: Spacing, mask: Tensor | None) -> Run:
        return Run("flow", admit(x, spacing, mask), None, Options(**self._values()), self.backend)

    @door
    def forward(self, x: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None) -> Tensor:
        """Filter x."""
        return self._start(x, spacing, mask).result()

    @door
    def solve(self, x: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None) -> Solution:
        """As a call, with each iteration's ``change`` and SNR figures."""
        return self._start(x, spacing, mask).solution()
