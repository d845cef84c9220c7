"""The backward pass of the learned stencils.

The kernel runs again to give each stage's input. Differences and their transposes are taken here,
and autograd sees only what a voxel does by itself, on runs short enough to stay in the cache.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdiff.core.bank import Lattice, Weights, fluxes
from torchdiff.kernels.bank import Flat, samples
from torchdiff.kernels.stencils import RUN

_ROWS = 170


def pull_back(
    dilations: Sequence[int], values: Sequence[Any], incoming: Sequence[Tensor], wanted: Any
) -> list[Tensor | None]:
    """The adjoint of `bank.diffuse`, for `stand_in`."""
    x, valid, inverse, *matrices = values
    weights, flat = Weights(*[matrix.detach() for matrix in matrices]), Flat(x.shape[2:], dilations)
    by_x, by_inverse = x.new_zeros(x.shape), x.new_zeros(inverse.shape)
    by_weights = Weights(*map(torch.zeros_like, weights))
    for n, (one, inside, level, given) in enumerate(samples(x, valid, inverse, incoming[0])):
        source, level = flat.inputs(one, inside, level)
        states = [[torch.tensor(a) for a in state] for state in flat.states(source, level, weights)]
        source, level = torch.from_numpy(source), torch.from_numpy(level)
        by_u, by_memory = (
            torch.from_numpy(flat.flattened(given, 0, inside)),
            states.pop()[1].zero_(),
        )
        by_source, by_level = -by_u, torch.zeros_like(level)
        for index in reversed(range(len(dilations))):
            (u, memory), stage, sums = states.pop(), weights.stage(index), by_weights.stage(index)
            by_source += stage.pull * by_u
            sums.pull.add_((by_u * (source - u)).nansum())
            by_u, by_memory = _stage(
                flat,
                dilations[index],
                stage,
                (u, memory, level),
                (by_u, by_memory),
                (by_level, *sums[:-1]),
                wanted[2:-1],
            )
        by_x[n, 0] = flat.volume(by_source + by_u)
        by_inverse[n, 0] = flat.volume(by_level) if len(level) > 1 else by_level
    return [by_x, None, by_inverse, *by_weights]


class _Run(NamedTuple):
    """Voxels that follow each other, as a batch of short rows: many small products are faster."""

    start: int
    rows: int

    def of(self, values: Tensor, offset: int = 0) -> Tensor:
        """A view shaped (rows, channels, voxels), of what lies `offset` further on."""
        if values.numel() == 1:
            return values
        part = values.narrow(-1, self.start + offset, self.rows * RUN)
        return part.view(-1, self.rows, RUN).transpose(0, 1)

    def rises(self, values: Tensor, lattice: Lattice, dilation: int) -> Tensor:
        steps = [dilation * stride for stride in lattice.strides]
        around = values.as_strided(
            (self.rows, *[lattice.side] * len(steps), RUN),
            (RUN, *steps, 1),
            self.start - lattice.side // 2 * sum(steps),
        )
        centre = self.of(values).view(self.rows, *[1] * len(steps), RUN)
        return torch.sub(around, centre, out=values.new_empty(around.shape)).flatten(1, -2)


def _stage(
    flat: Flat, dilation: int, stage: Weights, inputs: Sequence[Tensor], incoming: Sequence[Tensor],
    sums: Sequence[Tensor], wanted: Sequence[bool],
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """The gradients by the image and the memory. Those by 1 / sigma and matrices join `sums`."""
    (u, memory, level), (by_new, by_new_memory), lattice = inputs, incoming, flat.lattice
    offsets, pooled = lattice.offsets(dilation), [0, *lattice.pooled()]
    by_u, by_memory = by_new * (1 - stage.pull), torch.zeros_like(memory)
    for start in range(flat.start, flat.stop, _ROWS * RUN):
        run = _Run(start, min(_ROWS, (flat.stop - start) // RUN))
        seen = run.rises(u, lattice, dilation)
        is_open = (seen - seen).add_(1).nan_to_num_(0)
        near = sum([run.of(memory, offset) for offset in pooled[1:]], run.of(memory))
        leaves = [seen.nan_to_num_(0), near, run.of(level), *stage[:-1]]
        needed = [True, True, *wanted]
        leaves = [v.detach().requires_grad_(need) for v, need in zip(leaves, needed, strict=True)]
        with torch.enable_grad():
            results = fluxes(
                Weights._make([*leaves[3:], stage.pull]), leaves[0], leaves[2], leaves[1]
            )
        # A voxel's arc to itself is open where it is valid, and only there is memory kept.
        by_kept = run.of(by_new_memory) * (is_open.narrow(1, len(offsets) // 2, 1) / len(pooled))
        by_flux = run.rises(by_new, lattice, dilation).mul_(is_open).neg_()
        by_seen, by_near, *others = torch.autograd.grad(
            results, list(itertools.compress(leaves, needed)), (by_flux, by_kept)
        )
        run.of(by_u).sub_(by_seen.mul_(is_open).sum(1, keepdim=True))
        for offset, part in zip(offsets, by_seen.split(1, 1), strict=True):
            run.of(by_u, offset).add_(part)
        for offset in pooled:
            run.of(by_memory, offset).add_(by_near)
        totals = itertools.compress((run.of(sums[0]), *sums[1:]), wanted)
        for total, part in zip(totals, others, strict=True):
            total.add_(part)
    return by_u, by_memory
