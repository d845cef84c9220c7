"""One call of joint diffusion, in passes over a `Stack`."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.checks import Scalar, check_range
from torchdiff.core.edge_stop import SMALLEST_THRESHOLD
from torchdiff.core.image import Image, keep, scalar, trailing
from torchdiff.core.interface import Filter
from torchdiff.core.piecewise import spans
from torchdiff.core.runtime import concrete, full_precision, needs_grad, widest
from torchdiff.measure.noise.estimates import Sigma, noise_level
from torchdiff.measure.noise.profile import NoiseProfile
from torchdiff.measure.noise.series import GROUP, SeriesNoise, in_every_volume, series_noise
from torchdiff.schemes.joint import equations
from torchdiff.schemes.joint.equations import LEADING, Locality
from torchdiff.solvers.stack import Stack, TensorStack, column_ranges, volume_groups

_LOCAL_GROUP = 64  # components searched together for local signals, which keeps the time linear
_CACHED_VOXELS = 2**12  # of all volumes at a time, in float64
_BATCH_VOXELS = 2**19
_QUIETEST = 0.1  # a fraction of the mean noise; quieter voxels get no more weight in the rotation


class Options(NamedTuple):
    """The options of `JointDiffusion`."""

    layer: Filter
    strength: Scalar

    def check(self) -> None:
        if not isinstance(self.layer, Filter):
            raise TypeError(f"layer is a {type(self.layer).__name__}: give a torchdiff layer.")
        traits = self.layer.traits
        if traits.takes_pair or traits.takes_series or traits.upsamples:
            raise ValueError(
                f"{type(self.layer).__name__} does not denoise one image: give a layer that does."
            )
        check_range("strength", self.strength)


class Noise(NamedTuple):
    """Volume t has the noise `map * levels[:, t]`."""

    map: Tensor
    """Shaped (N, 1, *spatial)."""
    levels: Tensor
    correlation: Tensor
    for_layer: Sigma


def noise_of(
    image: Image, sigma: Sigma | SeriesNoise | None, estimator: int | None = None
) -> Noise:
    """The series' noise, from `sigma` or else by an estimate from the image."""
    x = image.values
    shape = (len(x), 1, *x.shape[2:])
    if sigma is None:
        groups = volume_groups(TensorStack(keep(image.valid(), x, math.nan)), GROUP)
        sigma = series_noise(
            (Image(group, image.lengths, None, x.dtype) for group in groups), estimator
        )
    if isinstance(sigma, SeriesNoise):
        return Noise(sigma.profile.map(), sigma.levels, sigma.profile.correlation, sigma.profile)
    given, correlation = noise_level(image, sigma), x.new_zeros(len(x), 1, x.ndim - 2)
    means = given.flatten(2).mean(2)
    usual = means.mean(1, keepdim=True)
    levels = torch.where(means > 0, means / usual.clamp_min(SMALLEST_THRESHOLD), 1.0)
    level = (given / trailing(levels, given)).mean(1, keepdim=True)
    if isinstance(sigma, NoiseProfile):
        correlation = sigma.correlation.mean(1, keepdim=True).to(x).expand_as(correlation)
    return Noise(level.expand(shape), levels.expand(len(x), -1), correlation, level)


def solve(
    stack: Stack,
    image: Image,
    noise: Noise,
    options: Options,
    set_progress: Callable[[int], None] | None = None,
) -> Stack:
    """The filtered series. `image` is its first volume, with the spacing and the mask of all."""
    levels = noise.levels.expand(-1, stack.shape[1]).unsqueeze(2)
    valid = _taking_part(stack, image) & (noise.map > 0)
    inverse = keep(valid, noise.map.clamp_min(SMALLEST_THRESHOLD).reciprocal())
    numbers = iter(range(1, stack.shape[1] + 1))

    def removed(components: Tensor) -> Tensor:
        """What the layer removes. Dividing by the strength raises every kind of threshold alike."""
        batch = components.flatten(0, 1).unsqueeze(1)
        strength = scalar(options.strength, batch)
        call = {"sigma": noise.for_layer} if options.layer.traits.follows_noise else {}
        result = options.layer(batch / strength, spacing=image.lengths, mask=valid, **call)
        if set_progress is not None:
            for number in itertools.islice(numbers, components.shape[1]):
                set_progress(number)
        return (batch - result * strength).reshape(components.shape)

    with full_precision(inverse):
        axes = equations.principal_axes(_covariance(stack, inverse, levels)).to(inverse)
        # Rotating leaves independent noise of one level as it was.
        components = _mixed(axes.mT / levels.mT, _clean_columns(stack, valid), stack)
        excess = _excess(components, inverse, image.axes)
        locality = Locality(inverse, image.axes, noise.correlation, excess)
        changes = stack.from_volumes(_changes(components, removed, locality))
        del components
        changes = _mixed(axes * levels, map(changes.columns, column_ranges(stack)), stack)
    return stack.from_volumes(_results(stack, changes, valid))


