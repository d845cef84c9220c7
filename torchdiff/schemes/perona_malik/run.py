"""One call of Perona-Malik diffusion: the options become steps, and the steps are taken."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple, cast

from torch import Tensor

from torchdiff.core.arcs import neighbourhood, total_weight
from torchdiff.core.checks import Scalar, Schedule, check_count, check_range, per_iteration
from torchdiff.core.edge_stop import EdgeStopLike, check_edge_stop
from torchdiff.core.guide import checked_guide, within
from torchdiff.core.image import Image, scalar
from torchdiff.core.ranges import Rule
from torchdiff.core.runtime import choose_backend, concrete, full_precision
from torchdiff.core.solution import Solution
from torchdiff.measure.noise.conditioning import (
    COEFFICIENT_COUNTS,
    THRESHOLD_FEATURES,
    check_shrinkage,
    noise_to_use,
)
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.measure.stopping import StopRule
from torchdiff.measure.thresholds import LEAST_CHANNELS, NoiseScaled, Thresholds, check_kappa
from torchdiff.messages import Argument, ArgumentError
from torchdiff.schemes.perona_malik.coupling import warn_if_stalled
from torchdiff.schemes.perona_malik.equations import (
    as_like,
    check_stable,
    default_step,
    step_at_odds,
)
from torchdiff.solvers.explicit.equations import Network, Step
from torchdiff.solvers.explicit.guided import Moving, advance_guided
from torchdiff.solvers.explicit.run import advance
from torchdiff.solvers.iteration import iterate

_USUAL_ITERATIONS = 5  # the layer's default, which is no conflict with a stop rule


class Options(NamedTuple):
    """The options of `PeronaMalik`."""

    kappa: Schedule | Rule
    iterations: int
    time_step: Schedule | None
    edge_stop: EdgeStopLike
    alpha: float
    connectivity: int
    presmooth: Schedule
    fidelity: Scalar
    coupled: bool
    stop: StopRule | None
    threshold_coefficients: Tensor | None = None
    conditioning: Tensor | None = None
    shrinkage: Tensor | None = None

    @property
    def coefficients(self) -> Tensor | None:
        """The coefficients by which the threshold depends on the noise profile, or None."""
        return self.threshold_coefficients if self.conditioning is None else self.conditioning

    def check(self) -> None:
        check_kappa(self.kappa)
        check_count("iterations", self.iterations)
        check_count("connectivity", self.connectivity, least=1)
        check_edge_stop(self.edge_stop)
        check_range("alpha", self.alpha)
        check_range("presmooth", self.presmooth, zero=True, most=10, schedule=True)
        check_range("fidelity", self.fidelity, zero=True)
        if isinstance(self.fidelity, Tensor) and self.fidelity.ndim:
            raise ValueError("fidelity has more than one value: give a number or a 0-d tensor.")
        self._check_fitted()
        if self.time_step is not None:
            check_range("time_step", self.time_step, schedule=True)
        self._check_length()

    def with_learned_step(
        self, first: Schedule | None, image: Image, learns_fidelity: bool
    ) -> tuple["Options", float]:
        """The options with the learned odds turned into a time step, and the arcs' total weight."""
        arcs = neighbourhood(image.lengths, self.connectivity)
        weight = total_weight(arcs) or 1.0
        check_stable(first, weight, 0.0 if learns_fidelity else self.fidelity, image, len(arcs))
        step = step_at_odds(cast(Tensor, self.time_step), first, weight, self.fidelity)
        return self._replace(time_step=step), weight

    def _check_fitted(self) -> None:
        check_shrinkage(self.shrinkage)
        for name, counts in (
            ("threshold_coefficients", COEFFICIENT_COUNTS),
            ("conditioning", (THRESHOLD_FEATURES,)),
        ):
            if (value := getattr(self, name)) is None:
                continue
            if not isinstance(self.kappa, NoiseScaled):
                raise ValueError(
                    f"{name} acts on the noise estimate: give kappa=NoiseScaled(factor)."
                )
            if not isinstance(value, Tensor) or value.shape not in [(n,) for n in counts]:
                either = " or ".join(map(str, counts))
                raise ValueError(
                    f"{name} must be a tensor of {either} values: take it from a preset."
                )
        if self.threshold_coefficients is not None and self.conditioning is not None:
            raise ValueError("conditioning takes the place of threshold_coefficients: keep one.")
        if self.shrinkage is not None and self.conditioning is None:
            raise ValueError("shrinkage needs conditioning: take both from one preset.")

    def _check_length(self) -> None:
        if self.stop is None:
            kappa = self.kappa.factor if isinstance(self.kappa, Rule) else self.kappa
            schedules = {"kappa": kappa, "time_step": self.time_step, "presmooth": self.presmooth}
            for name, value in schedules.items():
                if isinstance(value, list | tuple):
                    per_iteration(name, value, self.iterations)
        elif not isinstance(self.stop, StopRule):
            raise TypeError(
                f"stop={self.stop!r} is not a stop rule: use RelativeSNR or SteadyState."
            )
        elif self.iterations != _USUAL_ITERATIONS:
            raise ArgumentError(
                "{} has no effect beside a stop rule: give the rule {max_iterations} instead.",
                Argument("iterations", self.iterations),
            )


