"""The denoising of a scan that does not fit in the memory that it is allowed."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from torchdiff import io
from torchdiff.core.image import keep
from torchdiff.measure.noise.estimates import overall
from torchdiff.measure.noise.profile import NoiseProfile, slab_of
from torchdiff.measure.noise.sampling import Index, Voxels, select
from torchdiff.solvers.passes import SolvesInPasses
from torchdiff.workflows.choice import Choice, fast_preset
from torchdiff.workflows.denoiser import Denoiser, Noise, levels, show_history
from torchdiff.workflows.disk_volume import DiskVolume
from torchdiff.workflows.inputs import introduce
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.noise_map import NoiseMap
from torchdiff.workflows.outputs import sidecar_keys
from torchdiff.workflows.settings import Files, Settings
from torchdiff.workflows.slabs import (
    Extras,
    Part,
    Slabbing,
    Slabs,
    fits,
    not_streamable,
    pass_through,
    planes_that_fit,
)

_PASS_REACH = 3  # planes; the most that a filter which works in passes looks at in a step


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
    return fast_preset("max_memory=", listener)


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
    footprint = denoiser.footprint(channels)
    if isinstance(denoiser.layer, SolvesInPasses):
        footprint = footprint._replace(reach=_PASS_REACH)
    planes = planes_that_fit(scan, footprint, files.max_memory or 0, channels)
    if planes is None:
        return False
    if not scan.image.is_meta:
        raise not_streamable(source)
    if files.report is not None or settings.tune or settings.coupled:
        raise ValueError("report=, tune= and coupled= need the whole scan: raise max_memory=.")
    with contextlib.ExitStack() as stack:
        slabs = Slabs([source], files.mask, stack)
        introduce(scan, source, listener)
        passes: list[Slabs] = []
        noises = [denoiser.noise(_voxels(slabs, volume, passes)) for volume in range(slabs.count)]
        denoiser.settle()
        denoiser.announce(noises)
        sidecar = None
        if files.sidecar:
            sidecar = sidecar_keys(
                source, denoiser.record(levels(noises), noises, files.mask), files
            )
        slabbing = Slabbing(slabs, planes, footprint.overlap)
        slab_filter = _SlabFilter(denoiser, noises, slabbing, output.parent, listener)
        stack.callback(slab_filter.close)
        extras = Extras(sidecar, NoiseMap(scan, noises, shared=False))
        pass_through(slabbing, slab_filter, output, files, listener, extras)
    return True


class _SlabFilter:
    """Filters a slab. A layer that works in passes first solves the slab's volume, on disk."""

    def __init__(
        self,
        denoiser: Denoiser,
        noises: list[Noise],
        slabbing: Slabbing,
        folder: Path,
        listener: Listener,
    ) -> None:
        self._denoiser, self._noises, self._listener = denoiser, noises, listener
        self._slabbing, self._folder = slabbing._replace(slabs=slabbing.slabs.reopened()), folder
        self._solved: dict[int, DiskVolume] = {}

    def __call__(self, part: Part) -> Tensor:
        (x,), mask, noise = part.images, part.mask, self._noises[part.volume]
        denoiser, stop = self._denoiser, part.start + x.shape[-1]
        if isinstance(noise, NoiseProfile):
            noise = slab_of(noise, part.start, stop)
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