def _changes(
    components: Stack, removed: Callable[[Tensor], Tensor], locality: Locality
) -> Iterator[Tensor]:
    leading = min(components.shape[1], LEADING)
    fraction = trailing(equations.leading_fraction(locality.excess), locality.inverse)
    # Small components go to the layer as one batch, which shares a single sample's mask and noise.
    is_single = concrete(locality.inverse) and components.shape[0] == 1
    doublings = round(math.log2(_BATCH_VOXELS / locality.inverse.numel())) if is_single else 0
    most = 2 ** max(doublings, 0)  # a power of two divides evenly among threads
    for at in spans(leading, most):
        yield removed(components.volumes(at.start, at.stop)) * (fraction - 1)
    for group in volume_groups(components, _LOCAL_GROUP, leading):
        taken = TensorStack(group).from_volumes(map(removed, group.split(most, 1))).values
        yield _local_signals(group, taken, locality) - taken


def _local_signals(group: Tensor, taken: Tensor, locality: Locality) -> Tensor:
    if not concrete(group) or needs_grad(group, taken, *locality):
        return equations.local_signals(group, taken, locality)
    from torchdiff.schemes.joint import cpu

    return cpu.local_signals(group, taken, locality)


def _taking_part(stack: Stack, image: Image) -> Tensor:
    """The voxels that are valid, and not padding, in every volume that is not blank."""
    everywhere = torch.ones_like(image.values, dtype=torch.bool)
    somewhere = everywhere.logical_not()
    for index in range(stack.shape[1]):
        tissue = image.with_values(stack.volumes(index, index + 1)).tissue()
        everywhere, somewhere = everywhere & in_every_volume(tissue), somewhere | tissue
    return everywhere & somewhere


def _clean_columns(stack: Stack, valid: Tensor) -> Iterator[Tensor]:
    """The stack's columns in chunks, with 0 for the voxels that take no part."""
    for voxels in column_ranges(stack):
        values = stack.columns(voxels)
        yield keep(_part(valid, voxels) & (values.abs() < math.inf), values)


def _part(image: Tensor, voxels: slice) -> Tensor:
    return TensorStack(image).columns(voxels)


def _covariance(stack: Stack, inverse: Tensor, levels: Tensor) -> Tensor:
    """The volumes' second moments in units of their noise. The mean becomes the first component."""
    valid = inverse > 0
    count = valid.flatten(1).sum(1).clamp_min(1)
    mean_sigma = keep(valid, 1 / inverse.where(valid, 1.0)).flatten(1).sum(1) / count
    most = 1 / (_QUIETEST * mean_sigma).clamp_min(SMALLEST_THRESHOLD)
    weights = inverse.minimum(trailing(most, inverse))
    wide = widest(inverse)  # the mean is far above the noise
    total = inverse.new_zeros((), dtype=wide)
    for voxels, values in zip(column_ranges(stack), _clean_columns(stack, valid), strict=True):
        weighted = values * _part(weights, voxels) / levels
        for part in weighted.split(_CACHED_VOXELS, 2) if concrete(values) else [weighted]:
            part = part.to(wide)
            total = total + part @ part.mT
    return total / trailing(count, total)


def _mixed(matrix: Tensor, columns: Iterable[Tensor], like: Stack) -> Stack:
    return like.from_columns(matrix @ part for part in columns)


def _excess(components: Stack, inverse: Tensor, axes: tuple[int, ...]) -> Tensor:
    count = components.shape[1]
    if count <= LEADING:
        return inverse.new_ones(len(inverse))
    energy = torch.zeros_like(inverse)
    for index in range(LEADING, count):
        energy = energy + (components.volumes(index, index + 1) * inverse).square()
    brightness = (components.volumes(0, 1) * inverse).abs()
    return equations.excess_of(energy / (count - LEADING), brightness, inverse > 0, axes)


def _results(stack: Stack, changes: Stack, valid: Tensor) -> Iterator[Tensor]:
    for index in range(stack.shape[1]):
        x = stack.volumes(index, index + 1)
        yield torch.where(valid, x + changes.volumes(index, index + 1), x)
