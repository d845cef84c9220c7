"""Explicit Perona-Malik diffusion with the extensions of Gerig et al. (1992)."""

import functools
import math
import operator
from collections.abc import Sequence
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
from torchdiff.core.explicit import PASS_VARIANCE, Network, Step, blur_passes
from torchdiff.core.image import Image, Spacing, admit, scalar
from torchdiff.core.layer import Footprint, Layer, Learn, Rule, Solution
from torchdiff.core.ranges import NonNegative, Positive, Range, Width
from torchdiff.core.runtime import choose_backend, concrete, full_precision
from torchdiff.kernels.explicit import advance
from torchdiff.measure.stopping import StopRule
from torchdiff.measure.thresholds import GradientQuantile, NoiseScaled, Thresholds, check_kappa
from torchdiff.schemes.iteration import iterate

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
    spacing: Spacing = None,
    mask: Tensor | None = None,
    sigma: Scalar | None = None,
    backend: str = "auto",
) -> Tensor:
    """`PeronaMalik` as a function. Gradients reach every argument that is a tensor."""
    options = {
        "kappa": kappa, "iterations": iterations, "time_step": time_step, "edge_stop": edge_stop,
        "alpha": alpha, "connectivity": connectivity, "presmooth": presmooth,
        "fidelity": fidelity, "coupled": coupled, "stop": stop,
    }  # fmt: skip
    _check(**options)
    return _Run(admit(x, spacing, mask), sigma, backend, _passes(presmooth), **options).result()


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
        learn: Any of ``"kappa"``, ``"time_step"``, ``"presmooth"`` and ``"fidelity"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"shift"`` or ``"conv"``.

    >>> step = torch.tensor([[[0.0, 1.0, 0.0, 100.0, 101.0, 100.0]]])
    >>> PeronaMalik(kappa=10.0, iterations=20)(step).round(decimals=1)
    tensor([[[  0.3000,   0.3000,   0.3000, 100.3000, 100.3000, 100.3000]]])
    """

    _strength = "kappa"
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
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        options = {
            "kappa": kappa, "iterations": iterations, "time_step": time_step,
            "edge_stop": edge_stop, "alpha": alpha, "connectivity": connectivity,
            "presmooth": presmooth, "fidelity": fidelity, "coupled": coupled, "stop": stop,
        }  # fmt: skip
        _check(**options)
        passes = _passes(presmooth)
        ranges: dict[str, Range] = {
            "kappa": Positive(),
            "time_step": _Odds(),
            "presmooth": Width(tuple(max(count, 1) * PASS_VARIANCE for count in passes)),
            "fidelity": NonNegative(),
        }
        super().__init__(options, ranges, learn, backend)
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

    def _footprint(self) -> Footprint:
        options = self._options
        if options["stop"] is not None or isinstance(options["kappa"], GradientQuantile | Tensor):
            return Footprint(bytes=60)
        passes = per_iteration("presmooth", self._passes, options["iterations"])
        return Footprint(len(passes) + sum(passes), 12)

    def _learned_step(self, weight: Scalar, fidelity: Scalar) -> Tensor:
        odds, given = self._value("time_step"), self._options["time_step"]
        start = 1 / (1 + weight + fidelity) if given is None else given
        start = torch.stack(
            [_like(s, odds) for s in per_iteration("time_step", start, odds.numel())]
        )
        share = (start.reshape(odds.shape) * (weight + fidelity)).clamp_max(1 - 1e-6)
        return share * odds / (1 - share + share * odds) / (weight + fidelity)

    def _start(self, image: Image, sigma: Scalar | None, kappa: Schedule | None) -> "_Run":
        options = self._values()
        if kappa is not None:
            check_kappa(kappa)
            options["kappa"] = kappa
        if "time_step" in self.learn:
            arcs = neighbourhood(image.lengths, options["connectivity"])
            weight = total_weight(arcs) or 1.0
            given, pull = self._options["time_step"], options["fidelity"]
            _check_stable(
                given, weight, 0.0 if "fidelity" in self.learn else pull, image, len(arcs)
            )
            options["time_step"] = self._learned_step(weight, pull)
            if concrete():
                self.last_weight.fill_(weight)
        return _Run(image, sigma, self.backend, self._passes, **options)

    def forward(
        self,
        x: Tensor,
        *,
        spacing: Spacing = None,
        mask: Tensor | None = None,
        sigma: Scalar | None = None,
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
        sigma: Scalar | None = None,
        kappa: Schedule | None = None,
    ) -> Solution:
        """As a call, with each iteration's ``threshold``, ``change`` and SNR figures."""
        return self._start(admit(x, spacing, mask), sigma, kappa).solution()


