"""`PeronaMalik` and its function."""

import copy
import math
import warnings
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import torch
from torch import Tensor

from torchdiff.calls.door import door, usual
from torchdiff.calls.meaning import COUPLED, FIRST_STEP, MILLIONTHS, ThresholdLayer
from torchdiff.core.arcs import neighbourhood, total_weight
from torchdiff.core.checks import Scalar, Schedule, per_iteration
from torchdiff.core.edge_stop import EdgeStopLike
from torchdiff.core.hints import per_sample_advice
from torchdiff.core.image import Image, Spacing, admit
from torchdiff.core.interface import Footprint, Traits, Usual
from torchdiff.core.layer import Learn, Rule, Solution
from torchdiff.core.ranges import NonNegative, Positive, Range, Width
from torchdiff.core.runtime import concrete, formerly_in
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.measure.noise.profile import CAUTIONS
from torchdiff.measure.stopping import StopRule
from torchdiff.measure.thresholds import GradientQuantile, NoiseScaled, check_kappa
from torchdiff.schemes.perona_malik.equations import (
    Odds,
    check_stable,
    each_number,
    passes_for,
    step_at_odds,
)
from torchdiff.schemes.perona_malik.run import Options, Run
from torchdiff.solvers.explicit.equations import PASS_VARIANCE

_USUAL_KAPPA = NoiseScaled(2.0)


@door
def perona_malik(
    x: Tensor,
    *,
    kappa: Schedule | Rule = _USUAL_KAPPA,
    iterations: int = 5,
    time_step: Schedule | None = None,
    edge_stop: EdgeStopLike = "exponential",
    alpha: float = 1.0,
    connectivity: int = 1,
    presmooth: Schedule = 0.0,
    fidelity: Scalar = 0.0,
    coupled: bool | None = None,
    stop: StopRule | None = None,
    caution: Tensor | None = None,
    spacing: Spacing = None,
    mask: Tensor | None = None,
    sigma: Sigma | None = None,
    guide: Tensor | None = None,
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
        coupled=kappa is not _USUAL_KAPPA if coupled is None else coupled,
        stop=stop,
        caution=caution,
    )
    options.check()
    return Run(
        admit(x, spacing, mask), sigma, guide, options, passes_for(presmooth), backend
    ).result()


