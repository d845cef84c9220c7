"""One call of the learned stencils: the image is arranged as a batch, and filtered in tiles."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.edge_stop import SMALLEST_THRESHOLD
from torchdiff.core.image import Image, is_map, keep, scalar, trailing
from torchdiff.core.memory import fresh, recycling
from torchdiff.core.piecewise import batched, pieces_of, piecewise, tiled
from torchdiff.core.runtime import (
    any_size,
    choose_eager_backend,
    concrete,
    full_precision,
    is_checkpointed,
    needs_grad,
)
from torchdiff.kernels.autograd import custom_autograd
from torchdiff.measure.noise.conditioning import noise_features, noise_to_use
from torchdiff.measure.noise.estimates import Sigma, as_level
from torchdiff.measure.noise.profile import NoiseProfile
from torchdiff.schemes.filter_bank import cycle, device, equations
from torchdiff.schemes.filter_bank.air import find_air, smoothed
from torchdiff.schemes.filter_bank.equations import Sweep, Weights
from torchdiff.schemes.filter_bank.stabilise import stabilised

_TILE = {"fused": 2**25, "shift": 2**22}  # voxels; these need 90 and 900 bytes each
_SMALL_BATCH = 2**20  # voxels
_PATCH = 2**16  # voxels; up to this size, the kernel keeps its states for the backward pass


class Options(NamedTuple):
    """The options of `FilterBankDiffusion` that a call needs."""

    weights: Weights
    dilations: Sequence[int]
    pyramid_levels: Sequence[int] | None
    strength: Scalar
    conditioning: Tensor | None
    air: Tensor | None
    shrinkage: Tensor | None = None
    noise_exponent: Tensor | None = None
    precision: str | None = None

    @property
    def is_before_estimator_3(self) -> bool:
        """Whether padding and air are found by the rules of mri@4, ct@3 and earlier presets.

        Stored layers must keep their results, and do not say which release made them. What tells
        those apart is that `shrinkage` came in with the third estimator and its rules.
        """
        return self.shrinkage is None

    @property
    def fades(self) -> bool:
        """Whether the layer is mri@4 or ct@3, or was fitted from one of them."""
        is_conditioned_pyramid = bool(self.pyramid_levels) and self.conditioning is not None
        return is_conditioned_pyramid and self.is_before_estimator_3


def _tile(backend: str) -> int:
    return _TILE.get(backend, _TILE["shift"])


def stencil_axes(image: Image, weights: Weights) -> list[int]:
    """Return the axes along which the stencils act: those with the finest spacing."""
    by_spacing = sorted(image.axes, key=lambda axis: round(image.lengths[axis], 2))
    return sorted(by_spacing[: weights.rank])


def noise_for(
    image: Image, sigma: Sigma | None, kind: str, options: Options, backend: str
) -> Sigma:
    """Return the noise to pass to `filtered`: the given sigma, or else an estimate."""
    image = image.along(stencil_axes(image, options.weights))
    return noise_to_use(image, sigma, kind, options.shrinkage, backend)


class _Arrangement:
    """From an image's axes to (batch, 1, *stencil axes), and back. All others join the batch."""

    def __init__(self, x: Tensor, spatial: list[int], rank: int) -> None:
        batch = [dim for dim in range(x.ndim) if dim - 2 not in spatial]
        self._order, self._lead = batch + [axis + 2 for axis in spatial], len(batch)
        self._shape = [x.shape[dim] for dim in self._order]
        self._missing = [1] * (rank - len(spatial))

    def apply(self, values: Tensor) -> Tensor:
        values = values.permute(self._order)
        space = values.shape[self._lead :]
        values = values.expand(*self._shape[: self._lead], *space)
        return values.reshape(-1, 1, *self._missing, *space)

    def undo(self, values: Tensor) -> Tensor:
        places = [self._order.index(dim) for dim in range(len(self._order))]
        return values.reshape(self._shape).permute(places)


