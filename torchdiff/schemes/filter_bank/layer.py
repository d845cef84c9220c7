"""`FilterBankDiffusion` and its function."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchdiff.calls.door import door, usual
from torchdiff.calls.meaning import MEANING
from torchdiff.core.checks import Scalar, check_choice, check_count, check_range
from torchdiff.core.image import Image, Spacing, admit
from torchdiff.core.interface import Footprint, Traits, Usual
from torchdiff.core.layer import Layer, Learn, Solution
from torchdiff.core.ranges import Free, Positive, Range
from torchdiff.core.runtime import formerly_in
from torchdiff.measure.noise.estimates import KINDS, Sigma, as_level
from torchdiff.measure.noise.profile import CIRCUMSTANCES
from torchdiff.schemes.filter_bank import cycle, run
from torchdiff.schemes.filter_bank.air import HALVINGS, LIMITS, SEAM_STEPS
from torchdiff.schemes.filter_bank.equations import Weights, adaptable, initial_weights

_FIRST_DILATIONS = (1, 1, 2, 1, 2, 1, 1)  # of the presets before they had coarse grids


@door
def filter_bank_diffusion(
    x: Tensor,
    *,
    weights: Mapping[str, Tensor] | None = None,
    dilations: Sequence[int] = (1, 1, 2, 1, 2, 1, 1),
    halvings: Sequence[int] | None = None,
    strength: Scalar = 1.0,
    noise: str = "correlated",
    adaptation: Tensor | None = None,
    air: Tensor | None = None,
    spacing: Spacing = None,
    mask: Tensor | None = None,
    sigma: Sigma | None = None,
    backend: str = "auto",
) -> Tensor:
    """`FilterBankDiffusion` as a function. `weights` is as a layer's attribute of that name."""
    image = admit(x, spacing, mask)
    found = _weights(weights or {}, 3 if len(image.axes) == 3 else 2, dilations, 32, 8)
    check_range("strength", strength)
    check_choice("noise", noise, KINDS)
    _check_fitted(halvings, adaptation, air, found)
    known = run.noise_for(image, sigma, noise, found)
    options = run.Options(found, dilations, halvings, strength, adaptation, air)
    return run.filtered(image, known, backend, options)


