"""Diffusion with learned stencils, after Chen and Pock's trainable reaction diffusion."""

import functools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchdiff.core import bank
from torchdiff.core.bank import Weights
from torchdiff.core.checks import Scalar, check_choice, check_count, check_range
from torchdiff.core.explicit import SMALLEST_THRESHOLD
from torchdiff.core.image import Image, Spacing, admit, keep, scalar
from torchdiff.core.layer import Footprint, Layer, Learn, Solution
from torchdiff.core.ranges import Free, Positive, Range
from torchdiff.core.runtime import choose_eager_backend, concrete, full_precision, needs_grad
from torchdiff.kernels.standin import stand_in
from torchdiff.measure.noise import KINDS, Sigma, as_level, known_noise
from torchdiff.measure.profile import CIRCUMSTANCES, NoiseProfile, circumstances

_DILATIONS = (1, 1, 2, 1, 2, 1, 1)
_TILE = {"fused": 2**25, "shift": 2**22, "conv": 2**22}  # voxels; these need 90 and 900 bytes each


def filter_bank_diffusion(
    x: Tensor,
    *,
    weights: Mapping[str, Tensor] | None = None,
    dilations: Sequence[int] = _DILATIONS,
    strength: Scalar = 1.0,
    noise: str = "correlated",
    adaptation: Tensor | None = None,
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
    _check_adaptation(adaptation, found)
    known = _known_noise(image, sigma, noise, found)
    return _filter(image, known, backend, _Model(found, dilations, strength, adaptation))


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
        hidden: The width of each stage's network.
        memory: The number of values that a voxel passes to the next stage.
        strength: Multiplies the noise level; raise it to smooth more.
        noise: What to estimate when `sigma` is not given: one level of ``"white"`` or
            ``"correlated"`` noise, or a ``"local"`` map.
        analysis: Matrices to start from, as in another layer's `weights`.
        encode: Likewise.
        decode: Likewise.
        synthesis: Likewise.
        pull: Likewise.
        adaptation: As in a preset's attribute of that name: how the matrices follow the grain of
            the noise and the doubt in it. A plain `sigma` tells neither, so it acts only on an
            estimate or a `NoiseProfile`.
        learn: ``"strength"``, any of the five above, or True.
        backend: ``"auto"``, ``"fused"``, ``"shift"`` or ``"conv"``.

    >>> x = torch.randn(1, 1, 20, 20, 20, generator=torch.Generator().manual_seed(0))
    >>> bool(FilterBankDiffusion()(x).std() < 0.5)
    True
    """

    _optional = "adaptation"

    def __init__(
        self,
        *,
        ndim: int = 3,
        dilations: Sequence[int] = _DILATIONS,
        hidden: int = 32,
        memory: int = 8,
        strength: Scalar = 1.0,
        noise: str = "correlated",
        analysis: Tensor | None = None,
        encode: Tensor | None = None,
        decode: Tensor | None = None,
        synthesis: Tensor | None = None,
        pull: Tensor | None = None,
        adaptation: Tensor | None = None,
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
        _check_adaptation(adaptation, found)
        weights = found._asdict()
        options = {
            "ndim": ndim, "dilations": dilations, "hidden": hidden, "memory": memory,
            "strength": strength, "noise": noise,
        }  # fmt: skip
        ranges: dict[str, Range] = {"strength": Positive()}
        ranges |= dict.fromkeys(weights, Free())
        super().__init__(options | weights, ranges, learn, backend)
        self._set_optional(adaptation)

    @property
    def weights(self) -> dict[str, Tensor]:
        """The five stacks of matrices, by name."""
        return {name: self._value(name) for name in Weights._fields}

    @property
    def _follows_noise(self) -> bool:
        return True

    def _learning(self, names: Iterable[str] | None) -> Self:
        """One scan cannot teach tens of thousands of values anything that the preset lacks."""
        return super()._learning(["strength"] if names is None and not self.learn else names)

    def _footprint(self) -> Footprint:
        options = self._options
        return Footprint(
            bank.reach_of(options["ndim"], options["dilations"]) + 1, 50 + 8 * options["memory"]
        )

    def _axes(self, image: Image) -> tuple[int, ...]:
        return tuple(_stencil_axes(image, Weights(**self.weights)))

    def extra_repr(self) -> str:
        return re.sub(r", (\w+=<tensor [^>]*>|pull=\[[^]]*\])", "", super().extra_repr())

    def forward(
        self, x: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None,
        sigma: Sigma | None = None,
    ) -> Tensor:  # fmt: skip
        """Filter x. `sigma` may be a map or a `NoiseProfile`."""
        image, weights = admit(x, spacing, mask), Weights(**self.weights)
        known = _known_noise(image, sigma, self._value("noise"), weights)
        settings = (self._value(name) for name in ("dilations", "strength", "adaptation"))
        return _filter(image, known, self.backend, _Model(weights, *settings))

    def solve(
        self, x: Tensor, *, spacing: Spacing = None, mask: Tensor | None = None,
        sigma: Sigma | None = None,
    ) -> Solution:  # fmt: skip
        """As a call, with the noise level that was used as the detail ``sigma``."""
        image = admit(x, spacing, mask)
        known = _known_noise(image, sigma, self._value("noise"), Weights(**self.weights))
        stages = torch.full(x.shape[:1], len(self._value("dilations")), device=x.device)
        details = {"sigma": as_level(known, image.values)}
        return Solution(self(x, spacing=spacing, mask=mask, sigma=known), stages, {}, details)


class _Model(NamedTuple):
    weights: Weights
    dilations: Sequence[int]
    strength: Scalar
    adaptation: Tensor | None


def _check_adaptation(adaptation: Tensor | None, weights: Weights) -> None:
    needed = (len(weights.pull), bank.adaptable(weights), CIRCUMSTANCES)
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
    if all(given.get(name) is not None for name in Weights._fields):
        weights = Weights(**given)
        hidden, memory = (
            weights.encode.shape[1],
            weights.decode.shape[1] - weights.analysis.shape[1],
        )
        rank = weights.rank
    start = bank.initial_weights(rank, len(dilations), hidden, memory)._asdict()
    for name, value in given.items():
        if value is not None and value.shape != start[name].shape:
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}, and these options need "
                f"{tuple(start[name].shape)}: take the weights from a layer built alike."
            )
    return Weights(**start | {name: value for name, value in given.items() if value is not None})


def _stencil_axes(image: Image, weights: Weights) -> list[int]:
    """The finest axes get the stencil."""
    by_spacing = sorted(image.axes, key=lambda axis: round(image.lengths[axis], 2))
    return sorted(by_spacing[: weights.rank])


def _known_noise(image: Image, sigma: Sigma | None, kind: str, weights: Weights) -> Sigma:
    return known_noise(image.along(_stencil_axes(image, weights)), sigma, kind)


def _filter(image: Image, noise: Sigma, backend: str, model: _Model) -> Tensor:
    x, weights, dilations, rank = image.values, model.weights, model.dilations, model.weights.rank
    level, spatial = as_level(noise, x) * scalar(model.strength, x), _stencil_axes(image, weights)
    frugal = backend == "auto" and concrete() and needs_grad(x, level, *weights)
    backend = choose_eager_backend(backend, x, level, *weights)
    if not len(x):
        return x.clone().to(image.dtype)
    valid = image.tissue() & (level > 0)  # or else a background of zeros would not stay zero
    inverse = level.clamp_min(SMALLEST_THRESHOLD).reciprocal()
    inverse = (
        inverse.expand_as(x)
        if math.prod(level.shape[2:]) > 1
        else inverse.expand(*x.shape[:2], *level.shape[2:])
    )
    # Axes without the stencil join the batch.
    order = [dim for dim in range(x.ndim) if dim - 2 not in spatial] + [
        axis + 2 for axis in spatial
    ]
    shape, lead = [x.shape[dim] for dim in order], x.ndim - len(spatial)

    def arranged(values: Tensor) -> Tensor:
        values = values.permute(order)
        values = values.expand(*shape[:lead], *values.shape[lead:])
        return values.reshape(-1, 1, *[1] * (rank - len(spatial)), *values.shape[lead:])

    def run(u: Tensor, taking: Tensor, inverse: Tensor, weights: Weights) -> Tensor:
        if frugal and backend != "fused":
            return bank.diffuse(u, taking, inverse, weights, dilations, backend, frugal=True)
        return in_tiles(u, taking, inverse, weights, dilations, backend)

    with full_precision(x):
        cast = Weights(*[weight.to(x) for weight in weights])
        u, taking, inverse = (arranged(values) for values in (keep(valid, x), valid, inverse))
        if model.adaptation is None or not isinstance(noise, NoiseProfile):
            change = run(u, taking, inverse, cast)
        else:
            figures = circumstances(noise, spatial).to(x).expand(*x.shape[:2], -1).flatten(0, 1)
            each = len(u) // len(figures)  # the slices of one image share its matrices
            cast = bank.adapted(cast, model.adaptation.to(x), figures)
            if backend != "fused" and u.numel() <= _TILE[backend]:
                change = run(u, taking, inverse, cast.for_each(each))
            else:
                images = enumerate(zip(*[v.split(each) for v in (u, taking, inverse)], strict=True))
                change = torch.cat([run(a, b, c, cast.for_image(n)) for n, (a, b, c) in images])
    change = change.reshape(shape).permute([order.index(dim) for dim in range(x.ndim)])
    return torch.where(valid, x + change, x).to(image.dtype)


def in_tiles(
    x: Tensor,
    valid: Tensor,
    inverse: Tensor,
    weights: Weights,
    dilations: Sequence[int],
    backend: str,
) -> Tensor:
    """Cut a large volume along its first axis, with enough overlap to change nothing."""

    def plain(x: Tensor, valid: Tensor, inverse: Tensor, *matrices: Tensor) -> list[Tensor]:
        return [bank.diffuse(x, valid, inverse, Weights(*matrices), dilations, backend)]

    def run(*parts: Tensor) -> Tensor:
        if backend != "fused":
            return plain(*parts, *weights)[0]
        from torchdiff.kernels.bank import diffuse
        from torchdiff.kernels.bank_adjoint import pull_back

        fused, adjoint = (
            functools.partial(diffuse, dilations),
            functools.partial(pull_back, dilations),
        )
        return stand_in(fused, plain, adjoint, *parts, *weights)[0]

    depth, reach = x.shape[2], bank.reach_of(x.ndim - 2, dilations)
    if x.numel() <= _TILE[backend] or not concrete() or needs_grad(x, inverse, *weights):
        return run(x, valid, inverse)
    if len(x) > 1:
        halves = zip(x.chunk(2), valid.chunk(2), inverse.chunk(2), strict=True)
        return torch.cat([in_tiles(*half, weights, dilations, backend) for half in halves])
    step, tiles = max(_TILE[backend] * depth // x.numel() - 2 * reach, 2 * reach), []
    for start in range(0, depth, step):
        low, high = max(start - reach, 0), start + step + reach
        parts = (t if t.shape[2] == 1 else t[:, :, low:high] for t in (x, valid, inverse))
        tiles.append(run(*parts)[:, :, start - low :][:, :, :step])
    return torch.cat(tiles, 2)
