"""Stages of diffusion with learned stencils, as tensor operations.

A stencil is a weighted sum of a voxel's differences to its neighbours, so it has zero mean and a
masked neighbour simply drops out. The flux goes back along the same arcs, so the sum is conserved.
A stencil for slices may have two more taps, in the slices on either side. Those carry no flux.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.convolution import convolve
from torchdiff.core.image import keep
from torchdiff.core.runtime import eager
from torchdiff.solvers.multigrid.grids import interpolate

POOL = 2
LARGEST_FEATURE = 1e4
"""The cap on |response| / sigma. Anything larger is surely an edge, and squares would overflow."""


class Weights(NamedTuple):
    """All stages' matrices, each shaped (stages, outputs, inputs)."""

    analysis: Tensor
    """From the differences to the responses r: the stencils."""
    encode: Tensor
    """From |r| / sigma, the neighbourhood's memory and a constant 1 to the hidden units."""
    decode: Tensor
    """From the hidden units and a constant 1 to each response's ratio, and the new memory."""
    synthesis: Tensor
    """From the conducted responses to the flux along each arc."""
    fidelity_weight: Tensor
    """Shaped (stages,): the factor on (input - u) that each stage adds to the image u."""

    def stage(self, index: int) -> "Weights":
        return Weights(*[part.select(0, index) for part in self])

    @property
    def rank(self) -> int:
        """The number of axes along which intensity moves."""
        return 3 if self.synthesis.shape[-2] == 27 else 2

    @property
    def sees_neighbours(self) -> bool:
        """Whether there are taps in the neighbouring slices."""
        return self.analysis.shape[-1] > self.synthesis.shape[-2]

    @property
    def memories(self) -> int:
        return self.decode.shape[-2] - self.analysis.shape[-2]

    def without_neighbours(self) -> "Weights":
        """Return the weights without the taps in the neighbouring slices, for a single slice."""
        return self._replace(analysis=self.analysis.narrow(-1, 0, self.synthesis.shape[-2]))

    def stages(self, start: int, count: int) -> "Weights":
        return Weights(*[part.narrow(0, start, count) for part in self])

    def for_image(self, index: int) -> "Weights":
        """Return one image's weights from the result of `conditioned`."""
        encode, synthesis = (part.select(1, index) for part in (self.encode, self.synthesis))
        return self._replace(encode=encode, synthesis=synthesis)

    def for_each(self, slices: int) -> "Weights":
        """Repeat the result of `conditioned` for a batch that holds `slices` slices of each
        image."""
        encode, synthesis = (
            part.unsqueeze(2).expand(-1, -1, slices, -1, -1).flatten(1, 2)
            for part in (self.encode, self.synthesis)
        )
        return self._replace(encode=encode, synthesis=synthesis)


def conditioned_count(weights: Weights) -> int:
    """Return how many values the conditioning sets in a stage: response scales, biases, a step."""
    return weights.analysis.shape[1] + weights.encode.shape[1] + 1


def conditioned(weights: Weights, conditioning: Tensor, features: Tensor) -> Weights:
    """Return the weights adjusted to each image's noise `features`, one row for each image.

    `encode` and `synthesis` gain a second axis, for the images.
    """
    count, (hidden, inputs) = weights.analysis.shape[1], weights.encode.shape[1:]
    changes = (conditioning.unsqueeze(1) * features.unsqueeze(1)).sum(3)
    units, biases, step = changes.split([count, hidden, 1], 2)
    encode = weights.encode.unsqueeze(1) * F.pad(units, [0, inputs - count]).exp().unsqueeze(2)
    return weights._replace(
        encode=encode + F.pad(biases.unsqueeze(3), [inputs - 1, 0]),
        synthesis=weights.synthesis.unsqueeze(1) * (2 * step.sigmoid()).unsqueeze(3),
    )


def side_of(rank: int) -> int:
    """Stencils are 5x5 or 3x3x3: about as many taps either way."""
    return 3 if rank == 3 else 5


def halo_of(rank: int, dilations: Sequence[int]) -> int:
    """Return the radius of the stages' receptive field, in voxels."""
    return (side_of(rank) - 1) * sum(dilations)


def initial_weights(
    rank: int, stages: int, hidden: int, memory: int, neighbours: bool = False
) -> Weights:
    """Return weights that shrink the coefficients of a sliding cosine transform, and so denoise."""
    device = torch.get_default_device()
    with torch.device("cpu"):  # where the generator is
        weights = _cosine_weights(rank, stages, hidden, memory, neighbours)
    return Weights(*[part.to(device) for part in weights])


# What torch.compiler.assume_constant_result sets; calling that would load the compiler.
vars(initial_weights)["_dynamo_marked_constant"] = True


