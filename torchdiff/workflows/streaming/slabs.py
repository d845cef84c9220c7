"""Overlapping slabs between NIfTI files, sized for a limit on memory."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import psutil
import torch
from torch import Tensor

from torchdiff import io
from torchdiff.core.interface import Footprint
from torchdiff.io import neuro, nifti
from torchdiff.io.files import READERS, extension, reading, storage_for
from torchdiff.io.scan import check_counterparts, check_same_grid, in_axes_of
from torchdiff.messages import ArgumentError
from torchdiff.workflows.denoise.noise_map import NoiseMap
from torchdiff.workflows.inputs import read_mask
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.outputs import Keys, drafts
from torchdiff.workflows.review import Review
from torchdiff.workflows.screening import Screening
from torchdiff.workflows.settings import Files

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
        self._volume = -1
        self._inside: nifti.SlabReader | None = None
        self._turned = _in_other_axes(mask, self.scan, paths[0])
        self.scans = [reader.scan for reader in self._readers]
        self._screenings: list[Screening] = []

    def _open(self, path: Path) -> nifti.SlabReader:
        with reading(path):
            return self._stack.enter_context(contextlib.closing(nifti.SlabReader(path)))

    def reopened(self, stack: contextlib.ExitStack | None = None) -> "Slabs":
        """Another pass over the same files, which `stack` closes if it is given."""
        other = Slabs(self._paths, self._mask, stack or self._stack)
        other._screenings = self._screenings
        return other

    def screen(self, planes: int, listener: Listener, *, volumes_too: bool = True) -> None:
        """From now on, mask what is no measurement. This reads each file once."""
        for path in self._paths:
            own = Slabs([path], None, self._stack)
            volumes = (own.pieces(volume, planes) for volume in range(own.count))
            self._screenings.append(Screening(own.scan, volumes, volumes_too=volumes_too))
            self._screenings[-1].tell(listener)

    def pieces(self, volume: int, planes: int, file: int = 0) -> Iterator[Tensor]:
        """One file's volume, in slabs that do not overlap."""
        for start in range(0, self.depth, planes):
            yield self.read(volume, start, min(start + planes, self.depth))[0][file]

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
        mask = self._given_mask(volume, start, stop)
        for screening, x in zip(self._screenings, images, strict=False):
            if (usable := screening.usable(volume, x)) is not None:
                mask = usable if mask is None else mask & usable
        return images, mask

    def _given_mask(self, volume: int, start: int, stop: int) -> Tensor | None:
        if self._mask is None:
            return None
        if self._turned is not None:
            return self._turned[..., start:stop]
        if self._inside is None or volume != self._volume:
            if self._inside is not None:
                self._inside.close()
            self._volume, self._inside = volume, self._open(self._mask)
        check_same_grid(self.scan, self._inside.scan, self._paths[0], self._mask)
        with reading(self._mask):
            return self._inside.planes(start, stop).abs() > 0


def _in_other_axes(mask: Path | None, scan: io.Scan, source: Path) -> Tensor | None:
    """A mask whose planes do not come in the scan's order is held whole."""
    outline = None if mask is None else look(mask)
    if outline is None or in_axes_of(outline, scan) is outline:
        return None
    return read_mask(mask, [scan], source)


def look(path: Path) -> io.Scan | None:
    """A file's shape and geometry without its voxels, if its format allows that."""
    if path.is_dir() or READERS.get(extension(path)) is not neuro.read:
        return None
    with reading(path):
        return neuro.describe(path)[1]


def spare_memory(limit: int) -> int:
    return limit - psutil.Process().memory_info().rss - _RESERVE


def fits(scan: io.Scan, footprint: Footprint, limit: int, files: int = 1) -> bool:
    """Whether the whole scan can be held while one volume is filtered."""
    volume = scan.image[0].numel()
    others = 12 * files * (scan.image.numel() - volume)
    return spare_memory(limit) >= (footprint.bytes + _FILES * files) * volume + others