@formerly_in("torchdiff.schemes.perona_malik")
class PeronaMalik(ThresholdLayer):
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
        coupled: Whether channels share one g, so that an edge in any of them holds in all. Their
            noise then adds up, so `kappa` must grow with the root of their number. By default they
            do if you give `kappa`, and are filtered each by itself if you do not.
        stop: `RelativeSNR` or `SteadyState`, in place of `iterations`. Each sample stops by
            itself, and schedules hold their last value.
        caution: As in ``pretrained("mri-fast")``. With it a `NoiseScaled` threshold follows the
            map of `profile_noise`, and falls where that is unsure or finds fine anatomy. Flat
            padding is then left as it is.
        spacing: For calls that give none.
        sigma: Likewise, in place of an estimate.
        noise: What to estimate otherwise: ``"white"`` noise, ``"correlated"`` noise, or a
            ``"local"`` map.
        estimator: The version of the learned estimate of those last two. By default it is the
            newest, or the one that `caution` was fitted to.
        correction: Multiplies the estimate, but no `sigma` that is given. `fit` finds it.
        learn: Any of ``"kappa"``, ``"time_step"``, ``"presmooth"`` and ``"fidelity"``, or True.
        backend: ``"auto"``, ``"fused"``, ``"triton"``, ``"shift"`` or ``"conv"``.

    Examples:
        >>> import torch
        >>> step = torch.tensor([[[0.0, 1.0, 0.0, 100.0, 101.0, 100.0]]])
        >>> PeronaMalik(kappa=10.0, iterations=20)(step).round(decimals=1)
        tensor([[[  0.3000,   0.3000,   0.3000, 100.3000, 100.3000, 100.3000]]])
    """

    _optional = ("caution",)
    _versions: Mapping[int, dict[str, Any]] = MappingProxyType({})
    """For a preset, each version's settings by the length of its `caution`."""
    _coupling_is_open = False
    """Whether `coupled` was left out, so that a state dict may decide it."""
    last_weight: Tensor

    def __init__(
        self,
        *,
        kappa: Schedule | Rule = _USUAL_KAPPA,
        iterations: int = 5,
        time_step: Schedule | None = None,
        edge_stop: EdgeStopLike = "exponential",
        alpha: float = 1.0,
        connectivity: int = 1,
        presmooth: Schedule = 0.0,
        fidelity: Scalar = 0.0,
        coupled: bool | None = None,
        stop: StopRule | None = None,
        caution: Tensor | None = None,
        spacing: Spacing = None,
        sigma: Sigma | None = None,
        noise: str | None = None,
        estimator: int | None = None,
        correction: float | None = None,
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
            coupled=kappa is not _USUAL_KAPPA if coupled is None else coupled,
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
        super().__init__(
            given,
            ranges,
            learn,
            backend,
            usual(spacing, sigma, noise, estimator, correction=correction),
        )
        self._set_optional("caution", caution)
        self._passes = [max(count, int("presmooth" in self.learn)) for count in passes]
        if "time_step" in self.learn:
            self.register_buffer("last_weight", torch.tensor(0.0))
        self._coupling_is_open, self._was_coupled = coupled is None, options.coupled
        self._check_usual()
        self._note_meaning()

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
            noise=self._value("noise") or ("local" if "caution" in self._options else "white"),
            reads_gradients=isinstance(self._options["kappa"], GradientQuantile),
            stops_itself=self._options["stop"] is not None,
            couples=True,
        )

    @property
    def usual(self) -> Usual:
        usual, caution = super().usual, self._options.get("caution")
        if usual.estimator is None and caution is not None:
            return usual._replace(estimator=CAUTIONS.index(len(caution)) + 1)
        return usual

    def _meaning(self) -> list[int]:
        meaning, first = super()._meaning(), self._options["time_step"]
        meaning[COUPLED] = int(self._options["coupled"])
        if "time_step" in self.learn and first is not None:
            meaning[FIRST_STEP] = round(sum(each_number(first)) * MILLIONTHS)
        return meaning

    def _needs_meaning(self) -> bool:
        has_changed = self._coupling_is_open and self._options["coupled"] != self._was_coupled
        return has_changed or super()._needs_meaning()

    def _take_meaning(self, meaning: list[int]) -> None:
        if self._coupling_is_open:
            self._options["coupled"] = bool(meaning[COUPLED])
        if "time_step" in self.learn and meaning[FIRST_STEP] != self._meaning()[FIRST_STEP]:
            warnings.warn(
                "a learned time step counts from the one that the layer was built with, and the "
                "state dict's layer had another: build this one with the same time_step.",
                stacklevel=2,
            )

    def _take_old_meaning(self) -> None:
        if self._coupling_is_open:  # the default was to couple, whatever the threshold
            self._options["coupled"] = True

    def _settings(self) -> dict[str, Any]:
        options = {name: value for name, value in self._options.items() if name != "caution"}
        return {"_options": options, "_ranges": self._ranges, "_passes": self._passes}

    def accept_state_of(self, versions: Sequence["PeronaMalik"]) -> None:
        """Become one of these on loading a state dict of its."""
        self._versions = {_length(each.caution): each._settings() for each in versions}  # noqa: SLF001

    def __setstate__(self, state: dict[str, Any]) -> None:
        other = state.pop("_other_version", None)  # a preset of a release that had two versions
        super().__setstate__(state)
        if other is not None:
            own = _length(self.caution)
            self._versions = {own: self._settings(), CAUTIONS[0] - own: other}

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        """Version 1 of the preset has no tensors, so only torch's note beside them tells of it."""
        stored = _length(state.get(f"{prefix}given_caution"))
        is_meant = metadata.get("version") == self._version or any(
            key.startswith(prefix) for key in state
        )
        if stored != _length(self.caution) and stored in self._versions and is_meant:
            self._set_optional("caution", None)
            vars(self).update(copy.deepcopy(self._versions[stored]))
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
        clone._options["coupled"], clone._coupling_is_open = True, False
        clone._note_meaning()
        return clone

    def _learned_step(self, weight: Scalar, fidelity: Scalar) -> Tensor:
        return step_at_odds(self._value("time_step"), self._options["time_step"], weight, fidelity)

    def _start(
        self, image: Image, sigma: Sigma | None, kappa: Schedule | None, guide: Tensor | None
    ) -> Run:
        values = self._values()
        if kappa is not None:
            check_kappa(kappa)
            _warn_of_schedule(kappa, image.values)
            values["kappa"] = kappa
        if "time_step" in self.learn:
            arcs = neighbourhood(image.lengths, values["connectivity"])
            weight = total_weight(arcs) or 1.0
            given, pull = self._options["time_step"], values["fidelity"]
            check_stable(given, weight, 0.0 if "fidelity" in self.learn else pull, image, len(arcs))
            values["time_step"] = self._learned_step(weight, pull)
            if concrete():
                self.last_weight.fill_(weight)
        return Run(image, sigma, guide, Options(**values), self._passes, self.backend)

    @door
    def forward(
        self,
        x: Tensor,
        *,
        spacing: Spacing = None,
        mask: Tensor | None = None,
        sigma: Sigma | None = None,
        kappa: Schedule | None = None,
        guide: Tensor | None = None,
    ) -> Tensor:
        """Filter x. `kappa` replaces the layer's own for this call, as from another network.

        A `guide` on the same grid gives the edges in x's place. It diffuses too, and x follows
        with the same g, so `kappa` and `sigma` are in the guide's units. Channels that are not
        coupled follow the guide's one for one, if it has as many; otherwise all of the guide's
        channels guide all of x's. Gradients reach the guide.
        """
        return self._start(admit(x, spacing, mask), sigma, kappa, guide).result()

    @door
    def solve(
        self,
        x: Tensor,
        *,
        spacing: Spacing = None,
        mask: Tensor | None = None,
        sigma: Sigma | None = None,
        kappa: Schedule | None = None,
        guide: Tensor | None = None,
    ) -> Solution:
        """As a call, with each iteration's ``threshold``, ``change`` and SNR figures."""
        return self._start(admit(x, spacing, mask), sigma, kappa, guide).solution()


def _length(caution: Any) -> int:
    return 0 if caution is None else len(caution)


def _warn_of_schedule(kappa: Schedule, x: Tensor) -> None:
    if isinstance(kappa, Tensor) and (advice := per_sample_advice("kappa", kappa, x)):
        warnings.warn(f"kappa is read as one value per iteration: {advice}.", stacklevel=2)