def _cosine_weights(rank: int, stages: int, hidden: int, memory: int, neighbours: bool) -> Weights:
    side, generator = side_of(rank), torch.Generator().manual_seed(0)
    line = torch.cos(torch.arange(side)[:, None] * (torch.arange(side) + 0.5) * math.pi / side)
    basis = line = F.normalize(line, dim=1)
    for _ in range(rank - 1):
        basis = torch.kron(basis, line)
    basis, count = basis[1:], len(basis) - 1

    def noise(rows: int, columns: int) -> Tensor:
        return 0.2 * torch.randn(stages, rows, columns, generator=generator) / math.sqrt(columns)

    encode, decode = noise(hidden, count + memory + 1), noise(count + memory, hidden + 1)
    own = F.normalize(torch.eye(hidden).repeat(1, count)[:, :count], 1, dim=1)
    encode[:, :, :count] += own
    decode[:, :count, :hidden] += 0.6 * (own > 0).T
    analysis = basis.repeat(stages, 1, 1)
    synthesis = analysis.mT.clone(memory_format=torch.contiguous_format) * min(2.5 / stages, 1)
    if neighbours:
        analysis = torch.cat([analysis, 0.1 * noise(count, 2)], 2)
    return Weights(analysis, encode, decode, synthesis, torch.full((stages,), 0.02))