class Run:
    """One call, with the options resolved against the image."""

    def __init__(
        self,
        image: Image,
        sigma: Sigma | None,
        guide: Tensor | None,
        options: Options,
        passes: Sequence[int],
        backend: str,
    ) -> None:
        u, coefficients = image.values, options.coefficients
        image, edges = (image, image) if guide is None else checked_guide(image, guide)
        self.stop = options.stop
        arcs = neighbourhood(image.lengths, options.connectivity)
        self.network = Network(arcs, options.edge_stop, options.alpha, options.coupled)
        own = None if isinstance(options.edge_stop, str) else "a user's edge-stopping function"
        self.backend = choose_backend(backend, u, no_kernel_for=own)

        count = options.iterations if self.stop is None else self.stop.max_iterations
        spread = functools.partial(per_iteration, count=count, hold=self.stop is not None)
        weight, fidelity, time_step = (
            total_weight(arcs),
            scalar(options.fidelity, u),
            options.time_step,
        )
        check_stable(time_step, weight, options.fidelity, image, len(arcs))
        time_step = default_step(weight, fidelity) if time_step is None else time_step
        if options.shrinkage is not None and isinstance(options.kappa, NoiseScaled):
            sigma = noise_to_use(edges, sigma, "local", options.shrinkage, self.backend)
        self.thresholds = Thresholds(
            options.kappa, edges, sigma, spread, self.backend, coefficients
        )
        is_coupled = options.coupled or edges.values.shape[1] != u.shape[1]
        if is_coupled:
            self.thresholds.warn_if_idle(edges.values.shape[1])
        self._may_stall = is_coupled and not isinstance(options.kappa, NoiseScaled)
        if coefficients is not None and u.shape[0] > 0:
            tissue = edges.tissue() if options.shrinkage is None else edges.without_padding()
            edges = Image(edges.values, image.lengths, tissue, image.dtype)
            image = edges if guide is None else within(image, edges)
        self.image, self.guide = image, None if guide is None else edges
        self._guide_now = edges.values
        schedule = zip(
            self.thresholds.factors,
            spread("time_step", time_step),
            spread("presmooth", options.presmooth),
            spread("presmooth", passes),
            strict=True,
        )
        self.steps: list[Step] = []
        last = None
        for values in schedule:
            # Without a schedule the values repeat, and one step serves for all.
            if last is None or not all(map(operator.is_, values, last)):
                step, last = _step_of(*values, fidelity, u), values
            self.steps.append(step)

    def _advance(
        self, u: Tensor, scale: Scalar, steps: Sequence[Step], is_last: bool = False
    ) -> Tensor:
        now, source = self.image.with_values(u), self.image.values
        with full_precision(u):
            if self.guide is None:
                return advance(now, source, scale, steps, self.network, self.backend)
            guide = Moving(self.guide.with_values(self._guide_now), self.guide.values)
            self._guide_now, u = advance_guided(
                guide,
                Moving(now, source),
                scale,
                steps,
                self.network,
                self.backend,
                is_last=is_last,
            )
            return u

    def _scale(self, index: int, u: Tensor) -> Scalar:
        return self.thresholds.scale(index, u if self.guide is None else self._guide_now)

    def _step(self, index: int, u: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        step, scale = self.steps[index], self._scale(index, u)
        threshold = as_like(scale * step.factor, u).detach()
        threshold = threshold.flatten(2).mean(2) if threshold.ndim else threshold
        return self._advance(u, scale, [step]), {
            "threshold": threshold.expand(self._guide_now.shape[:2])
        }

    def warn_if_stalled(self, result: Tensor) -> None:
        """Warn if coupling has stopped the flow, for a threshold that does not follow the noise."""
        edges = self.image if self.guide is None else self.guide
        if not self._may_stall or edges.values.shape[1] < LEAST_CHANNELS or not concrete(result):
            return
        if self.steps and self.network.arcs and result.numel():
            first, scale = self.steps[0], self.thresholds.scale(0, edges.values)
            warn_if_stalled(self.image, edges, result, scale, first, self.network)

    def solution(self) -> Solution:
        return iterate(self.image, self._step, len(self.steps), self.stop)

    def result(self) -> Tensor:
        if self.stop is not None:
            return self.solution().image
        u = self.image.values
        if self.thresholds.fixed or not self.steps:
            return self._advance(u, self._scale(0, u), self.steps, True).to(self.image.dtype)
        for index, step in enumerate(self.steps):
            u = self._advance(u, self._scale(index, u), [step])
        return u.to(self.image.dtype)


def _step_of(
    factor: Scalar, time_step: Scalar, width: Scalar, passes: int, fidelity: Scalar, like: Tensor
) -> Step:
    time_step = scalar(time_step, like)
    fidelity_weight = time_step * fidelity if isinstance(fidelity, Tensor) or fidelity > 0 else 0.0
    blur = scalar(width, like) ** 2 / (2 * passes) if passes else 0.0
    return Step(scalar(factor, like), time_step, fidelity_weight, blur, passes)
