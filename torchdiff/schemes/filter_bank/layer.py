"""`FilterBankDiffusion` and its function."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar, check_choice, check_count, check_range
from torchdiff.core.former_names import accepts_former_names, renamed
from torchdiff.core.image import Image, Spacing, checked_image
from torchdiff.core.interface import CallDefaults, Footprint, Traits
from torchdiff.core.ranges import Free, Positive, Range
from torchdiff.core.solution import Solution
from torchdiff.layers.base import Layer
from torchdiff.layers.call import checked_call
from torchdiff.layers.options import Learn
from torchdiff.measure.noise.conditioning import NOISE_FEATURES, check_shrinkage
from torchdiff.measure.noise.estimates import KINDS, Sigma, as_level
from torchdiff.schemes.filter_bank import cycle, run, stabilise
from torchdiff.schemes.filter_bank.air import LIMITS, PYRAMID_LEVELS, SEAM_STEPS
from torchdiff.schemes.filter_bank.equations import Weights, conditioned_count, initial_weights

_FORMER_NAMES = {
    "halvings": "pyramid_levels",
    "pull": "fidelity_weight",
    "adaptation": "conditioning",
}
_NEAR = 32  # voxels; from further off, the coarse grids move a result by under 1% of the noise


@checked_call
@accepts_former_names(_FORMER_NAMES)
def filter_bank_diffusion(
    x: Tensor,
    *,
    weights: Mapping[str, Tensor] | None = None,
    dilations: Sequence[int] = (1, 1, 2, 1, 2, 1, 1),
    pyramid_levels: Sequence[int] | None = None,
    strength: Scalar = 1.0,
    noise: str = "correlated",
    conditioning: Tensor | None = None,
    air: Tensor | None = None,
    shrinkage: Tensor | None = None,
    noise_exponent: Tensor | None = None,
    precision: str | None = None,
    spacing: Spacing = None,
    mask: Tensor | None = None,
    sigma: Sigma | None = None,
    backend: str = "auto",
) -> Tensor:
    """`FilterBankDiffusion` as a function. `weights` is a dictionary like a layer's `weights`."""
    image = checked_image(x, spacing, mask)
    given = renamed(weights or {}, _FORMER_NAMES)
    found = _weights(given, 3 if len(image.axes) == 3 else 2, dilations, 32, 8)
    check_range("strength", strength)
    check_choice("noise", noise, KINDS)
    fitted = (conditioning, air, shrinkage, noise_exponent, precision)
    options = run.Options(found, dilations, pyramid_levels, strength, *fitted)
    _check_fitted(options)
    known = run.noise_for(image, sigma, noise, options, backend)
    return run.filtered(image, known, backend, options)


