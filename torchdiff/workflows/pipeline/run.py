"""Plan and Run: a job is a list of steps, and each is taken slab by slab."""

import functools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchdiff.core.interface import Footprint
from torchdiff.core.piecewise import Span
from torchdiff.io.scan import Scan
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.pipeline.workspace import Workspace


class Step:
    """One thing that a job does to the voxels, such as filtering or resampling."""

    grid: Scan
    """The header of its output."""
    footprint: Footprint
    """Its halo, in planes of the output, and its working memory for each voxel of the output.

    With a halo of None it gets whole volumes. With 0 it must keep its input's grid, and it then
    runs on the slabs of the step before it, whose result is not stored.
    """
    fixed_bytes = 0
    """The memory that it needs whatever the size of a slab."""

    def __call__(self, source: Source, volume: int, span: Span) -> Tensor:
        """The planes `span.start` to `span.stop` of one output volume.

        The volumes and their slabs come in order. It may read any part of `source`.
        """
        raise NotImplementedError


@torch.no_grad()
def run(source: Source, steps: Sequence[Step], space: Workspace) -> Source:
    """Run the steps and return their result. If any does not fit in memory, none is begun."""
    chains: list[list[Step]] = []
    for step in steps:
        if chains and step.footprint.halo == 0:
            chains[-1].append(step)
        else:
            chains.append([step])
    cuts = [space.cut(first.footprint, first.grid, first.fixed_bytes) for first, *_ in chains]
    for chain, cut in zip(chains, cuts, strict=True):
        if len(cut) > 1:
            halo = cut[-1].start - cut[-1].low
            text = f"slabs of {cut[0].stop} slices, with up to {halo} more on each side"
            space.reporter.say("Memory", text)
        elif space.forced or space.on_disk:
            space.reporter.say("Memory", "slabs of one whole volume")
        source = space.collect(chain[-1].grid, _slabs(source, chain, cut, space))
    return source


def _slabs(
    source: Source, chain: list[Step], cut: list[Span], space: Workspace
) -> Iterator[Tensor]:
    work = [(volume, span) for volume in range(len(chain[0].grid.image)) for span in cut]
    for volume, span in space.reporter.counted("slab" if len(cut) > 1 else "volume", work):
        given = source
        for step in chain:
            planes = step(given, volume, span)
            given = Source(step.grid, functools.partial(_this_slab, planes, span))
            span = Span(span.start, span.start, span.stop, span.stop)
        yield planes
        del planes, given


def _this_slab(planes: Tensor, span: Span, volume: int, start: int, stop: int) -> Tensor:
    return planes[..., start - span.start : stop - span.start]
