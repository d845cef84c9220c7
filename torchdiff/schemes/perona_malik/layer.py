"""`PeronaMalik` and its function."""

import math
import warnings
from typing import Any, Self

import torch
from torch import Tensor

from torchdiff.core.arcs import neighbourhood, total_weight
from torchdiff.core.checks import Scalar, Schedule, per_iteration
from torchdiff.core.edge_stop import EdgeStopLike
from torchdiff.core.image import Image, Spacing, admit
from torchdiff.core.interface import Footprint, Traits
from torchdiff.core.layer import Layer, Learn, Rule, Solution
from torchdiff.core.ranges import NonNegative, Positive, Range, Width
from torchdiff.core.runtime import concrete, formerly_in
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.measure.stopping import StopRule
from torchdiff.measure.thresholds import GradientQuantile, NoiseScaled, check_kappa
from torchdiff.schemes.perona_malik.equations import Odds, check_stable, passes_for, step_at_odds
from torchdiff.schemes.perona_malik.run import Options, Run
from torchdiff.solvers.explicit.equations import PASS_VARIANCE


def perona_malik(
    x: Tensor,
    *,
    kappa: Schedule | Rule = NoiseScaled(2.0),
    iterations: int = 5,
    time_step: Schedule | None = None,
    edge_stop: EdgeStopLike = "exponential",
    alpha: float = 1.0,
    connectivity: int = 1,
    presmooth: Schedule = 0.0,
    fidelity: Scalar = 0.0,
    coupled: bool = True,
    stop: StopRule | None = None,
    caution: Tensor | None = None,
    spacing: Spacing = None,
    mask: Tensor | None = None,
    sigma: Sigma | None = None,
    backend: str = "auto",
) -> Tensor:
    """`PeronaMalik` as a function. Gradients reach every argument that is a tensor."""
    options = Options(
        kappa=kappa,
        iterations=iterations,
        time_step=time_step,
        edge_stop=edge_stop,
        alpha=alpha,
        connectivity=connectivity,
        presmooth=presmooth,
        fidelity=fidelity,
        coupled=coupled,
        stop=stop,
        caution=caution,
    )
    options.check()
    return Run(admit(x, spacing, mask), sigma, options, passes_for(presmooth), backend).result()


