"""Overlapping slabs between NIfTI files, sized for --max-memory."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import psutil
import torch
from torch import Tensor
from tqdm import tqdm

from torchdiff import io
from torchdiff.cli.denoiser import Settings
from torchdiff.cli.outputs import drafts, kept_positive
from torchdiff.cli.terminal import say
from torchdiff.core.layer import Footprint
from torchdiff.io import neuro, nifti
from torchdiff.io.files import READERS, extension, reading, storage_for
from torchdiff.io.scan import check_counterparts, check_same_grid

_RESERVE = 300 << 20  # for Numba, its compiler and the allocator's slack
_FILES = 24  # bytes a voxel for reading, the mask, the Rician bias and writing


class Slabs:
    """Several NIfTI files on one grid, read side by side. The last may be a mask."""

    def __init__(
        self, paths: Sequence[Path], mask: Path | None, stack: contextlib.ExitStack
    ) -> None:
        self._paths, self._mask, self._stack = paths, mask, stack
        self._readers = [self._open(path) for path in paths]
        self.scan = self._readers[0].scan
        self.count, self.depth = len(self.scan.image), self.scan.image.shape[-1]
        for path, reader in zip(paths, self._readers, strict=True):
            check_counterparts(self.scan, reader.scan, paths[0], path)
        self._volume, self._inside = -1, None

    def _open(self, path: Path) -> Any:
        with reading(path):
            return self._stack.enter_context(contextlib.closing(nifti.SlabReader(path)))

    def reopened(self) -> "Slabs":
        """Another pass over the same files."""
        return Slabs(self._paths, self._mask, self._stack)

    def read(self, volume: int, start: int, stop: int) -> tuple[list[Tensor], Tensor | None]:
        """The images and the mask. Neither the volume nor, within it, `start` may go back."""
        images = []
        for path, reader in zip(self._paths, self._readers, strict=True):
            with reading(path):
                images.append(
                    reader.planes(volume * self.depth + start, volume * self.depth + stop)
                )
                if volume == self.count - 1 and stop == self.depth:
                    reader.finish()
        if self._mask is None:
            return images, None
        if volume != self._volume:
            if self._inside is not None:
                self._inside.close()
            self._volume, self._inside = volume, self._open(self._mask)
        inside: Any = self._inside
        check_same_grid(self.scan, inside.scan, self._paths[0], self._mask)
        with reading(self._mask):
            return images, inside.planes(start, stop).abs() > 0


def look(path: Path) -> io.Scan | None:
    """A file's shape and geometry without its voxels, if its format allows that."""
    if path.is_dir() or READERS.get(extension(path)) is not neuro.read:
        return None
    with reading(path):
        return neuro.describe(path)[1]


def _budget(limit: int) -> int:
    return limit - psutil.Process().memory_info().rss - _RESERVE


def fits(scan: io.Scan, footprint: Footprint, limit: int, files: int = 1) -> bool:
    """Whether the whole scan can be held while one volume is filtered."""
    volume = scan.image[0].numel()
    others = 12 * files * (scan.image.numel() - volume)
    return _budget(limit) >= (footprint.bytes + _FILES * files) * volume + others


def planes_that_fit(scan: io.Scan, footprint: Footprint, limit: int, files: int = 1) -> int | None:
    """The planes of a slab, overlap aside; None if the whole scan fits."""
    if fits(scan, footprint, limit, files):
        return None
    budget, cost, volume = _budget(limit), footprint.bytes + _FILES * files, scan.image[0].numel()
    if footprint.reach is None:
        raise ValueError(
            "this layer's rule or map needs the whole volume, and that does not fit in "
            "--max-memory: raise it, or use a preset or a --method."
        )
    plane = cost * volume // scan.image.shape[-1]
    planes = (budget // plane - 2 * footprint.overlap) // footprint.multiple * footprint.multiple
    if planes < 1:
        least = limit - budget + (2 * footprint.overlap + footprint.multiple) * plane
        raise ValueError(
            f"--max-memory is too small: give at least {math.ceil(least / 1e6) + 20}M."
        )
    return planes


def pass_through(
    slabs: Slabs, output: Path, planes: int, footprint: Footprint, settings: Settings,
    filter_slab: Callable[[int, int, list[Tensor], Tensor | None], Tensor],
    sidecars: Mapping[Path, str],
) -> None:  # fmt: skip
    if extension(output) not in (".nii", ".nii.gz"):
        raise ValueError(
            f"{output}: only NIfTI is written in slabs; end the name in .nii or .nii.gz."
        )
    say("Memory", f"slabs of {planes} slices, with {footprint.overlap} more on each side")
    starts = [(volume, k) for volume in range(slabs.count) for k in range(0, slabs.depth, planes)]
    ahead, least = slabs.reopened(), torch.zeros(())
    with (
        drafts([output], settings.overwrite, sidecars) as draft,
        nifti.slab_writer(
            slabs.scan, draft[output], storage_for(slabs.scan, settings.dtype)
        ) as append,
    ):
        for volume, start in tqdm(starts, unit="slab", disable=None, leave=False):
            if start == 0:
                least = _negative_part(ahead, volume, planes)
            low = max(start - footprint.overlap, 0)
            high = min(start + planes + footprint.overlap, slabs.depth)
            result = filter_slab(volume, low, *slabs.read(volume, low, high))
            append(kept_positive(result, least)[0, 0, ..., start - low :][..., :planes])


def _negative_part(slabs: Slabs, volume: int, planes: int) -> Tensor:
    """One voxel that is negative if any of the volume's is, in any of the files."""
    for start in range(0, slabs.depth, planes):
        images, _ = slabs.read(volume, start, min(start + planes, slabs.depth))
        if any((image < 0).any() for image in images):
            return -torch.ones(1, 1, 1)
    return torch.zeros(1, 1, 1)
