"""Explicit Perona-Malik diffusion with the extensions of Gerig et al. (1992)."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchdiff.core.arcs import neighbourhood, total_weight
from torchdiff.core.checks import (
    Scalar,
    Schedule,
    check_count,
    check_range,
    per_iteration,
)
from torchdiff.core.edge_stop import EdgeStopLike, check_edge_stop
from torchdiff.core.explicit import PASS_VARIANCE, blur_passes
from torchdiff.core.image import Image, Spacing, admit
from torchdiff.core.layer import Footprint, Layer, Learn, Rule, Solution
from torchdiff.core.ranges import NonNegative, Positive, Range, Width
from torchdiff.core.runtime import concrete
from torchdiff.measure.noise import Sigma
from torchdiff.measure.profile import CAUTIONS
from torchdiff.measure.stopping import StopRule
from torchdiff.measure.thresholds import GradientQuantile, NoiseScaled, check_kappa
from torchdiff.schemes.perona_malik_run import Run, as_like, check_stable, each_number

_ITERATIONS = 5


def perona_malik(
    x: Tensor,
    *,
    kappa: Schedule | Rule = NoiseScaled(2.0),
    iterations: int = _ITERATIONS,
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
    options = {
        "kappa": kappa, "iterations": iterations, "time_step": time_step, "edge_stop": edge_stop,
        "alpha": alpha, "connectivity": connectivity, "presmooth": presmooth,
        "fidelity": fidelity, "coupled": coupled, "stop": stop, "caution": caution,
    }  # fmt: skip
    _check(**options)
    return Run(admit(x, spacing, mask), sigma, backend, _passes(presmooth), **options).result()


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
        iterations: int = _ITERATIONS,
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
        options = {
            "kappa": kappa, "iterations": iterations, "time_step": time_step,
            "edge_stop": edge_stop, "alpha": alpha, "connectivity": connectivity,
            "presmooth": presmooth, "fidelity": fidelity, "coupled": coupled, "stop": stop,
        }  # fmt: skip
        _check(**options, caution=caution)
        passes = _passes(presmooth)
        ranges: dict[str, Range] = {
            "kappa": Positive(),
            "time_step": _Odds(),
            "presmooth": Width(tuple(max(count, 1) * PASS_VARIANCE for count in passes)),
            "fidelity": NonNegative(),
        }
        super().__init__(options, ranges, learn, backend)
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
    def _follows_noise(self) -> bool:
        return isinstance(self._options["kappa"], NoiseScaled)

    @property
    def _noise(self) -> str:
        return "local" if "caution" in self._options else "white"

    def _settings(self) -> dict[str, Any]:
        options = {name: value for name, value in self._options.items() if name != "caution"}
        return {"_options": options, "_ranges": self._ranges, "_passes": self._passes}

    def _stand_in_for(self, other: "PeronaMalik") -> None:
        """Become `other` on loading a state dict of its."""
        self._other_version = other._settings()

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

    def _footprint(self) -> Footprint:
        options = self._options
        if options["stop"] is not None or isinstance(options["kappa"], GradientQuantile | Tensor):
            return Footprint(bytes=60)
        passes = per_iteration("presmooth", self._passes, options["iterations"])
        return Footprint(len(passes) + sum(passes) + ("caution" in options), 12)

    def _learned_step(self, weight: Scalar, fidelity: Scalar) -> Tensor:
        odds, given = self._value("time_step"), self._options["time_step"]
        start = 1 / (1 + weight + fidelity) if given is None else given
        start = torch.stack(
            [as_like(s, odds) for s in per_iteration("time_step", start, odds.numel())]
        )
        share = (start.reshape(odds.shape) * (weight + fidelity)).clamp_max(1 - 1e-6)
        return share * odds / (1 - share + share * odds) / (weight + fidelity)

    def _start(self, image: Image, sigma: Sigma | None, kappa: Schedule | None) -> Run:
        options = self._values()
        if kappa is not None:
            check_kappa(kappa)
            options["kappa"] = kappa
        if "time_step" in self.learn:
            arcs = neighbourhood(image.lengths, options["connectivity"])
            weight = total_weight(arcs) or 1.0
            given, pull = self._options["time_step"], options["fidelity"]
            check_stable(given, weight, 0.0 if "fidelity" in self.learn else pull, image, len(arcs))
            options["time_step"] = self._learned_step(weight, pull)
            if concrete():
                self.last_weight.fill_(weight)
        return Run(image, sigma, self.backend, self._passes, **options)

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


class _Odds(Positive):
    """A factor on the odds of the step's share of the stable limit, so it starts at 1."""

    def raw(self, natural: Tensor) -> Tensor:
        return torch.zeros_like(natural)


def _passes(presmooth: Schedule) -> list[int]:
    return [blur_passes(width * width) for width in each_number(presmooth)]


def _check(**options: Any) -> None:
    check_kappa(options["kappa"])
    check_count("iterations", options["iterations"])
    check_count("connectivity", options["connectivity"], least=1)
    check_edge_stop(options["edge_stop"])
    check_range("alpha", options["alpha"])
    check_range("presmooth", options["presmooth"], zero=True, most=10, schedule=True)
    check_range("fidelity", options["fidelity"], zero=True)
    if isinstance(options["fidelity"], Tensor) and options["fidelity"].ndim:
        raise ValueError("fidelity has more than one value: give a number or a 0-d tensor.")
    if (caution := options["caution"]) is not None:
        if not isinstance(options["kappa"], NoiseScaled):
            raise ValueError("caution acts on the noise estimate: give kappa=NoiseScaled(factor).")
        if not isinstance(caution, Tensor) or caution.shape != (CAUTIONS,):
            raise ValueError(f"caution is no tensor of {CAUTIONS} values: take it from a preset.")
    if options["time_step"] is not None:
        check_range("time_step", options["time_step"], schedule=True)
    if options["stop"] is None:
        kappa = options["kappa"]
        schedules = {"kappa": kappa.factor if isinstance(kappa, Rule) else kappa}
        for name, value in (options | schedules).items():
            if isinstance(value, list | tuple):
                per_iteration(name, value, options["iterations"])
    elif not isinstance(options["stop"], StopRule):
        raise TypeError(f"stop={options['stop']!r} is no rule: use RelativeSNR or SteadyState.")
    elif options["iterations"] != _ITERATIONS:
        raise ValueError(
            f"iterations={options['iterations']} has no effect beside a stop rule: "
            "give the rule max_iterations= instead."
        )