@formerly_in("torchdiff.schemes.perona_malik")
class PeronaMalik(Layer):
    """Smooth within regions and not across their edges, in explicit steps.

    With d the difference to a neighbour at a distance of h finest spacings, a step is

        u += time_step * (sum of g(|d| / (h * kappa)) * d / h^2 + fidelity * (x - u))

    Args:
        kappa: Differences well above it are kept as edges; raise it to smooth more. A number in
            intensity units, a list with one per iteration, a tensor that broadcasts to the
            image, or a rule: `NoiseScaled` or `GradientQuantile`.
        iterations: The number of steps.
        time_step: One number, or one per iteration. The default is 1 / (1 + fidelity + sum of
            1/h^2), and the stable limit is the same without the leading 1.
        edge_stop: g: ``"exponential"``, ``"rational"``, ``"tukey"``, or a function of a tensor
            with values between 0 and 1.
        alpha: Makes the rational function 1 / (1 + x^(1 + alpha)) fall faster.
        connectivity: 1 for neighbours across faces, up to the number of axes for all of them.
        presmooth: The standard deviation, in finest spacings, of a blur applied to the copy from
            which g is taken, so that noise is not mistaken for edges. One, or one per iteration.
        fidelity: The pull back to the input, which gives the process a steady state.
        coupled: Whether channels share one g, so that an edge in any of them holds in all.
        stop: `RelativeSNR` or `SteadyState`, in place of `iterations`. Each sample stops by
            itself, and schedules hold their last value.
        caution: As in ``pretrained("mri-fast")``. With it a `NoiseScaled` threshold follows the
            map of `profile_noise`, and falls where that is unsure or finds fine anatomy. Flat
            padding is then left as it is.
        learn: Any of ``"kappa"``, ``"time_step"``, ``"presmooth"`` and ``"fidelity"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"shift"`` or ``"conv"``.

    Examples:
        >>> import torch
        >>> step = torch.tensor([[[0.0, 1.0, 0.0, 100.0, 101.0, 100.0]]])
        >>> PeronaMalik(kappa=10.0, iterations=20)(step).round(decimals=1)
        tensor([[[  0.3000,   0.3000,   0.3000, 100.3000, 100.3000, 100.3000]]])
    """

    _strength = "kappa"
    _optional = "caution"
    _other_version: dict[str, Any] | None = None
    """For a preset, the settings of the version with a `caution` if it has none, and vice versa."""
    last_weight: Tensor

    def __init__(
        self,
        *,
        kappa: Schedule | Rule = NoiseScaled(2.0),
        iterations: int = 5,
        time_step: Schedule | None = None,
        edge_stop: EdgeStopLike = "exponential",
        alpha: float = 1.0,
        connectivity: int = 1,
        presmooth: Schedule = 0.0,
        fidelity: Scalar = 0.0,
        coupled: bool = True,
        stop: StopRule | None = None,
        caution: Tensor | None = None,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        options = Options(
            kappa=kappa,
            iterations=iterations,
            time_step=time_step,
            edge_stop=edge_stop,
            alpha=alpha,
            connectivity=connectivity,
            presmooth=presmooth,
            fidelity=fidelity,
            coupled=coupled,
            stop=stop,
            caution=caution,
        )
        options.check()
        passes = passes_for(presmooth)
        ranges: dict[str, Range] = {
            "kappa": Positive(),
            "time_step": Odds(),
            "presmooth": Width(tuple(max(count, 1) * PASS_VARIANCE for count in passes)),
            "fidelity": NonNegative(),
        }
        given = {name: value for name, value in options._asdict().items() if name != "caution"}
        super().__init__(given, ranges, learn, backend)
        self._set_optional(caution)
        self._passes = [max(count, int("presmooth" in self.learn)) for count in passes]
        if "time_step" in self.learn:
            self.register_buffer("last_weight", torch.tensor(0.0))

    @property
    def time_step(self) -> Any:
        """A learned step is a share of the stable limit, and reads back for the last input."""
        if "time_step" not in self.learn:
            return self._value("time_step")
        if self.last_weight.is_meta or self.last_weight == 0:
            return self._options["time_step"]
        return self._learned_step(self.last_weight, self._value("fidelity"))

    @property
    def traits(self) -> Traits:
        return Traits(
            follows_noise=isinstance(self._options["kappa"], NoiseScaled),
            noise="local" if "caution" in self._options else "white",
            stops_itself=self._options["stop"] is not None,
            couples=True,
        )

    def _settings(self) -> dict[str, Any]:
        options = {name: value for name, value in self._options.items() if name != "caution"}
        return {"_options": options, "_ranges": self._ranges, "_passes": self._passes}

    def accept_state_of(self, other: "PeronaMalik") -> None:
        """Become `other` on loading a state dict of its."""
        self._other_version = other._settings()  # noqa: SLF001 (one of our own class)

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        is_other = (f"{prefix}given_caution" in state) != ("caution" in self._options)
        if is_other and self._other_version is not None:
            if "version" not in metadata and not any(key.startswith(prefix) for key in state):
                warnings.warn(
                    "the state dict has nothing for mri-fast, just as one saved from version 1, so "
                    "the filter is now version 1. If it was meant for other layers alone, load it "
                    "into those.",
                    stacklevel=2,
                )
            self._set_optional(None)
            settings, self._other_version = self._other_version, self._settings()
            vars(self).update(settings)
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def footprint(self) -> Footprint:
        options = self._options
        if options["stop"] is not None or isinstance(options["kappa"], GradientQuantile | Tensor):
            return Footprint(bytes=60)
        passes = per_iteration("presmooth", self._passes, options["iterations"])
        test_of_padding = 1 if "caution" in options else 0
        return Footprint(len(passes) + sum(passes) + test_of_padding, 12)

    def coupled_copy(self, channels: int) -> Self:
        # Noise in every channel adds to the shared gradient, so a threshold tied to it must follow.
        clone: Self = self.scaled_copy(math.sqrt(channels) if self.traits.follows_noise else 1.0)
        clone._options["coupled"] = True
        return clone

    def _learned_step(self, weight: Scalar, fidelity: Scalar) -> Tensor:
        return step_at_odds(self._value("time_step"), self._options["time_step"], weight, fidelity)

    def _start(self, image: Image, sigma: Sigma | None, kappa: Schedule | None) -> Run:
        values = self._values()
        if kappa is not None:
            check_kappa(kappa)
            values["kappa"] = kappa
        if "time_step" in self.learn:
            arcs = neighbourhood(image.lengths, values["connectivity"])
            weight = total_weight(arcs) or 1.0
            given, pull = self._options["time_step"], values["fidelity"]
            check_stable(given, weight, 0.0 if "fidelity" in self.learn else pull, image, len(arcs))
            values["time_step"] = self._learned_step(weight, pull)
            if concrete():
                self.last_weight.fill_(weight)
        return Run(image, sigma, Options(**values), self._passes, self.backend)

    def forward(
        self,
        x: Tensor,
        *,
        spacing: Spacing = None,
        mask: Tensor | None = None,
        sigma: Sigma | None = None,
        kappa: Schedule | None = None,
    ) -> Tensor:
        """Filter x. `kappa` replaces the layer's own for this call, as from another network."""
        return self._start(admit(x, spacing, mask), sigma, kappa).result()

    def solve(
        self,
        x: Tensor,
        *,
        spacing: Spacing = None,
        mask: Tensor | None = None,
        sigma: Sigma | None = None,
        kappa: Schedule | None = None,
    ) -> Solution:
        """As a call, with each iteration's ``threshold``, ``change`` and SNR figures."""
        return self._start(admit(x, spacing, mask), sigma, kappa).solution()
