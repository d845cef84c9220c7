"""The denoising of a scan that does not fit in the memory that it is allowed."""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor

from torchdiff import io
from torchdiff.core.image import checked_image, keep
from torchdiff.measure.noise.estimates import overall
from torchdiff.measure.noise.sampling import Index, Voxels, select, voxels_of
from torchdiff.messages import ArgumentError, Message
from torchdiff.solvers.acquired import AcquiredGrid, Planes, Shrunk
from torchdiff.solvers.passes import SolvesInPasses
from torchdiff.workflows.choice import Choice, fast_preset
from torchdiff.workflows.denoise.given_noise import Noise, of_planes
from torchdiff.workflows.denoise.noise_map import NoiseMap
from torchdiff.workflows.denoise.setup import Denoiser, levels, on_stored_grid, show_history
from torchdiff.workflows.inputs import say_input
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.outputs import Keys, sidecar_keys
from torchdiff.workflows.review import Review
from torchdiff.workflows.settings import Files, Settings
from torchdiff.workflows.streaming.disk_volume import DiskVolume
from torchdiff.workflows.streaming.slabs import (
    Extras,
    Part,
    SlabPlan,
    Slabs,
    fits,
    not_streamable,
    pass_through,
    planes_that_fit,
    spare_memory,
    within_limit,
)

_PASS_REACH = 3  # planes; the most that a filter which works in passes looks at in a step
_SHRUNK_BYTES, _MAP_BYTES = 24, 12  # for a voxel of the acquired grid, and of each volume's maps


def _voxels(slabs: Slabs, volume: int, passes: list[Slabs]) -> Voxels:
    """One volume for the noise estimate. Each pick goes on with one of the `passes` over the file.

    Files are read forwards only, so the nth pick from every volume shares the nth pass.
    """
    turns = itertools.count()

    def pick(indices: Sequence[Index]) -> Tensor:
        turn, (*within, across) = next(turns), indices
        if turn == len(passes):
            passes.append(slabs.reopened())
        wanted = torch.arange(slabs.depth)[across].flatten()
        needed, order = wanted.unique(return_inverse=True)
        planes = []
        for k in needed.tolist():
            (x,), mask = passes[turn].read(volume, k, k + 1)
            planes.append(select(keep(mask, x, math.nan), [*within, slice(None)]).clone())
        return torch.cat(planes, -1)[..., order]

    return Voxels((1, *slabs.scan.image.shape[1:]), (), pick, in_memory=False)


def affordable(scan: io.Scan, settings: Settings, limit: int, listener: Listener) -> Choice | None:
    """The default gives way to mri-fast, whose slabs need little overlap, if it does not fit."""
    if settings.coupled or settings.tune:
        return None
    if fits(scan, Denoiser(scan, None, settings, listener).footprint(), limit):
        return None
    return fast_preset(Message("{max_memory}"), listener)


@torch.no_grad()
def denoise_if_large(
    scan: io.Scan,
    outputs: dict[Path, Path],
    choice: Choice | None,
    settings: Settings,
    files: Files,
    listener: Listener,
) -> bool:
    """Stream the first input, described by `scan`, if it does not fit; say whether it did."""
    source, output = next(iter(outputs.items()))
    denoiser = Denoiser(scan, choice, dataclasses.replace(settings, coupled=False), listener)
    channels = len(scan.image) if settings.coupled and len(outputs) == 1 else len(outputs)
    footprint = within_limit(scan, denoiser.footprint(channels), files.max_memory or 0)
    if isinstance(denoiser.layer, SolvesInPasses):
        footprint = footprint._replace(reach=_PASS_REACH)
    planes = planes_that_fit(scan, footprint, files.max_memory or 0, channels)
    if planes is None:
        return False
    if not scan.image.is_meta:
        raise not_streamable(source)
    if files.report is not None or settings.tune or settings.coupled:
        raise ArgumentError(
            "{report}, {tune} and {coupled} need the whole scan: raise {max_memory}."
        )
    with contextlib.ExitStack() as stack:
        slabs = Slabs([source], files.mask, stack)
        say_input(scan, source, listener)
        slabs.screen(planes, listener)
        passes: list[Slabs] = []
        plan = SlabPlan(slabs, planes, footprint.overlap)
        slab_filter: Callable[[Part], Tensor]
        if acquired := _as_acquired(denoiser, plan, files.max_memory or 0, listener):
            slab_filter, denoiser, noises = acquired, acquired.denoiser, acquired.noises
            plan = acquired.plan
        else:
            noises = [denoiser.noise(_voxels(slabs, k, passes), k) for k in range(slabs.count)]
            denoiser.settle()
            slab_filter = _SlabFilter(denoiser, noises, plan, output.parent, listener)
            stack.callback(slab_filter.close)
        denoiser.announce(noises)

        def sidecar(score: float) -> Keys:
            return sidecar_keys(source, denoiser.record(levels(noises), files.mask, score), files)

        extras = Extras(sidecar, NoiseMap(scan, noises, shared=False))
        review = Review(scan.image.shape, denoiser.spacing, settings)
        pass_through(plan, slab_filter, review, output, files, listener, extras)
    return True


