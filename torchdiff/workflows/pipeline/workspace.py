"""A job's memory and disk: where its images are kept, and into which slabs they are cut."""

import dataclasses
import functools
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import psutil
import torch
from torch import Tensor

from torchdiff.core.interface import Footprint
from torchdiff.core.limits import available_memory, is_confined
from torchdiff.core.piecewise import Span, spans
from torchdiff.io.files import extension
from torchdiff.io.scan import Scan
from torchdiff.io.scratch import Scratch
from torchdiff.messages import ArgumentError, Message
from torchdiff.workflows.pipeline.source import Source, look, open_file, outline
from torchdiff.workflows.reporter import Reporter
from torchdiff.workflows.settings import Files

MOST_BYTES = 200
"""The working memory of the most demanding filter, for each voxel of a volume."""

_RESERVE, _SLACK = 300 << 20, 50 << 20  # for Numba's compiler, and for the allocator
_SLAB_BYTES = 24  # for each voxel of a slab: reading, masking, correcting and writing
_REPORT_BYTES = 60  # for each voxel of a volume
_MOST_FILE_VOXELS = 2**22  # in a plain pass over a file


def _resident() -> int:
    return psutil.Process().memory_info().rss


_resident_at_first = functools.cache(_resident)


def _overhead() -> int:
    """The process's own memory. The kernels that a cohort's first scan loads count only once."""
    return max(_resident_at_first() + _RESERVE, _resident() + _SLACK)


def _forced_slabs() -> int | None:
    text = os.environ.get("TORCHDIFF_SLABS", "")
    if text and not (text.isdecimal() and int(text)):
        raise ValueError(
            f"TORCHDIFF_SLABS={text} is no number of slabs: give 1 or more, or unset it."
        )
    return int(text) if text else None