@formerly_in("torchdiff.schemes.filter_bank")
class FilterBankDiffusion(Layer):
    """Diffusion along learned zero-mean stencils, in place of differences between neighbours.

    In each stage the stencils k give responses r = k * u. A small network looks at their sizes in
    units of the noise, and at what earlier stages found nearby, and gives each a ratio q:

        u <- u - sum of s^T * (r / (1 + q^2)) + pull * (x - u)

    The stencils s have zero mean too, so the sum is conserved. New extrema can appear. Take
    ``pretrained("mri")`` or ``pretrained("ct")``; untrained, the layer shrinks a cosine transform.
    It counts in voxels, filters channels one by one, and leaves flat padding as it is.

    Args:
        ndim: 3 for 3x3x3 stencils, or 2 for 5x5 ones, which filter a volume slice by slice.
        dilations: The spacing of the stencil's taps, one per stage.
        halvings: How often the grid is halved for each stage, such as ``(2, 1, 1, 0, 0)``. A coarse
            stage reaches far at little cost. By default all run on the image's own grid.
        hidden: The width of each stage's network.
        memory: The number of values that a voxel passes to the next stage.
        strength: Multiplies the noise level; raise it to smooth more.
        noise: What to estimate when `sigma` is not given: one level of ``"white"`` or
            ``"correlated"`` noise, or a ``"local"`` map.
        estimator: The version of the learned noise estimate. By default it is the newest.
        correction: Multiplies the estimate, but no `sigma` that is given. `fit` finds it.
        analysis: Matrices to start from, as in another layer's `weights`. Those of the presets
            for slices also look at the slices on either side, but move nothing between them.
        encode: Likewise.
        decode: Likewise.
        synthesis: Likewise.
        pull: Likewise.
        adaptation: As in a preset's attribute of that name: how the matrices follow the grain of
            the noise and the doubt in it. A plain `sigma` tells neither, so it acts only on an
            estimate or a `NoiseProfile`.
        air: Likewise: the limits within which a region counts as empty air, and is smoothed by
            plain diffusion in a fraction of the time. It too needs an estimate or a profile.
        spacing: For calls that give none.
        sigma: Likewise, in place of an estimate.
        learn: ``"strength"``, any of the five above, or True.
        backend: ``"auto"``, ``"fused"``, ``"triton"``, ``"shift"`` or ``"conv"``.

    Examples:
        >>> import torch
        >>> x = torch.randn(1, 1, 20, 20, 20, generator=torch.Generator().manual_seed(0))
        >>> bool(FilterBankDiffusion()(x).std() < 0.5)
        True
    """

    _optional = ("adaptation", "air")

    def __init__(
        self,
        *,
        ndim: int = 3,
        dilations: Sequence[int] = (1, 1, 2, 1, 2, 1, 1),
        halvings: Sequence[int] | None = None,
        hidden: int = 32,
        memory: int = 8,
        strength: Scalar = 1.0,
        noise: str = "correlated",
        estimator: int | None = None,
        correction: float | None = None,
        analysis: Tensor | None = None,
        encode: Tensor | None = None,
        decode: Tensor | None = None,
        synthesis: Tensor | None = None,
        pull: Tensor | None = None,
        adaptation: Tensor | None = None,
        air: Tensor | None = None,
        spacing: Spacing = None,
        sigma: Sigma | None = None,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        if ndim not in (2, 3):
            raise ValueError(f"ndim={ndim!r} has no stencils: use 2 or 3.")
        check_count("hidden", hidden, least=1)
        check_count("memory", memory, least=1)
        check_range("strength", strength)
        check_choice("noise", noise, KINDS)
        given = dict(zip(Weights._fields, (analysis, encode, decode, synthesis, pull), strict=True))
        found = _weights(given, ndim, dilations, hidden, memory)
        _check_fitted(halvings, adaptation, air, found)
        weights = found._asdict()
        options = {
            "ndim": ndim,
            "dilations": dilations,
            **({} if halvings is None else {"halvings": halvings}),
            "hidden": hidden,
            "memory": memory,
            "strength": strength,
            "noise": noise,
        }
        ranges: dict[str, Range] = {"strength": Positive()}
        ranges |= dict.fromkeys(weights, Free())
        defaults = usual(spacing, sigma, estimator=estimator, correction=correction)
        super().__init__(options | weights, ranges, learn, backend, defaults)
        self._set_optional("adaptation", adaptation)
        self._set_optional("air", air)
        self._note_meaning()

    def _note_meaning(self) -> None:
        """Weights for coarse grids mean nothing without their stages, so a state dict has those."""
        self._buffers.pop(MEANING, None)
        if "halvings" in self._options:
            stages = [*self._options["dilations"], *self._options["halvings"]]
            meaning = [self._value("estimator") or 0, *stages]
            self.register_buffer(MEANING, torch.tensor(meaning, device=self._value("pull").device))

    def _load_from_state_dict(
        self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any
    ) -> None:
        """Take the stored design, where either has coarse grids. `state` is torch's own copy."""
        keys = {
            name: f"{'raw' if name in self.learn else 'given'}_{name}" for name in Weights._fields
        }
        stored = state.get(prefix + MEANING)
        has_weights = all(prefix + key in state for key in keys.values())
        if has_weights and (stored is not None or "halvings" in self._options):
            weights = Weights(*[state[prefix + key] for key in keys.values()])
            if not weights.pull.is_meta and weights.rank == self._options["ndim"]:
                self._take_design(weights, keys, None if stored is None else stored.tolist())
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def _take_design(
        self, weights: Weights, keys: dict[str, str], meaning: list[int] | None
    ) -> None:
        count, options = len(weights.pull), self._options
        if meaning is None and count != len(_FIRST_DILATIONS):
            return  # torch will name the shapes that differ
        estimator, *stages = (1, *_FIRST_DILATIONS) if meaning is None else map(round, meaning)
        options.update(hidden=weights.encode.shape[1], memory=weights.memories)
        options.update(dilations=tuple(stages[:count]), halvings=tuple(stages[count:]))
        options["estimator"] = estimator
        self._options = {
            name: value
            for name, value in options.items()
            if name not in ("halvings", "estimator") or value
        }
        for name, weight in weights._asdict().items():
            held = getattr(self, keys[name])
            if held.shape != weight.shape:
                held.data, held.grad = weight.detach().to(held, copy=True), None
                self._options[name] = held.detach().clone() if name in self.learn else held
                self._set_optional("adaptation", None)  # the state brings its own
        self._note_meaning()

    @property
    def weights(self) -> dict[str, Tensor]:
        """The five stacks of matrices, by name."""
        return {name: self._value(name) for name in Weights._fields}

    @property
    def traits(self) -> Traits:
        return Traits(follows_noise=True, noise=self._options["noise"], has_weights=True)

    @property
    def usual(self) -> Usual:
        """It makes its kind of estimate itself. The first presets were fitted to estimator 1."""
        usual = super().usual._replace(noise=None)
        is_first = "adaptation" in self._options and "halvings" not in self._options
        return usual._replace(estimator=usual.estimator or 1) if is_first else usual

    def learning_copy(self, names: Iterable[str] | None = None) -> Self:
        """One scan cannot teach tens of thousands of values anything that the preset lacks."""
        return super().learning_copy(["strength"] if names is None and not self.learn else names)

    def footprint(self) -> Footprint:
        rank, cost = self._options["ndim"], 50 + 8 * self._options["memory"]
        dilations = self._options["dilations"]
        halvings = self._value("halvings") or [0] * len(dilations)
        reach = cycle.reach_of(rank, dilations, halvings) + 1  # for the test of padding
        if "air" not in self._options:
            return Footprint(reach, cost, 2 ** halvings[0])
        block = 2 ** HALVINGS[rank]  # the air's own steps reach less far than the stages
        return Footprint(reach + 2 * block - 1 + SEAM_STEPS, cost, max(block, 2 ** halvings[0]))

    def filtered_axes(self, image: Image) -> tuple[int, ...]:
        return tuple(run.stencil_axes(image, Weights(**self.weights)))

    def extra_repr(self) -> str:
        return re.sub(r", (\w+=<tensor [^>]*>|pull=\[[^]]*\])", "", super().extra_repr())

    @door
    def forward(
        self,
        x: Tensor,
        *,
        spacing: Spacing = None,
        mask: Tensor | None = None,
        sigma: Sigma | None = None,
    ) -> Tensor:
        """Filter x. `sigma` may be a map or a `NoiseProfile`."""
        image, weights = admit(x, spacing, mask), Weights(**self.weights)
        known = run.noise_for(image, sigma, self._value("noise"), weights)
        settings = (self._value(name) for name in run.Options._fields[1:])
        return run.filtered(image, known, self.backend, run.Options(weights, *settings))

    @door
    def solve(
        self,
        x: Tensor,
        *,
        spacing: Spacing = None,
        mask: Tensor | None = None,
        sigma: Sigma | None = None,
    ) -> Solution:
        """As a call, with the noise level that was used as the detail ``sigma``."""
        image = admit(x, spacing, mask)
        known = run.noise_for(image, sigma, self._value("noise"), Weights(**self.weights))
        stages = torch.full(x.shape[:1], len(self._value("dilations")), device=x.device)
        details = {"sigma": as_level(known, image.values)}
        return Solution(self(x, spacing=spacing, mask=mask, sigma=known), stages, {}, details)


def _check_fitted(
    halvings: Sequence[int] | None, adaptation: Tensor | None, air: Tensor | None, weights: Weights
) -> None:
    if halvings is not None:
        cycle.check_halvings(halvings, len(weights.pull))
    if air is not None and (not isinstance(air, Tensor) or air.shape != (LIMITS,)):
        raise ValueError(f"air is no tensor of {LIMITS} values: take it from a preset.")
    needed = (len(weights.pull), adaptable(weights), CIRCUMSTANCES)
    if adaptation is not None and adaptation.shape != needed:
        raise ValueError(
            f"adaptation has shape {tuple(adaptation.shape)}, and these weights need {needed}: "
            "take both from one layer."
        )


def _weights(
    given: Mapping[str, Any], rank: int, dilations: Sequence[int], hidden: int, memory: int
) -> Weights:
    if not isinstance(dilations, list | tuple) or not dilations:
        raise ValueError(f"dilations={dilations!r} is not valid: give a whole number per stage.")
    for dilation in dilations:
        check_count("dilations", dilation, least=1)
    neighbours = False
    if all(given.get(name) is not None for name in Weights._fields):
        weights = Weights(**given)
        rank, hidden, memory = weights.rank, weights.encode.shape[1], weights.memories
        neighbours = rank == 2 and weights.sees_neighbours
    start = initial_weights(rank, len(dilations), hidden, memory, neighbours)._asdict()
    for name, value in given.items():
        if value is not None and value.shape != start[name].shape:
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, and these options need "
                f"{tuple(start[name].shape)}: take the weights from a layer built alike."
            )
    return Weights(**start | {name: value for name, value in given.items() if value is not None})
