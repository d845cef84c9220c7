"""`PeronaMalik` and its function."""

import math
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar, Schedule, per_iteration
from torchdiff.core.edge_stop import EdgeStopLike
from torchdiff.core.former_names import accepts_former_names
from torchdiff.core.image import Image, Spacing
from torchdiff.core.interface import CallDefaults, Footprint, Traits
from torchdiff.core.ranges import NonNegative, Positive, Range, Rule
from torchdiff.core.runtime import concrete
from torchdiff.core.solution import Solution
from torchdiff.layers.base import as_function
from torchdiff.layers.options import Learn
from torchdiff.layers.threshold import ThresholdLayer
from torchdiff.measure.noise.conditioning import COEFFICIENT_COUNTS
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.measure.stopping import StopRule
from torchdiff.measure.thresholds import NoiseScaled
from torchdiff.schemes.perona_malik.equations import (
    Odds,
    passes_for,
    step_at_odds,
    widths_for,
)
from torchdiff.schemes.perona_malik.run import Options, Run

_FORMER_NAMES = {"adaptation": "conditioning", "caution": "threshold_coefficients"}
_RANGES: dict[str, Range] = {
    "kappa": Positive(),
    "time_step": Odds(),
    "presmooth": NonNegative(),  # `_derive` narrows it to what the blur's passes can give
    "fidelity": NonNegative(),
}