class FilterBankDiffusion(Layer):
    """Diffusion along learned zero-mean stencils, in place of differences between neighbours.

    In each stage the stencils k give responses r = k * u. From |r| / sigma and the features that
    earlier stages left nearby, a small network computes an edge strength q for each response:

        u <- u - sum of s^T * (r / (1 + q^2)) + fidelity_weight * (x - u)

    The stencils s have zero mean too, so the total intensity is conserved. New extrema can appear.
    For trained weights use ``pretrained("mri")`` or ``pretrained("ct")``; untrained, the layer
    shrinks the coefficients of a sliding cosine transform. Distances are in voxels, channels are
    filtered separately, and flat padding is left unchanged. A call's `sigma` may be a map or a
    `NoiseProfile`. `solve` reports the noise level that was used in ``details["sigma"]``.

    Args:
        ndim: 3 for 3x3x3 stencils, or 2 for 5x5 ones, which filter a volume slice by slice.
        dilations: The spacing of the stencil's taps, one per stage.
        pyramid_levels: The pyramid level of each stage, such as ``(2, 1, 1, 0, 0)``. Level n has
            1/2^n of the resolution, which widens the receptive field at little cost. By default
            all stages run at full resolution. Its former name ``halvings`` also works.
        hidden: The width of each stage's network.
        memory: The number of features that a voxel passes to the next stage.
        strength: Multiplies the noise level; raise it to smooth more.
        noise: What to estimate when `sigma` is not given: one level of ``"white"`` or
            ``"correlated"`` noise, or a ``"local"`` map.
        estimator: The version of the learned noise estimate. By default it is the newest.
        correction: A calibration factor for the estimated sigma, which also caps the estimate's
            uncertainty at 0.08. It does not act on a given `sigma`.
        analysis: The initial stencils k, as in another layer's `weights`. Those of the presets
            for slices also read the slices on either side, but move no intensity between them.
        encode: The initial weights of each network's hidden layer.
        decode: The initial weights of each network's output layer.
        synthesis: The initial stencils s.
        fidelity_weight: The data-fidelity weight of each stage. Its former name ``pull`` works too.
        conditioning: The noise conditioning, as in a preset's attribute of that name. It adjusts
            the weights to an estimate or a `NoiseProfile`, in the newest presets to its correlation
            alone. A `sigma` that is a number or a map stands for white noise. Its former name
            ``adaptation`` also works.
        air: As in a preset: the limits within which a region counts as empty air, and is smoothed
            by plain diffusion in a fraction of the time. It needs an estimate or a profile.
        shrinkage: As in a preset: k, u0 and r0. An estimated sigma with the uncertainty u and the
            noise fraction f is multiplied by exp(-k max(u - u0, 0) / f), and a correlation below
            r0 is ignored. A number or a map that you give is used as it is.
        noise_exponent: As in ``pretrained("pet")``: a 0-d tensor p, for noise that grows as the
            signal to the power p. It stabilises the variance within each region.
        precision: ``"int16"``, as in the newest presets, multiplies in 16-bit integers when a
            float32 image on the CPU needs no gradient. That is faster, needs far less memory, and
            changes the result by up to about 2% of sigma (RMS). None keeps to floating point.
        spacing: The voxel size along each axis, for calls that give none.
        sigma: The noise's standard deviation, for calls that give none. By default it is estimated.
        learn: ``"strength"``, any of the weights from `analysis` to `fidelity_weight`, or True.
        backend: ``"auto"``, ``"fused"``, ``"triton"``, ``"shift"`` or ``"conv"``.

    Examples:
        >>> import torch
        >>> x = torch.randn(1, 1, 20, 20, 20, generator=torch.Generator().manual_seed(0))
        >>> bool(FilterBankDiffusion()(x).std() < 0.5)
        True
    """

    _former_names = _FORMER_NAMES

    @accepts_former_names(_FORMER_NAMES)
    def __init__(
        self,
        *,
        ndim: int = 3,
        dilations: Sequence[int] = (1, 1, 2, 1, 2, 1, 1),
        pyramid_levels: Sequence[int] | None = None,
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
        fidelity_weight: Tensor | None = None,
        conditioning: Tensor | None = None,
        air: Tensor | None = None,
        shrinkage: Tensor | None = None,
        noise_exponent: Tensor | None = None,
        precision: str | None = None,
        spacing: Spacing = None,
        sigma: Sigma | None = None,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        _check_design(ndim, hidden, memory)
        given = dict(
            zip(
                Weights._fields, (analysis, encode, decode, synthesis, fidelity_weight), strict=True
            )
        )
        weights = _weights(given, ndim, dilations, hidden, memory)._asdict()
        options = {
            "ndim": ndim,
            "dilations": dilations,
            "pyramid_levels": pyramid_levels,
            "hidden": hidden,
            "memory": memory,
            "strength": strength,
            "noise": noise,
            **weights,
            **CallDefaults(spacing, sigma, noise, estimator, correction)._asdict(),
            "conditioning": conditioning,
            "air": air,
            "shrinkage": shrinkage,
            "noise_exponent": noise_exponent,
            "precision": precision,
        }
        ranges: dict[str, Range] = {"strength": Positive(), **dict.fromkeys(weights, Free())}
        super().__init__(options, ranges, learn, backend)

    def _check(self, options: dict[str, Any]) -> None:
        check_range("strength", options["strength"])
        check_choice("noise", options["noise"], KINDS)
        design = ("ndim", "hidden", "memory")
        for name in design if self._options else ():
            if options[name] != self._options[name]:
                raise ValueError(f"{name} is fixed by the weights' shapes: build another layer.")
        given = {name: options[name] for name in Weights._fields}
        found = _weights(
            given, options["ndim"], options["dilations"], options["hidden"], options["memory"]
        )
        _check_fitted(run.Options(found, *[options[name] for name in run.Options._fields[1:]]))

    @property
    def weights(self) -> dict[str, Tensor]:
        """The five weight tensors, keyed as in a layer file, where `fidelity_weight` is "pull"."""
        return {self.stored_name(name): self._value(name) for name in Weights._fields}

    @property
    def traits(self) -> Traits:
        return Traits(follows_noise=True, noise=self._options["noise"], has_weights=True)

    @property
    def call_defaults(self) -> CallDefaults:
        """The defaults of a call, without a kind of noise: the layer makes its own estimate.

        The first presets keep estimator 1, with which they were trained.
        """
        usual = self._given_defaults()._replace(noise=None)
        is_first = self.conditioning is not None and self.pyramid_levels is None
        return usual._replace(estimator=usual.estimator or 1) if is_first else usual

    def learning_copy(self, names: Iterable[str] | None = None) -> Self:
        """Return a copy that by default learns only `strength`: one scan is too little for the
        rest.
        """
        return super().learning_copy(["strength"] if names is None and not self.learn else names)

    def footprint(self) -> Footprint:
        rank, cost = self._options["ndim"], 50 + 8 * self._options["memory"]
        dilations = self._options["dilations"]
        pyramid_levels = self._value("pyramid_levels") or [0] * len(dilations)
        if self.precision == "int16" and self.backend in ("auto", "fused"):
            cost = 80 if pyramid_levels[0] else 40  # a pyramid's coarse levels fill whole volumes
        halo = cycle.halo_of(rank, dilations, pyramid_levels) + 1  # for the test of padding
        halo += 0 if self.noise_exponent is None else stabilise.HALO
        near = _NEAR if pyramid_levels[0] else None
        if self.air is None:
            return Footprint(halo, cost, 2 ** pyramid_levels[0], near)
        block = 2 ** PYRAMID_LEVELS[rank]  # the air's own steps have a smaller halo than the stages
        return Footprint(
            halo + 2 * block - 1 + SEAM_STEPS, cost, max(block, 2 ** pyramid_levels[0]), near
        )

    def filtered_axes(self, image: Image) -> tuple[int, ...]:
        return tuple(run.stencil_axes(image, Weights(*self.weights.values())))

    def extra_repr(self) -> str:
        return re.sub(r", (\w+=<tensor [^>]*>|fidelity_weight=\[[^]]*\])", "", super().extra_repr())

    def _solve(self, image: Image, record: bool, sigma: Sigma | None = None) -> Solution | Tensor:
        x, settings = image.values, [self._value(name) for name in run.Options._fields[1:]]
        options = run.Options(Weights(*self.weights.values()), *settings)
        known = run.noise_for(image, sigma, self.noise, options, self.backend)
        result = run.filtered(image, known, self.backend, options)
        if not record:
            return result
        stages = torch.full(x.shape[:1], len(self.dilations), device=x.device)
        return Solution(result, stages, {}, {"sigma": as_level(known, x)})


def _check_design(ndim: int, hidden: int, memory: int) -> None:
    if ndim not in (2, 3):
        raise ValueError(f"ndim={ndim!r} has no stencils: use 2 or 3.")
    check_count("hidden", hidden, least=1)
    check_count("memory", memory, least=1)


def _check_fitted(options: run.Options) -> None:
    weights, _, pyramid_levels, _, conditioning, air, shrinkage, exponent, precision = options
    if precision not in (None, "int16"):
        raise ValueError(f'precision={precision!r} is unknown: use "int16" or None.')
    check_shrinkage(shrinkage)
    if exponent is not None and (not isinstance(exponent, Tensor) or exponent.ndim):
        raise ValueError("noise_exponent is not a 0-d tensor: give one such as torch.tensor(0.5).")
    if pyramid_levels is not None:
        cycle.check_pyramid_levels(pyramid_levels, len(weights.fidelity_weight))
    if air is not None and (not isinstance(air, Tensor) or air.shape != (LIMITS,)):
        raise ValueError(f"air is not a tensor of {LIMITS} values: take it from a preset.")
    needed = (len(weights.fidelity_weight), conditioned_count(weights), NOISE_FEATURES)
    if conditioning is not None and conditioning.shape != needed:
        raise ValueError(
            f"conditioning has shape {tuple(conditioning.shape)}, and these weights need "
            f"{needed}: take both from one layer."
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
