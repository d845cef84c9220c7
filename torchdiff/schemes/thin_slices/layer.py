"""`LearnedUpsampling` and its function."""

import functools
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdiff.core.checks import Scalar, check_choice, check_range
from torchdiff.core.image import Image, Spacing, scalar
from torchdiff.core.interface import Footprint, Traits
from torchdiff.core.limits import check_room_to_upsample
from torchdiff.core.ranges import Free, NonNegative, Range
from torchdiff.core.runtime import eager, full_precision
from torchdiff.kernels.autograd import custom_autograd
from torchdiff.layers.base import Layer, as_function
from torchdiff.layers.options import Learn
from torchdiff.messages import Argument, ArgumentError
from torchdiff.schemes.thin_slices import run
from torchdiff.schemes.thin_slices.equations import HALO, SHAPES, Weights
from torchdiff.schemes.thin_slices.run import Window
from torchdiff.schemes.thin_slices.slicing import PROFILES, Slicing, reduced

PRESET = Path(__file__).with_name("weights-1.npz")
_LEAST_THICKNESS, _MOST_THICKNESS = 0.05, 2.0


class LearnedUpsampling(Layer):
    """Make thin slices from thick ones, by learned fluxes inside each thick voxel.

    A small network looks at a slice and its six neighbours, and says how intensity moves along the
    axis within each voxel. A smooth term then makes sure that `reduce` gives the input back. The
    layer comes trained, on MR and CT. It counts in voxels, takes the axes one after another, and
    covers the input's field of view. A `mask` is on the input's grid.

    Args:
        factor: By how much each axis gets finer: any number from 1, or one per spatial axis. The
            new size is rounded. By default each axis gets the finest step of the call's spacing.
        thickness: The slice thickness over the slice spacing: below 1 with gaps, and up to 2 with
            overlap. One number is for the axis with the largest factor; you may also give one per
            axis.
        profile: Along that axis, ``"box"`` or ``"gaussian"``, whose width is that at half height.
            You may also give one per axis.
        strength: Multiplies the learned fluxes. With 0 the result is just smooth.
        bounded: Allow no overshoot, as `upsample` does. The result then stays within the input's
            range, and near edges within that of the neighbouring voxels. Where that conflicts with
            `reduce` giving the input back, the bounds win.
        analysis: The first convolution's weights. This and the next six replace the trained ones,
            and are shaped as in another layer's `weights`.
        down: The weights of the strided convolution.
        middle: The weights of the residual blocks at half resolution.
        up: The weights of the upsampling by pixel shuffle.
        merge: The weights of the convolution after the skip connection.
        fluxes: The weights of the output layer.
        gains: The weights that condition the network on the slice geometry.
        spacing: The voxel size along each axis, for calls that give none.
        learn: ``"strength"``, any of the seven weights, or True.
        backend: It has no effect, since this layer runs on torch's own convolutions.

    Examples:
        >>> import torch
        >>> thick, layer = torch.rand(1, 1, 16, 16, 5), LearnedUpsampling(factor=(1, 1, 4.6))
        >>> thin = layer(thick)
        >>> thin.shape[2:], torch.allclose(layer.reduce(thin, (16, 16, 5)), thick, atol=1e-5)
        (torch.Size([16, 16, 23]), True)
    """

    def __init__(
        self,
        *,
        factor: float | Sequence[float] | None = None,
        thickness: float | Sequence[float] = 1.0,
        profile: str | Sequence[str] = "box",
        strength: Scalar = 1.0,
        bounded: bool | None = None,
        analysis: Tensor | None = None,
        down: Tensor | None = None,
        middle: Tensor | None = None,
        up: Tensor | None = None,
        merge: Tensor | None = None,
        fluxes: Tensor | None = None,
        gains: Tensor | None = None,
        spacing: Spacing = None,
        learn: Learn = (),
        backend: str = "auto",
    ) -> None:
        given = dict(zip(SHAPES, (analysis, down, middle, up, merge, fluxes, gains), strict=True))
        weights = {k: torch.tensor(_preset()[k]) if v is None else v for k, v in given.items()}
        options = {
            "factor": factor,
            "thickness": thickness,
            "profile": profile,
            "strength": strength,
            "bounded": bounded,
        }
        ranges: dict[str, Range] = {"strength": NonNegative(), **dict.fromkeys(weights, Free())}
        super().__init__(options | weights, ranges, learn, backend, spacing=spacing)

    def _check(self, options: dict[str, Any]) -> None:
        for factor in () if options["factor"] is None else _each(options["factor"]):
            check_range("factor", factor)
            if factor < 1:
                raise ArgumentError("{} would shrink: use 1 or more.", Argument("factor", factor))
        check_range("thickness", options["thickness"], most=_MOST_THICKNESS, schedule=True)
        for profile in _each(options["profile"]):
            check_choice("profile", profile, PROFILES)
        check_range("strength", options["strength"], zero=True)
        for name, shape in SHAPES.items():
            if not isinstance(options[name], Tensor) or options[name].shape != shape:
                raise ValueError(f"{name} must be a tensor of shape {shape}: take another layer's.")

    @property
    def weights(self) -> dict[str, Tensor]:
        """The seven weight tensors, by name."""
        return {name: self._value(name) for name in SHAPES}

    @property
    def traits(self) -> Traits:
        return Traits(upsamples=True, has_weights=True)

    def footprint(self) -> Footprint:
        """The layer's footprint, whose bytes are for each voxel of the result."""
        return Footprint(HALO, 24, 2)

    def extra_repr(self) -> str:
        return re.sub(r", \w+=<tensor [^>]*>", "", super().extra_repr())

    def reduce(self, fine: Tensor, size: Sequence[int]) -> Tensor:
        """The thick slices that a scanner would measure of `fine`, with this spatial `size`."""
        return reduced(fine, self.slicings(size, fine.shape[2:]))

    def slicings(self, coarse: Sequence[int], fine: Sequence[int]) -> list[Slicing]:
        """The `Slicing` of each axis. This method is private to the package."""
        ratios = [after / before for before, after in zip(coarse, fine, strict=True)]
        if isinstance(self.thickness, tuple):
            widths = _per_axis("thickness", self.thickness, len(ratios))
            marked = [axis for axis, width in enumerate(widths) if width != 1]
        else:
            widths, marked = [self.thickness] * len(ratios), []
        marked = marked or [max(range(len(ratios)), key=lambda axis: (ratios[axis], axis))]
        profiles = [self.profile if axis in marked else "box" for axis in range(len(ratios))]
        if isinstance(self.profile, tuple):
            profiles = _per_axis("profile", self.profile, len(ratios))
        widths = [max(w, _LEAST_THICKNESS) if k in marked else 1.0 for k, w in enumerate(widths)]
        return [
            Slicing(n, m, n / m, 0.0, width, profile)
            for n, m, width, profile in zip(coarse, fine, widths, profiles, strict=True)
        ]

    def _solve(self, image: Image, record: bool, window: Window | None = None) -> Tensor:
        x, coarse = image.values, image.values.shape[2:]
        if window is None:
            factors = [step if step < math.inf else 1 for step in image.lengths]
            if self.factor is not None:
                factors = _per_axis("factor", _each(self.factor), len(coarse))
            check_room_to_upsample(x, factors, 4)
            fine = [int(n * factor + 0.5) for n, factor in zip(coarse, factors, strict=True)]
            window = Window(self.slicings(coarse, fine))
        valid, values = image.valid(), [self._value(name).to(x) for name in SHAPES]

        def upsampled(x: Tensor, strength: Scalar, *weights: Tensor) -> list[Tensor]:
            return [
                run.upsampled(x, valid, window, Weights(*weights), strength, bool(self.bounded))
            ]

        # Autocast would lower the backward pass of plain operations too.
        is_cast = eager() and not x.is_meta and torch.is_autocast_enabled(x.device.type)
        compute = (
            functools.partial(custom_autograd, upsampled, upsampled, None) if is_cast else upsampled
        )
        with full_precision(x):
            return compute(x, scalar(self.strength, x), *values)[0].to(image.dtype)


@torch.no_grad()
def noise_gain(layer: LearnedUpsampling, rank: int) -> float:
    """The factor by which the layer raises the standard deviation of white noise."""
    factors = _per_axis("factor", _each(layer.factor), rank)
    sizes = [12 if factor > 1 else 24 for factor in factors]
    noise = torch.randn(1, 1, *sizes, generator=torch.Generator().manual_seed(0))
    return float(layer(noise.to(layer.analysis.device), spacing=1).std() / noise.std())


@functools.cache
def _preset() -> dict[str, Any]:
    return dict(np.load(PRESET))


def _each(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)


def _per_axis(name: str, values: tuple[Any, ...], rank: int) -> list[Any]:
    if len(values) not in (1, rank):
        raise ArgumentError(
            "{} does not suit {} spatial axes: give 1 or {} numbers.",
            Argument(name, values),
            rank,
            rank,
        )
    return list(values) * (rank // len(values))


learned_upsampling = as_function(LearnedUpsampling, "learned_upsampling")