@recycling
def filtered(image: Image, noise: Sigma, backend: str, options: Options) -> Tensor:
    x, spatial = image.values, stencil_axes(image, options.weights)
    level = _times(as_level(noise, x), scalar(options.strength, x))
    backend = choose_eager_backend(backend, x, level, *options.weights)
    if x.shape[0] == 0:
        return x.clone().to(image.dtype)
    valid = image.tissue() if options.is_before_estimator_3 else image.without_padding()
    valid = piecewise(_has_noise, valid, level)
    if options.noise_exponent is not None:
        level = stabilised(level, x, valid, spatial, options.noise_exponent)
    space = x.shape[2:] if is_map(level) else level.shape[2:]
    inverse = piecewise(_inverse, level).expand(*x.shape[:2], *space)
    del level  # here and below, the next volume takes the memory of this one
    air = None
    if options.air is not None and isinstance(noise, NoiseProfile):
        unit = _unit_for_air(inverse, noise, options)
        if _may_round(x, backend, options):
            from torchdiff.schemes.filter_bank.cpu_air import block_statistics

            air = find_air(x, valid, unit, spatial, options.air, block_statistics)
        else:
            air = device.find_air(x, valid, unit, spatial, options.air, backend)
        valid = valid if air is None else piecewise(_outside, valid, air.deep)
        del unit
    with full_precision(x):
        change = _change(x, valid, inverse, spatial, noise, backend, options)
        del inverse
        if options.fades and isinstance(noise, NoiseProfile):
            change = _times(change, trailing(_fade(noise, x), x))
        result = piecewise(_changed, x, valid, change)
        del change, valid
        if air is not None:
            result = smoothed(result, air, spatial, backend)
    return result.to(image.dtype)


def _may_round(x: Tensor, backend: str, options: Options) -> bool:
    """Return whether the CPU kernels that round differently from earlier releases may be used."""
    return options.precision is not None and backend == "fused" and x.dtype == torch.float32


def _unit_for_air(inverse: Tensor, noise: NoiseProfile, options: Options) -> Tensor:
    """The 1 / sigma by which air is judged. A greater strength must not make tissue pass for it."""
    strength = scalar(options.strength, inverse)
    beyond = strength.clamp_min(1.0) if isinstance(strength, Tensor) else max(strength, 1.0)
    unit = _times(inverse, beyond)
    if options.is_before_estimator_3:
        return unit
    in_tissue = _times(trailing(noise.sigma.to(inverse), inverse), strength)
    # The map may follow the quieter air down.
    return piecewise(torch.minimum, unit, _times(_inverse(in_tissue), beyond))


def _change(
    x: Tensor,
    valid: Tensor,
    inverse: Tensor,
    spatial: list[int],
    noise: Sigma,
    backend: str,
    options: Options,
) -> Tensor:
    """Return the update that the stages add to the valid voxels."""
    weights, dilations = Weights(*[weight.to(x) for weight in options.weights]), options.dilations
    others = [axis for axis in range(x.ndim - 2) if axis not in spatial and x.shape[axis + 2] != 1]
    if weights.sees_neighbours and len(spatial) == 2 and others:
        arrangement = _Arrangement(x, others + spatial, 3)
    else:
        arrangement, weights = _Arrangement(x, spatial, weights.rank), weights.without_neighbours()
    features = None
    if options.conditioning is not None and isinstance(noise, NoiseProfile):
        features = noise_features(noise, spatial).to(x)
        # Small images that share their noise, as a series' components do, stay one batch.
        is_shared = _may_round(x, backend, options) and features.shape[:2] == (1, 1)
        if not (is_shared and x.numel() <= _SMALL_BATCH):
            features = features.expand(*x.shape[:2], -1)
        features = features.flatten(0, 1)
        weights = equations.conditioned(weights, options.conditioning.to(x), features)

    diffuse: cycle.Diffuse = functools.partial(in_tiles, backend)
    if _may_round(x, backend, options) and not needs_grad(x, inverse, *weights):
        from torchdiff.schemes.filter_bank.int16 import sweep

        diffuse = sweep.diffuse
        batch = [_contiguous(arrangement.apply(values)) for values in (x, valid, inverse)]
    else:
        x = piecewise(lambda values, inside: keep(inside, values), x, valid)
        batch = [arrangement.apply(values) for values in (x, valid, inverse)]

    def change_of(batch: Sequence[Tensor], weights: Weights) -> Tensor:
        pyramid_levels = options.pyramid_levels or [0] * len(dilations)
        u, taking, inverse = batch
        return cycle.change_of(u, taking, inverse, weights, dilations, pyramid_levels, diffuse)

    if features is None:
        return arrangement.undo(change_of(batch, weights))
    slices = batch[0].shape[0] // features.shape[0]  # those of one image share its matrices
    if backend != "fused" and (any_size(x.shape) or x.numel() <= _tile(backend)):
        return arrangement.undo(change_of(batch, weights.for_each(slices)))
    images = enumerate(zip(*[part.split(slices) for part in batch], strict=True))
    changes = [change_of(one, weights.for_image(n)) for n, one in images]
    return arrangement.undo(changes[0] if len(changes) == 1 else torch.cat(changes))