def _as_acquired(
    denoiser: Denoiser, plan: SlabPlan, limit: int, listener: Listener
) -> "_AcquiredFilter | None":
    """For an enlarged scan, if a volume on its acquired grid fits in memory."""
    slabs = plan.slabs
    grid = denoiser.acquired_grid(_voxels(slabs, 0, []))
    if grid is None:
        return None
    small = denoiser.on_grid(grid, slabs.scan)
    maps = _MAP_BYTES * slabs.count
    needed = math.prod(grid.sizes) * (small.footprint().bytes + _SHRUNK_BYTES + maps)
    if needed <= spare_memory(limit):
        return _AcquiredFilter(small, grid, plan._replace(overlap=1))
    least = math.ceil((limit - spare_memory(limit) + needed) / 1e6) + 20
    text = Message(
        "the scan was enlarged after it was acquired, and is filtered less well as it is stored. "
        "To filter it on the acquired grid, raise {max_memory} to {}M.",
        least,
    )
    listener.warn(text)
    return None


class _AcquiredFilter:
    """Gives a slab the change that its whole volume gets on the acquired grid."""

    def __init__(self, denoiser: Denoiser, grid: AcquiredGrid, plan: SlabPlan) -> None:
        self.denoiser, self.plan, self._grid = denoiser, plan, grid
        denoiser.settle()
        volumes = map(self._shrunk, range(plan.slabs.count))
        self._noises = [
            denoiser.noise(voxels_of(checked_image(v.image, mask=v.mask)), k)
            for k, v in enumerate(volumes)
        ]
        self.noises = [on_stored_grid(noise, grid) for noise in self._noises]
        self._enlargers: dict[int, Callable[[Planes], Tensor]] = {}

    def _shrunk(self, volume: int) -> Shrunk:
        return Shrunk(self._grid, functools.partial(self._planes, volume))

    def _planes(self, volume: int) -> Iterator[Planes]:
        """Padding shows only beside its neighbours, so one more plane is read on each side."""
        step, depth = self.plan.planes, self.plan.slabs.depth
        with contextlib.ExitStack() as stack:
            slabs = self.plan.slabs.reopened(stack)
            for start in range(0, depth, step):
                low = max(start - 1, 0)
                (x,), mask = slabs.read(volume, low, min(start + step + 1, depth))
                own = (
                    each[..., start - low : start - low + step] for each in Planes.of(x, mask)[1:]
                )
                yield Planes(start, *own)

    def __call__(self, part: Part) -> Tensor:
        (x,), noise = part.images, self.noises[part.volume]
        self.denoiser.check(x)
        if part.volume not in self._enlargers:
            self._enlargers.clear()
            small = self._shrunk(part.volume)
            result = self.denoiser.filtered(small.image, small.mask, self._noises[part.volume])
            self._enlargers[part.volume] = small.enlarger(result)
        y = self._enlargers[part.volume](Planes.of(x, part.mask, part.start))
        return self.denoiser.finish(x, y, part.mask, _for_slab(noise, part))


def _for_slab(noise: Noise, part: Part) -> Noise:
    return of_planes(noise, part.start, part.start + part.images[0].shape[-1])


class _SlabFilter:
    """Filters a slab. A layer that works in passes first solves the slab's volume, on disk."""

    def __init__(
        self,
        denoiser: Denoiser,
        noises: list[Noise],
        plan: SlabPlan,
        folder: Path,
        listener: Listener,
    ) -> None:
        self._denoiser, self._noises, self._listener = denoiser, noises, listener
        self._slabbing, self._folder = plan._replace(slabs=plan.slabs.reopened()), folder
        self._solved: dict[int, DiskVolume] = {}

    def __call__(self, part: Part) -> Tensor:
        (x,), mask, noise = part.images, part.mask, _for_slab(self._noises[part.volume], part)
        denoiser, stop = self._denoiser, part.start + x.shape[-1]
        if not isinstance(denoiser.layer, SolvesInPasses):
            return denoiser(x, mask, noise)
        denoiser.check(x)
        if part.volume not in self._solved:
            self._solve(denoiser.layer.cpu(), part.volume)
        y = self._solved[part.volume].current(part.start, stop)
        return denoiser.finish(x, keep(mask, y, x), mask, noise)

    def _solve(self, layer: SolvesInPasses, volume: int) -> None:
        self.close()
        slabs, planes, overlap = self._slabbing
        starts = range(0, slabs.depth, planes)
        reads = (slabs.read(volume, k, min(k + planes, slabs.depth)) for k in starts)
        parts = (keep(mask, x, math.nan) for (x,), mask in reads)
        shape, sigma = slabs.scan.image.shape[2:], overall(self._noises[volume])[0]
        self._solved[volume] = DiskVolume(parts, shape, planes + 2 * overlap, self._folder)
        history = layer.solve_in_passes(self._solved[volume], self._denoiser.spacing, sigma)
        if volume == 0:
            show_history(history, self._listener)

    def close(self) -> None:
        while self._solved:
            self._solved.popitem()[1].close()