def within_limit(scan: io.Scan, footprint: Footprint, limit: int) -> Footprint:
    """With less overlap, if the whole of it would take more than half of a slab."""
    plane = (footprint.bytes + _FILES) * scan.image[0].numel() // scan.image.shape[-1]
    if footprint.reach is None or footprint.near_reach is None:
        return footprint
    affordable = max(spare_memory(limit) // plane // 4, footprint.near_reach)
    return footprint._replace(reach=min(footprint.reach, affordable))


def planes_that_fit(scan: io.Scan, footprint: Footprint, limit: int, files: int = 1) -> int | None:
    """The planes of a slab, overlap aside; None if the whole scan fits."""
    if fits(scan, footprint, limit, files):
        return None
    budget, cost, volume = (
        spare_memory(limit),
        footprint.bytes + _FILES * files,
        scan.image[0].numel(),
    )
    if footprint.reach is None:
        raise ArgumentError(
            "this layer's rule or map needs the whole volume, and that does not fit in "
            "{max_memory}: raise it, or use a preset or a method."
        )
    plane = cost * volume // scan.image.shape[-1]
    planes = budget // plane - 2 * footprint.overlap
    planes -= planes % footprint.multiple
    if planes < 1:
        least = limit - budget + (2 * footprint.overlap + footprint.multiple) * plane
        raise ArgumentError(
            "{max_memory} is too small: give at least {}M.", math.ceil(least / 1000000.0) + 20
        )
    return planes


def not_streamable(path: Path) -> ValueError:
    return ArgumentError(
        "{} does not fit in {max_memory}, and only NIfTI is read in slabs: convert it.", path
    )


class Part(NamedTuple):
    """A slab with its overlap."""

    volume: int
    start: int
    images: list[Tensor]
    mask: Tensor | None


class SlabPlan(NamedTuple):
    """The files, and how they are cut."""

    slabs: Slabs
    planes: int
    overlap: int


class Extras(NamedTuple):
    """What is written beside a streamed scan, if `Files` asks for it."""

    sidecar: Callable[[float], Keys] | None = None
    """From the verdict's score."""
    noise_map: NoiseMap | None = None


def check_slab_outputs(output: Path, files: Files) -> None:
    for path in filter(None, (output, files.noise_map)):
        if extension(path) not in (".nii", ".nii.gz"):
            raise ValueError(
                f"{path}: only NIfTI is written in slabs; end the name in .nii or .nii.gz."
            )


@contextlib.contextmanager
def slab_output(
    scan: io.Scan,
    output: Path,
    files: Files,
    listener: Listener,
    extras: Extras,
    review: Review | None = None,
) -> Iterator[Callable[[Tensor], None]]:
    """Gives a function that takes the result's voxels in the file's order."""
    keys: Keys = {}
    sidecars = {output: keys} if files.sidecar and extras.sidecar is not None else {}
    targets = {output: scan} | ({} if files.noise_map is None else {files.noise_map: None})
    with drafts(targets, files.overwrite, sidecars, listener) as draft:
        with nifti.slab_writer(scan, draft[output], storage_for(scan, files.dtype)) as append:
            yield append
        score = 0.0 if review is None else review.conclude(listener)
        if sidecars and extras.sidecar is not None:
            keys |= extras.sidecar(score)
        if files.noise_map is not None and extras.noise_map is not None:
            extras.noise_map.write_in_slabs(draft[files.noise_map])


def pass_through(
    plan: SlabPlan,
    filtered: Callable[[Part], Tensor],
    review: Review,
    output: Path,
    files: Files,
    listener: Listener,
    extras: Extras,
) -> None:
    """Write the filtered slabs one after another."""
    check_slab_outputs(output, files)
    slabs, planes, overlap = plan
    listener.say("Memory", f"slabs of {planes} slices, with {overlap} more on each side")
    starts = [(volume, k) for volume in range(slabs.count) for k in range(0, slabs.depth, planes)]
    ahead, signed = slabs.reopened(), False
    with slab_output(slabs.scan, output, files, listener, extras, review) as append:
        for volume, start in listener.counted("slab", starts):
            if start == 0:
                signed = _has_negative_values(ahead, volume, planes)
            low, high = max(start - overlap, 0), min(start + planes + overlap, slabs.depth)
            part = Part(volume, low, *slabs.read(volume, low, high))
            own = (..., slice(start - low, start - low + planes))
            x, y = torch.stack([image[own] for image in part.images]).mean(0), filtered(part)[own]
            y = y if signed else y.maximum(y.new_zeros(()))  # as `kept_positive` does
            mask = None if part.mask is None else part.mask[own]
            append(review.finished(volume, x, y, mask, start)[0, 0])


def _has_negative_values(slabs: Slabs, volume: int, planes: int) -> bool:
    for start in range(0, slabs.depth, planes):
        images, _ = slabs.read(volume, start, min(start + planes, slabs.depth))
        if any((image < 0).any() for image in images):
            return True
    return False