def _fade(noise: NoiseProfile, like: Tensor) -> Tensor:
    """Return the factor on the update by which mri@4 and ct@3 filter a nearly clean scan less.

    It is min(1, f exp(-4 u) / 0.08), with the noise fraction f and the uncertainty u.
    """
    least_fraction = noise.noise_fraction * (-4 * noise.uncertainty).exp()
    return (least_fraction.to(like) / 0.08).clamp_max(1)


def _times(values: Tensor, factor: Scalar) -> Tensor:
    is_one = not isinstance(factor, Tensor) and factor == 1
    return values if is_one else piecewise(torch.mul, values, factor)


def _inverse(level: Tensor) -> Tensor:
    return level.clamp_min(SMALLEST_THRESHOLD).reciprocal()


def _contiguous(values: Tensor) -> Tensor:
    return values if values.is_contiguous() else fresh(values.shape, values.dtype).copy_(values)


def _has_noise(valid: Tensor, level: Tensor) -> Tensor:
    return valid & (level > 0)  # or else a background of zeros would not stay zero


def _outside(valid: Tensor, air: Tensor) -> Tensor:
    return valid & air.logical_not()


def _changed(x: Tensor, valid: Tensor, change: Tensor) -> Tensor:
    return torch.where(valid, x + change, x)


def in_tiles(backend: str, sweep: Sweep, *values: Any) -> Sequence[Tensor]:
    """Run `equations.diffuse` on a backend. A large volume is tiled, with a sufficient halo."""
    images, weights = values[:4], Weights(*values[4:])
    x, most = images[0], _tile(backend)
    if is_checkpointed(backend):  # it cuts each image itself, but with rows from all in the batch
        count = max(most // x.shape[2:].numel(), 1)
        return batched(
            lambda *part: device.diffuse(sweep, backend, *part, *weights), count, *images
        )

    whole: cycle.Diffuse = functools.partial(equations.diffuse, sweep, backend)
    if backend == "fused":
        from torchdiff.schemes.filter_bank import cpu, cpu_backward

        is_patch = values[0].numel() <= _PATCH
        fused = functools.partial(cpu.diffuse, sweep, is_patch and needs_grad(*values))
        adjoint = functools.partial(cpu_backward.pull_back, sweep)
        whole = functools.partial(custom_autograd, fused, whole, adjoint)

    if not concrete() or x.numel() <= most or needs_grad(*values):
        return whole(*values)
    if len(x) > 1:
        half = (len(x) + 1) // 2
        return batched(lambda *part: in_tiles(backend, sweep, *part, *weights), half, *images)
    halo = equations.halo_of(weights.rank, sweep.dilations) + 2
    if weights.sees_neighbours:
        halo = len(sweep.dilations)
    step = max(most * x.shape[2] // x.numel() // 2 - halo, halo) * 2
    return tiled(lambda *part: whole(*part, *weights), pieces_of(x, step, halo), *images)