class PeronaMalik(ThresholdLayer):
    """Smooth within regions and not across their edges, in explicit steps.

    With d the difference to a neighbour at a distance of h finest spacings, a step is

        u += time_step * (sum of g(|d| / (h * kappa)) * d / h^2 + fidelity * (x - u))

    A call may give its own `kappa`, as from another network, and a `guide` on the same grid, which
    gives the edges in x's place. The guide diffuses too, and x follows with the same g, so `kappa`
    and `sigma` are in the guide's units. Channels that are not coupled follow the guide's one for
    one, if it has as many; otherwise all of the guide's channels guide all of x's. The history of
    `solve` has each iteration's ``threshold``, ``change`` and SNR statistics.

    Args:
        kappa: Differences well above it are kept as edges; raise it to smooth more. A number in
            intensity units, a list with one per iteration, a tensor that broadcasts to the
            image, or a rule: `NoiseScaled`, by default at 2, or `GradientQuantile`.
        iterations: The number of steps.
        time_step: One number, or one per iteration. The default is 1 / (1 + fidelity + sum of
            1/h^2), and the stable limit is the same without the leading 1.
        edge_stop: g: ``"exponential"``, ``"rational"``, ``"tukey"``, or a function of a tensor
            with values between 0 and 1.
        alpha: Makes the rational function 1 / (1 + x^(1 + alpha)) fall faster.
        connectivity: 1 for neighbours across faces, up to the number of axes for all of them.
        presmooth: The standard deviation, in finest spacings, of a blur applied to the copy from
            which g is taken, so that noise is not mistaken for edges. One, or one per iteration.
        fidelity: The data-fidelity weight, which keeps the result near the input and gives the
            process a steady state.
        coupled: Whether channels share one g, so that an edge in any of them holds in all. Their
            noise then adds up, so `kappa` must grow with the root of their number. By default they
            do if you give `kappa`, and are filtered each by itself if you do not.
        stop: `RelativeSNR` or `SteadyState`, in place of `iterations`. Each sample stops by
            itself, and schedules repeat their last value.
        conditioning: The noise conditioning, as in ``pretrained("mri-fast")``. With it a
            `NoiseScaled` threshold follows the map of `profile_noise`, allows for the noise's
            correlation, and falls where the anatomy is fine. Flat padding is then left as it is.
            Its former name ``adaptation`` also works.
        shrinkage: As in that preset, and as for `FilterBankDiffusion`: it lowers an uncertain
            estimate.
        threshold_coefficients: What versions 2 and 3 of that preset have in place of
            `conditioning` and `shrinkage`. Its former name ``caution`` also works.
        spacing: The voxel size along each axis, for calls that give none.
        sigma: The noise's standard deviation, for calls that give none. By default it is estimated.
        noise: What to estimate without `sigma`: ``"white"`` noise, ``"correlated"`` noise, or a
            ``"local"`` map.
        estimator: The version of the learned estimate of correlated and local noise. By default it
            is the newest, or the one that `threshold_coefficients` was fitted to.
        correction: A calibration factor for the estimated sigma, which also caps the estimate's
            uncertainty at 0.08. It does not act on a given `sigma`.
        learn: Any of ``"kappa"``, ``"time_step"``, ``"presmooth"`` and ``"fidelity"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"triton"``, ``"shift"`` or ``"conv"``.

    Examples:
        >>> import torch
        >>> step = torch.tensor([[[0.0, 1.0, 0.0, 100.0, 101.0, 100.0]]])
        >>> PeronaMalik(kappa=10.0, iterations=20)(step).round(decimals=1)
        tensor([[[  0.3000,   0.3000,   0.3000, 100.3000, 100.3000, 100.3000]]])
    """

    _Options = Options
    _former_names = _FORMER_NAMES
    _default_coupling: bool | None = None
    """The default that `coupled` got, or None if it was given.

    A state dict may change a default.
    """
    last_weight: Tensor

    @accepts_former_names(_FORMER_NAMES)
    def __init__(
        self,
        *,
        kappa: Schedule | Rule | None = None,
        iterations: int = 5,
        time_step: Schedule | None = None,
        edge_stop: EdgeStopLike = "exponential",
        alpha: float = 1.0,
        connectivity: int = 1,
        presmooth: Schedule = 0.0,
        fidelity: Scalar = 0.0,
        coupled: bool | None = None,
        stop: StopRule | None = None,
        conditioning: Tensor | None = None,
        shrinkage: Tensor | None = None,
        threshold_coefficients: Tensor | None = None,
        spacing: Spacing = None,
        sigma: Sigma | None = None,
        noise: str | None = None,
        estimator: int | None = None,
        correction: float | None = None,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        is_coupled = kappa is not None if coupled is None else coupled
        options = {
            "kappa": NoiseScaled(2.0) if kappa is None else kappa,
            "iterations": iterations,
            "time_step": time_step,
            "edge_stop": edge_stop,
            "alpha": alpha,
            "connectivity": connectivity,
            "presmooth": presmooth,
            "fidelity": fidelity,
            "coupled": is_coupled,
            "stop": stop,
            **CallDefaults(spacing, sigma, noise, estimator, correction)._asdict(),
            "threshold_coefficients": threshold_coefficients,
            "conditioning": conditioning,
            "shrinkage": shrinkage,
        }
        super().__init__(options, _RANGES, learn, backend)
        self._default_coupling = is_coupled if coupled is None else None

    def _derive(self, changes: Mapping[str, Any]) -> None:
        if "presmooth" in changes:
            self._ranges["presmooth"] = widths_for(changes["presmooth"])
            self._passes = passes_for(changes["presmooth"], least=int("presmooth" in self.learn))
        if "coupled" in changes:
            self._default_coupling = None
        if "time_step" in changes and "time_step" in self.learn:
            self.register_buffer("last_weight", torch.tensor(0.0))

    @property
    def time_step(self) -> Any:
        """The time step. A learned one depends on the spacing, and is given for the last input."""
        odds, first = self._value("time_step"), self._options["time_step"]
        if "time_step" not in self.learn:
            return odds
        if self.last_weight.is_meta or self.last_weight == 0:
            return first
        return step_at_odds(odds, first, self.last_weight, self.fidelity)

    @property
    def traits(self) -> Traits:
        return self._threshold_traits()._replace(
            noise=self.noise or ("local" if self._is_conditioned() else "white"),
            stops_itself=self.stop is not None,
            couples=True,
        )

    def _is_conditioned(self) -> bool:
        return self.threshold_coefficients is not None or self.conditioning is not None

    @property
    def call_defaults(self) -> CallDefaults:
        fitted_to = (
            None
            if self.threshold_coefficients is None
            else COEFFICIENT_COUNTS.index(len(self.threshold_coefficients)) + 1
        )
        return self._given_defaults()._replace(estimator=self.estimator or fitted_to)

    def footprint(self) -> Footprint:
        if self.stop is not None or self._needs_whole_image():
            return Footprint(bytes=60)
        passes = per_iteration("presmooth", self._passes, self.iterations)
        test_of_padding = int(self._is_conditioned())
        return Footprint(len(passes) + sum(passes) + test_of_padding, 12)

    def coupled_copy(self, channels: int) -> Self:
        # Noise in every channel adds to the shared gradient, so a threshold tied to it must follow.
        clone = self.scaled_copy(math.sqrt(channels) if self.traits.follows_noise else 1.0)
        clone.coupled = True
        return clone

    def _solve(
        self,
        image: Image,
        record: bool,
        sigma: Sigma | None = None,
        kappa: Schedule | None = None,
        guide: Tensor | None = None,
    ) -> Solution | Tensor:
        options = self._with_kappa(kappa, image)
        if "time_step" in self.learn:
            first = self._options["time_step"]
            options, weight = options.with_learned_step(first, image, "fidelity" in self.learn)
            if concrete():
                self.last_weight.fill_(weight)
        run = Run(image, sigma, guide, options, self._passes, self.backend)
        result = run.solution() if record else run.result()
        run.warn_if_stalled(result.image if isinstance(result, Solution) else result)
        return result


perona_malik = as_function(PeronaMalik, "perona_malik")