class Workspace:
    def __init__(self, reporter: Reporter, limit: int | None = None) -> None:
        """`limit` is the memory limit of the whole process, in bytes."""
        self.reporter, self.forced, self._limit = reporter, _forced_slabs(), limit
        self.room: float = math.inf if limit is None else limit - _overhead()
        """The bytes that are left for a step's work. It is measured once, so plans cannot drift."""
        self.folder: Path | None = None
        """The folder for scratch files; by default the system's temporary folder."""
        self.on_disk = False
        self._needs_memory: str | None = "an array"
        self._extra_bytes = 0

    @classmethod
    def for_files(
        cls, first: Path, outputs: Iterable[Path], files: Files, reporter: Reporter
    ) -> "Workspace":
        space = cls(reporter, files.max_memory or _limit_of_cgroup(first, reporter))
        paths = [*outputs, *filter(None, [files.noise_map])]
        space.folder, space._needs_memory = paths[0].parent, None
        if any(extension(path) not in (".nii", ".nii.gz") for path in paths):
            space.keep_in_memory("an output that is not NIfTI")
        if files.report is not None:
            space.keep_in_memory(Message("{report}"))
            space._extra_bytes = _REPORT_BYTES
        return space

    def keep_in_memory(self, cause: str) -> None:
        self._needs_memory = cause

    def open(self, path: Path, series: str | None = None, *, complex_too: bool = False) -> Source:
        """Open a file, of which only the header may be read before it is passed to `load`."""
        lazily = self._limit is not None or self.forced is not None
        return open_file(path, series, lazily=lazily, complex_too=complex_too)

    def load(
        self, sources: Sequence[Source], results: Sequence[Scan], working: int
    ) -> list[Source]:
        """Settle whether the job's images live in memory or on disk, and put the sources there.

        They stay in memory if that leaves `working` bytes, with which no step needs slabs.
        """
        sizes = [source.header.image.nbytes for source in sources]
        total = sum(sizes) + 2 * sum(result.image.nbytes for result in results)
        total += self._extra_bytes * max(result.image[0].numel() for result in results)
        if any(result.image.ndim != 5 or result.image.shape[1] > 1 for result in results):
            self.keep_in_memory("an image with channels, or with fewer than three axes,")
        is_tight = self.forced is not None or total + working > self.room
        self.on_disk = is_tight and self._needs_memory is None
        if self.on_disk:
            total = sum(size for size, each in zip(sizes, sources, strict=True) if each.in_memory)
        self.room -= total
        if self.room < 0 and not self.on_disk:  # the voxels must not be read
            self.require(working)
        return [self.store(source) for source in sources]

    def least_limit(self, needed: float) -> int:
        """The memory limit, in megabytes, that would leave `needed` bytes of room."""
        return math.ceil(((self._limit or 0) - self.room + needed) / 1e6) + 20

    def require(self, needed: float, cause: str = "") -> None:
        if needed > self.room:
            if not cause and self._needs_memory is not None:
                cause = Message(", since {} needs the whole scan in memory", self._needs_memory)
            least = self.least_limit(needed)
            raise ArgumentError("{max_memory} is too small{}: give at least {}M.", cause, least)

    def least_room(self, footprint: Footprint, grid: Scan, planes: int = 1) -> int:
        """The bytes for a slab of `planes` planes, with the smallest halo allowed."""
        depth = grid.image.shape[-1]
        if footprint.halo is not None:
            near = footprint._replace(halo=min(footprint.halo, footprint.near_halo or depth))
            depth = min(depth, 2 * near.overlap + max(planes, footprint.multiple))
        return depth * _plane_bytes(footprint, grid)

    def cut(self, footprint: Footprint, grid: Scan, fixed: int = 0) -> list[Span]:
        """The slabs of a volume on this grid, for a step that also needs `fixed` bytes."""
        depth, multiple = grid.image.shape[-1], footprint.multiple
        cause = ", since this filter needs whole volumes" if footprint.halo is None else ""
        self.require(fixed + self.least_room(footprint, grid), cause)
        if footprint.halo is None:
            return spans(depth, depth)
        most = int(min((self.room - fixed) / _plane_bytes(footprint, grid), 2**40))
        planes = math.ceil(depth / (self.forced or 1) / multiple) * multiple
        if most < min(depth, planes + 2 * footprint.overlap):
            if footprint.near_halo is not None:  # the halos take at most half of a slab
                halo = max(most // 4 // multiple * multiple - multiple, footprint.near_halo)
                footprint = footprint._replace(halo=min(footprint.halo, halo))
            planes = min(planes, (most - 2 * footprint.overlap) // multiple * multiple)
        return spans(depth, planes, footprint.overlap if footprint.halo else 0)

    def plain_cut(self, source: Source, halo: int = 0) -> list[Span]:
        """The slabs for a pass that needs little memory. Unlike `cut`, it never raises."""
        plane = source.header.image[0].numel() // source.depth
        most = min(self.room / 2 / _SLAB_BYTES, _MOST_FILE_VOXELS if self.on_disk else 2**60)
        planes = min(int(most / plane), math.ceil(source.depth / (self.forced or 1)))
        return spans(source.depth, max(planes, 1), halo)

    def slabs(self, source: Source, volume: int) -> Iterator[Tensor]:
        return (source.read(volume, at.start, at.stop) for at in self.plain_cut(source))

    def store(self, source: Source) -> Source:
        """Read a source once, in order, so that it can then be read in any order at no cost."""
        if source.in_memory:
            return source
        parts = (x for volume in range(source.count) for x in self.slabs(source, volume))
        return dataclasses.replace(self.collect(source.header, parts), name=source.name)

    def collect(self, header: Scan, parts: Iterable[Tensor]) -> Source:
        """A source from its consecutive slabs, volume after volume."""
        shape, dtype = header.image.shape, header.image.dtype
        if self.on_disk:
            return _on_disk(outline(header, shape), parts, Scratch(self.folder))
        image, done = None, 0
        for part in parts:
            if part.shape == shape:
                image = part
                continue
            image = torch.empty(shape, dtype=dtype) if image is None else image
            volume, start = divmod(done, shape[-1])
            image[volume, ..., start : start + part.shape[-1]] = part[0]
            done += part.shape[-1]
        assert image is not None
        return Source.of(dataclasses.replace(header, image=image))


def _plane_bytes(footprint: Footprint, grid: Scan) -> int:
    return (footprint.bytes + _SLAB_BYTES) * (grid.image[0].numel() // grid.image.shape[-1])


def _on_disk(header: Scan, parts: Iterable[Tensor], file: Scratch) -> Source:
    *plane, depth = header.image.shape[1:]
    done = 0
    for part in parts:
        file.write(part[0].movedim(-1, 0), done)
        done += part.numel()
        del part  # or it would be held while the next is made

    def read(volume: int, start: int, stop: int) -> Tensor:
        planes = torch.empty((stop - start, *plane), dtype=header.image.dtype)
        file.read(planes, (volume * depth + start) * math.prod(plane))
        return planes.movedim(0, -1).contiguous()[None]

    return Source(header, read)


def _limit_of_cgroup(first: Path, reporter: Reporter) -> int | None:
    """The cgroup's memory limit, if this scan may exceed it; the job would otherwise be killed."""
    header = look(first) if is_confined() else None
    if header is None or MOST_BYTES * header.image.numel() < (left := available_memory()):
        return None
    limit = left + _resident()
    text = Message("the job's limit serves as {max_memory}: {:.1f} GB", limit / 1e9)
    reporter.say("Memory", reporter.phrase(text))
    return limit
