"""Open: an array and a file as the same thing, a header with a function that reads planes."""

import dataclasses
import math
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor

from torchdiff.io import neuro, nifti
from torchdiff.io.files import READERS, extension, read, read_real_or_complex, reading
from torchdiff.io.matching import axis_changes, check_same_grid, in_axes_of
from torchdiff.io.scan import Scan, origin_of
from torchdiff.io.voxels import check_voxels
from torchdiff.measure.noise.sampling import Index, Voxels, select

Reader = Callable[[int, int, int], Tensor]
"""Takes a volume's number and a range of its last axis, and returns (1, C, *spatial) planes."""


def outline(scan: Scan, shape: Sequence[int], dtype: torch.dtype | None = None) -> Scan:
    """The header of an image of this shape in the scan's field of view. It takes no memory."""
    empty = torch.tensor(math.nan).to(dtype or scan.image.dtype)
    return scan.with_image(empty.expand(*shape))


_SMALL_VOLUME = 2**18  # voxels; up to this size, one read costs less than those of a few planes


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    header: Scan
    """Its image has the right shape and type, but holds the voxels only if `in_memory`."""
    reader: Reader
    name: object = "the image"
    in_memory: bool = False

    @classmethod
    def of(cls, scan: Scan, name: object = "the image") -> "Source":
        return cls(scan, lambda k, start, stop: scan.image[k : k + 1, ..., start:stop], name, True)

    @property
    def shape(self) -> torch.Size:
        return self.header.image.shape

    @property
    def count(self) -> int:
        return self.shape[0]

    @property
    def depth(self) -> int:
        return self.shape[-1]

    def read(self, volume: int, start: int = 0, stop: int | None = None) -> Tensor:
        """Planes of one volume. Do not change them in place: they may be a view of the user's
        image.
        """
        return self.reader(volume, start, self.depth if stop is None else stop)

    def derived(self, reader: Reader, dtype: torch.dtype | None = None) -> "Source":
        """A source on the same grid, whose voxels `reader` computes when they are read."""
        return Source(outline(self.header, self.shape, dtype), reader, self.name)

    def magnitude(self) -> "Source":
        if not self.header.image.is_complex():
            return self
        return self.derived(lambda *planes: self.read(*planes).abs(), torch.float32)

    def volumes(self, indices: Sequence[int]) -> "Source":
        if list(indices) == list(range(self.count)):
            return self
        header = outline(self.header, (len(indices), *self.shape[1:]))
        return Source(header, lambda k, *planes: self.read(indices[k], *planes), self.name)

    def scan(self) -> Scan:
        """The whole scan, in memory."""
        if self.in_memory:
            return self.header
        volumes = [self.read(index) for index in range(self.count)]
        image = volumes[0] if self.count == 1 else torch.cat(volumes)
        return dataclasses.replace(self.header, image=image)

    def reshaped(self, shape: Sequence[int]) -> "Source":
        """The source with another shape, as with volumes for channels or an extra axis of size
        1."""
        if tuple(shape) == self.shape:
            return self
        scan = self.scan()
        mask = None if scan.mask is None else scan.mask.expand(self.shape).reshape(shape)
        scan = dataclasses.replace(scan, image=scan.image.reshape(shape), mask=mask)
        return Source.of(scan, self.name)

    def pick(self, volume: int, indices: Sequence[Index]) -> Tensor:
        """The voxels where the indexed planes cross. A large volume is read plane by plane."""
        if self.in_memory or self.shape[1:].numel() <= _SMALL_VOLUME:
            return select(self.read(volume), indices)
        *within, across = indices
        needed, order = torch.arange(self.depth)[across].unique(return_inverse=True)
        planes = (
            select(self.read(volume, k, k + 1), [*within, slice(None)]) for k in needed.tolist()
        )
        stacked = torch.cat([plane.clone() for plane in planes], -1)
        return select(stacked, [*[slice(None)] * len(within), order])

    def voxels(self, volume: int) -> Voxels:
        """One volume as the noise estimates take it, without reading all of it at once."""
        shape = (1, *self.shape[1:])
        return Voxels(shape, (), lambda indices: self.pick(volume, indices), self.in_memory)


def look(path: Path) -> Scan | None:
    """The header of a file that can be read plane by plane: NIfTI with volumes of one channel."""
    if path.is_dir() or READERS.get(extension(path)) is not neuro.read:
        return None
    with reading(path):
        scan = neuro.describe(path)[1]
    is_plain = scan.image.ndim == 5 and scan.image.shape[1] == 1
    return scan if is_plain and origin_of(scan).format.startswith("NIfTI") else None


def open_file(
    path: Path, series: str | None = None, *, lazily: bool = False, complex_too: bool = False
) -> Source:
    """Open a file. With `lazily`, a NIfTI file is read only later, once, from front to back."""
    if not lazily or series is not None or (scan := look(path)) is None:
        whole = read_real_or_complex(path, series) if complex_too else read(path, series=series)
        return Source.of(whole, path)
    with reading(path):
        kind = "complex64" if scan.image.is_complex() else "float32"
        check_voxels(scan.image.shape, kind, complex_too=complex_too)
        file = nifti.SlabReader(path)
    count, depth = len(scan.image), scan.image.shape[-1]

    def planes(volume: int, start: int, stop: int) -> Tensor:
        with reading(path):
            found = file.planes(volume * depth + start, volume * depth + stop)
            if (volume + 1, stop) == (count, depth):
                file.finish()
                file.close()
        return found

    weakref.finalize(planes, file.close)
    return Source(outline(scan, scan.image.shape), planes, path)


def on_grid_of(other: Source, first: Source) -> Source:
    """`other` with its axes swapped and flipped to run as the first's. Another grid is refused."""
    changes = axis_changes(other.header.affine, first.header.affine)
    if changes is not None and changes.tolist() != [[0, 1], [1, 1], [2, 1]]:
        other = Source.of(in_axes_of(other.scan(), first.header), other.name)
    check_same_grid(first.header, other.header, first.name, other.name)
    return other.reshaped((*other.shape[:2], *first.shape[2:]))