class _Odds(Positive):
    """A factor on the odds of the step's share of the stable limit, so it starts at 1."""

    def raw(self, natural: Tensor) -> Tensor:
        return torch.zeros_like(natural)


class _Run:
    """One call, with the options resolved against the image."""

    def __init__(
        self,
        image: Image,
        sigma: Scalar | None,
        backend: str,
        passes: Sequence[int],
        **options: Any,
    ) -> None:
        u, edge_stop = image.values, options["edge_stop"]
        self.image, self.stop = image, options["stop"]
        arcs = neighbourhood(image.lengths, options["connectivity"])
        self.network = Network(arcs, edge_stop, options["alpha"], options["coupled"])
        own = None if isinstance(edge_stop, str) else "a user's edge-stopping function"
        self.backend = choose_backend(backend, u, no_kernel_for=own)
        self.frugal = backend == "auto"

        count = options["iterations"] if self.stop is None else self.stop.max_iterations
        spread = functools.partial(per_iteration, count=count, hold=self.stop is not None)
        weight, fidelity, time_step = total_weight(arcs), options["fidelity"], options["time_step"]
        _check_stable(time_step, weight, fidelity, image, len(arcs))
        fidelity = scalar(fidelity, u)
        time_step = 1 / (1 + weight + fidelity) if time_step is None else time_step
        pulled = isinstance(fidelity, Tensor) or fidelity > 0
        self.thresholds = Thresholds(options["kappa"], image, sigma, spread, self.backend)
        self.steps: list[Step] = []
        last: tuple[Any, ...] = (None,) * 4
        for values in zip(
            self.thresholds.factors,
            spread("time_step", time_step),
            spread("presmooth", options["presmooth"]),
            spread("presmooth", passes),
            strict=True,
        ):
            if not all(map(operator.is_, values, last)):  # without a schedule, one step serves all
                factor, dt, width = (scalar(value, u) for value in values[:3])
                blur = width**2 / (2 * values[3]) if values[3] else 0.0
                step, last = (
                    Step(factor, dt, dt * fidelity if pulled else 0.0, blur, values[3]),
                    values,
                )
            self.steps.append(step)

    def _advance(self, u: Tensor, scale: Scalar, steps: Sequence[Step]) -> Tensor:
        with full_precision(u):
            now = Image(u, *self.image[1:])
            return advance(
                now, self.image.values, scale, steps, self.network, self.backend, frugal=self.frugal
            )

    def _step(self, index: int, u: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        step, scale = self.steps[index], self.thresholds.scale(index, u)
        threshold = _like(scale * step.factor, u).detach()
        threshold = threshold.flatten(2).mean(2) if threshold.ndim else threshold
        return self._advance(u, scale, [step]), {"threshold": threshold.expand(u.shape[:2])}

    def solution(self) -> Solution:
        return iterate(self.image, self._step, len(self.steps), self.stop)

    def result(self) -> Tensor:
        if self.stop is not None:
            return self.solution().image
        u = self.image.values
        if self.thresholds.fixed or not self.steps:
            return self._advance(u, self.thresholds.scale(0, u), self.steps).to(self.image.dtype)
        for index, step in enumerate(self.steps):
            u = self._advance(u, self.thresholds.scale(index, u), [step])
        return u.to(self.image.dtype)


def _like(value: Scalar, like: Tensor) -> Tensor:
    return value.to(like) if isinstance(value, Tensor) else like.new_full((), value)


def _each(value: Any) -> list[float]:
    if isinstance(value, Tensor):
        return value.detach().reshape(-1).tolist()
    return (
        [v for item in value for v in _each(item)] if isinstance(value, list | tuple) else [value]
    )


def _passes(presmooth: Schedule) -> list[int]:
    return [blur_passes(width * width) for width in _each(presmooth)]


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


def _check_stable(
    time_step: Schedule | None, weight: float, fidelity: Scalar, image: Image, arcs: int
) -> None:
    if time_step is None:
        return
    values = [*time_step] if isinstance(time_step, list | tuple) else [time_step]
    if any(isinstance(v, Tensor) and not concrete(v) for v in [*values, fidelity]):
        return
    largest, load = max(_each(values)), weight + _each(fidelity)[0]
    if largest * load > 1 + 1e-6:
        spacing = ", ".join(f"{h:.3g}" for h in image.lengths)
        raise ValueError(
            f"time_step={largest:g} is unstable for {2 * arcs} neighbours at relative spacing "
            f"({spacing}): use at most {math.floor(1e4 / load) / 1e4:g}, or leave it unset."
        )