class Lattice:
    """Volumes as flat vectors with a gap after each row, so that a neighbour is a fixed offset.

    With one more axis than `rank`, the volume is a stack of slices along its first.
    """

    def __init__(self, shape: Sequence[int], rank: int, dilations: Sequence[int]) -> None:
        self.shape, self.rank, self.side = tuple(shape), rank, side_of(rank)
        gap = max(POOL, self.side // 2 * max(dilations))
        self.padded = (shape[0], *[size + gap for size in shape[1:]])
        strides = [math.prod(self.padded[axis + 1 :]) for axis in range(len(shape))]
        self.strides = strides[-rank:]
        self.across = [-strides[0], strides[0]] if len(shape) > rank else []
        """The offsets of the neighbouring slices."""
        self._pad = [0, gap] * (len(shape) - 1)

    def flatten(self, x: Tensor) -> Tensor:
        return F.pad(x, self._pad).flatten(2)

    def restore(self, x: Tensor) -> Tensor:
        x = x.unflatten(2, self.padded)
        for dim, size in enumerate(self.shape, 2):
            x = x.narrow(dim, 0, size)
        return x

    def offsets(self, dilation: int) -> list[int]:
        """Return the taps' flat offsets.

        As in `pooled`, the first is the most negative and largest.
        """
        steps = range(-(self.side // 2) * dilation, self.side // 2 * dilation + 1, dilation)
        places = itertools.product(steps, repeat=self.rank)
        return [sum([a * b for a, b in zip(place, self.strides, strict=True)]) for place in places]

    def pooled(self) -> list[int]:
        """Return the offsets over which memory is pooled: POOL voxels each way along each axis."""
        return [sign * stride for stride in self.strides for sign in (-POOL, POOL)]


def _views(x: Tensor, offsets: Sequence[int]) -> list[Tensor]:
    halo = -offsets[0]
    padded = F.pad(x, [halo, halo])
    return [padded.narrow(2, halo + offset, x.shape[2]) for offset in offsets]


def _gather(x: Tensor, offsets: Sequence[int]) -> Tensor:
    return torch.cat(_views(x, offsets), 1)


def _scatter(x: Tensor, offsets: Sequence[int]) -> Tensor:
    halo, size = -offsets[0], x.shape[2]
    if not eager():
        parts = zip(x.split(1, 1), offsets, strict=True)
        shifted = [F.pad(part, [halo + offset, halo - offset]) for part, offset in parts]
        return sum(shifted, x.new_zeros(())).narrow(2, halo, size)
    # With every tap's row slid by its offset, one sum takes the place of a launch for each.
    side, rank = (3, 3) if len(offsets) == 27 else (5, 2)
    padded, length = F.pad(x, [halo, halo]).contiguous(), size + 2 * halo
    taps = [side**axis for axis in reversed(range(rank))]
    strides = [tap * length - (offsets[tap] - offsets[0]) for tap in taps]
    shape = (len(x), *[side] * rank, size)
    slid = padded.as_strided(shape, (padded.stride(0), *strides, 1), 2 * halo)
    return slid.sum(list(range(1, rank + 1))).unsqueeze(1)


def _pool(x: Tensor, offsets: Sequence[int]) -> Tensor:
    first, *others = _views(x, offsets)
    total = x + first
    for view in others:
        total.add_(view)
    return total


_Map = Callable[[Tensor, Sequence[int]], Tensor]


class _Linear(torch.autograd.Function):
    """A linear map with a known transpose. Autograd would fill a whole volume for every view."""

    @staticmethod
    def forward(
        context: Any, x: Tensor, function: _Map, transpose: _Map, offsets: Sequence[int]
    ) -> Tensor:
        context.back = (transpose, function, offsets)
        return function(x, offsets)

    @staticmethod
    def backward(context: Any, incoming: Tensor) -> Any:
        return _Linear.apply(incoming, *context.back), None, None, None


def _linear(x: Tensor, function: _Map, transpose: _Map, offsets: Sequence[int]) -> Tensor:
    return _Linear.apply(x, function, transpose, offsets) if eager() else function(x, offsets)


def _mix(matrix: Tensor, values: Tensor, constant: bool = False) -> Tensor:
    matrix = matrix.expand(values.shape[0], -1, -1)
    if constant:
        matrix, bias = matrix.split([values.shape[1], 1], 2)
        return torch.baddbmm(bias, matrix, values)
    return torch.bmm(matrix, values)


def fluxes(stage: Weights, rises: Tensor, inverse: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
    """Each voxel's fluxes and new memory, from its differences and its neighbourhood's memory."""
    responses, count = _mix(stage.analysis, rises), len(stage.analysis)
    sizes = (responses.abs() * inverse).clamp_max(LARGEST_FEATURE)
    hidden = _mix(stage.encode, torch.cat([sizes, memory], 1), True).relu_()
    ratios, memory = _mix(stage.decode, hidden, True).split([count, memory.shape[1]], 1)
    conducted = responses / torch.addcmul(rises.new_ones(()), ratios, ratios)
    return _mix(stage.synthesis / (count + 1), conducted), memory


class Stages:
    """Stages on one lattice. Their images and memories are flat."""

    def __init__(
        self,
        x: Tensor,
        valid: Tensor,
        inverse: Tensor,
        rank: int,
        dilations: Sequence[int],
        backend: str,
    ) -> None:
        self.lattice, self._backend = Lattice(x.shape[2:], rank, dilations), backend
        flatten = self.lattice.flatten
        self.source, self._inside = flatten(x), flatten(valid.to(x.dtype))
        self._inverse = flatten(inverse.expand_as(x))
        self._is_open = {
            d: self._move(self._inside, d, False) * self._inside for d in sorted(set(dilations))
        }

    def _move(self, u: Tensor, dilation: int, back: bool) -> Tensor:
        lattice, rank = self.lattice, self.lattice.rank
        if self._backend != "conv":
            pair = (_scatter, _gather) if back else (_gather, _scatter)
            return _linear(u, *pair, lattice.offsets(dilation))
        taps = torch.eye(lattice.side**rank, dtype=u.dtype, device=u.device)
        taps = taps.reshape(-1, 1, *[lattice.side] * rank)
        padding = lattice.side // 2 * dilation
        tall = u.unflatten(2, (-1, *lattice.padded[1 - rank :]))  # slices lie end to end
        return convolve(tall, taps, back, padding, dilation).flatten(2)

    def take(
        self, own: Weights, dilation: int, u: Tensor, memory: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Run one stage, and return the new image and memory. The first stage gets no memory."""
        if memory is None:
            memory = u.new_zeros(u.shape[0], own.memories, u.shape[2])
        else:
            pooled = self.lattice.pooled()
            memory = _linear(memory * (self._inside / (len(pooled) + 1)), _pool, _pool, pooled)
        is_open = self._is_open[dilation]
        rises = (self._move(u, dilation, False) - u) * is_open
        if across := self.lattice.across:
            is_seen = _gather(self._inside, across) * self._inside
            rises = torch.cat([rises, (_gather(u, across) - u) * is_seen], 1)
        flux, memory = fluxes(own, rises, self._inverse, memory)
        flux = flux * is_open
        inflow = flux.sum(1, keepdim=True) - self._move(flux, dilation, True)
        return u + own.fidelity_weight * (self.source - u) + inflow, memory


def stage_halo(rank: int, dilation: int) -> int:
    """Return one stage's halo: a voxel gets fluxes from its taps, which read their own taps."""
    half = side_of(rank) // 2 * dilation
    return half + max(half, POOL)


class Sweep(NamedTuple):
    """Consecutive stages on one grid."""

    dilations: Sequence[int]
    halved: Sequence[int] = ()
    """The axes along which the incoming memory, from the coarser grid, has half the resolution."""
    hands_on: bool = False
    """Whether to return the last memory too, for stages on a finer grid."""


def diffuse(
    sweep: Sweep,
    backend: str,
    x: Tensor,
    valid: Tensor,
    inverse: Tensor,
    memory: Tensor | None,
    *matrices: Tensor,
) -> list[Tensor]:
    """The change to x, and the last memory if it is wanted.

    x is (N, 1, *spatial) and 0 where not valid, as both memories are. `inverse` is 1 / sigma.
    """
    weights = Weights(*matrices)
    stages = Stages(x, valid, inverse, weights.rank, sweep.dilations, backend)
    u, lattice = stages.source, stages.lattice
    if memory is not None:
        memory = lattice.flatten(interpolate(memory, sweep.halved, x.shape[2:]))
    for index, dilation in enumerate(sweep.dilations):
        u, memory = stages.take(weights.stage(index), dilation, u, memory)
    assert memory is not None
    change = lattice.restore(u - stages.source)
    return [change, keep(valid, lattice.restore(memory))] if sweep.hands_on else [change]
