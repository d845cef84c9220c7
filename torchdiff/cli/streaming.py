"""The denoising of a scan that does not fit in --max-memory."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchdiff import io
from torchdiff.cli import options
from torchdiff.cli.denoiser import Denoiser, Settings, default_choice, levels, show_history
from torchdiff.cli.outputs import sidecar_text
from torchdiff.cli.slabs import Slabs, fits, pass_through, planes_that_fit
from torchdiff.core.disk import DiskVolume
from torchdiff.core.image import keep
from torchdiff.measure.profile import NoiseProfile, slab_of
from torchdiff.measure.sampling import Index, Voxels, select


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


def affordable(scan: io.Scan, choice: tuple[Any, str], settings: Settings) -> tuple[Any, str]:
    """The default gives way to mri-fast, whose slabs need little overlap, if it does not fit."""
    if choice[0] is not None or settings.coupled or settings.tune:
        return choice
    best = Denoiser(scan, choice, settings).footprint()
    return (
        choice
        if fits(scan, best, settings.max_memory or 0)
        else default_choice(scan, settings, slabs=True)
    )


def denoise_if_large(
    scan: io.Scan,
    outputs: dict[Path, Path],
    report: Path | None,
    choice: tuple[Any, str],
    settings: Settings,
) -> bool:
    """Stream the first input, described by `scan`, if it does not fit; say whether it did."""
    source, output = next(iter(outputs.items()))
    denoiser = Denoiser(scan, choice, settings._replace(coupled=False))
    channels = len(outputs) * (len(scan.image) if settings.coupled and len(outputs) == 1 else 1)
    footprint, limit = denoiser.footprint(channels), settings.max_memory or 0
    on_disk = hasattr(denoiser.layer, "_solve_on_disk")
    footprint = footprint._replace(reach=3) if on_disk else footprint
    planes = planes_that_fit(scan, footprint, limit, channels)
    if planes is None:
        return False
    if not scan.image.is_meta:
        raise ValueError(
            f"{source} does not fit in --max-memory, and only NIfTI is read in slabs: convert it."
        )
    if report is not None or settings.tune or settings.coupled:
        raise ValueError("--report, --tune and --coupled need the whole scan: raise --max-memory.")
    with contextlib.ExitStack() as stack:
        slabs = Slabs([source], settings.mask, stack)
        options.introduce(scan, source)
        passes: list[Slabs] = []
        shape = (1, *scan.image.shape[1:])
        noises = [denoiser.noise(_voxels(slabs, v, passes)) for v in range(slabs.count)]
        sigma = levels(noises)
        denoiser.announce(noises)
        sidecars = (
            {output: sidecar_text(source, denoiser.record(sigma, noises))}
            if settings.sidecar
            else {}
        )

        originals, solved = slabs.reopened(), dict[int, DiskVolume]()

        def solve(volume: int) -> DiskVolume:
            """For filters that need a pass over the whole volume between their steps."""
            if volume not in solved:
                while solved:
                    solved.popitem()[1].close()
                starts = range(0, slabs.depth, planes)
                reads = (originals.read(volume, k, min(k + planes, slabs.depth)) for k in starts)
                parts = (keep(mask, x, math.nan) for (x,), mask in reads)
                found = DiskVolume(parts, shape[2:], planes + 2 * footprint.overlap, output.parent)
                solved[volume] = stack.enter_context(contextlib.closing(found))
                history = denoiser.layer.cpu()._solve_on_disk(
                    found, denoiser.spacing, sigma[volume]
                )
                if volume == 0:
                    show_history(history)
            return solved[volume]

        def filter_slab(
            volume: int, start: int, images: list[Tensor], mask: Tensor | None
        ) -> Tensor:
            x, stop = images[0], start + images[0].shape[-1]
            level = noises[volume]
            if isinstance(level, NoiseProfile):
                level = slab_of(level, start, stop)
            if not on_disk:
                return denoiser(x, mask, level)
            denoiser.check(x)
            return denoiser.finish(
                x, keep(mask, solve(volume).current(start, stop), x), mask, level
            )

        pass_through(slabs, output, planes, footprint, settings, filter_slab, sidecars)
    return True
