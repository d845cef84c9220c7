"""--max-memory: volumes filtered in overlapping slabs, between files."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import psutil
import torch
from torch import Tensor
from tqdm import tqdm

from torchdiff import io
from torchdiff.cli import options
from torchdiff.cli.denoiser import Denoiser, Settings
from torchdiff.cli.outputs import drafts, sidecar_text
from torchdiff.cli.terminal import say
from torchdiff.core.layer import Footprint
from torchdiff.core.stencil import cut
from torchdiff.io import neuro, nifti
from torchdiff.io.files import READERS, extension, reading, storage_for
from torchdiff.io.scan import check_same_grid
from torchdiff.measure.noise import block_corners, noise_of_blocks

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
            check_same_grid(self.scan, reader.scan, paths[0], path)
            if len(reader.scan.image) != self.count:
                raise ValueError(
                    f"{paths[0]} and {path} differ in their number of volumes: give two that match."
                )
        self._volume, self._inside = -1, None

    def _open(self, path: Path) -> Any:
        with reading(path):
            return self._stack.enter_context(contextlib.closing(nifti.SlabReader(path)))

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


def planes_that_fit(scan: io.Scan, footprint: Footprint, limit: int, files: int = 1) -> int | None:
    """The planes of a slab, overlap aside; None if the whole scan fits."""
    budget = limit - psutil.Process().memory_info().rss - _RESERVE
    cost, volume = footprint.bytes + _FILES * files, scan.image[0].numel()
    if budget >= cost * volume + 12 * files * (scan.image.numel() - volume):
        return None
    if footprint.reach is None:
        raise ValueError(
            "this filter looks at the whole volume at each step, and that does not fit in "
            "--max-memory: raise it, or use a preset, --method perona-malik or --method implicit."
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
    slabs: Slabs, output: Path, planes: int, footprint: Footprint, dtype: str, overwrite: bool,
    filter_slab: Callable[[int, list[Tensor], Tensor | None], Tensor], sidecars: Mapping[Path, str],
) -> None:  # fmt: skip
    if extension(output) not in (".nii", ".nii.gz"):
        raise ValueError(
            f"{output}: only NIfTI is written in slabs; end the name in .nii or .nii.gz."
        )
    say("Memory", f"slabs of {planes} slices, with {footprint.overlap} more on each side")
    starts = [(volume, k) for volume in range(slabs.count) for k in range(0, slabs.depth, planes)]
    with (
        drafts([output], overwrite, sidecars) as draft,
        nifti.slab_writer(slabs.scan, draft[output], storage_for(slabs.scan, dtype)) as append,
    ):
        for volume, start in tqdm(starts, unit="slab", disable=None, leave=False):
            low, high = (
                max(start - footprint.overlap, 0),
                min(start + planes + footprint.overlap, slabs.depth),
            )
            append(
                filter_slab(volume, *slabs.read(volume, low, high))[0, 0, ..., start - low :][
                    ..., :planes
                ]
            )


def _noise(slabs: Slabs) -> Iterator[Tensor]:
    """Each volume's noise, from the very blocks that `estimate_noise` would sample."""
    shape = slabs.scan.image.shape[2:]
    corners = block_corners(shape)
    for volume in range(slabs.count):
        layers = []
        for k in range(slabs.depth)[corners[0][-1]]:
            (x,), mask = slabs.read(volume, k, min(k + 2, slabs.depth))
            x = x if mask is None else x.where(mask, math.nan)
            layers.append(torch.stack([cut(x, corner) for corner in corners]))
        yield noise_of_blocks(torch.cat(layers, -1).flatten(3))


def denoise_if_large(
    outputs: dict[Path, Path], report: Path | None, choice: tuple[Any, str], settings: Settings
) -> bool:
    """Stream the scan if it does not fit in `settings.max_memory`, and say whether it did."""
    source, output = next(iter(outputs.items()))
    scan, limit = look(source), settings.max_memory or 0
    if scan is None:  # its size is known only by reading it; the reader's own limit guards that
        scan = io.read(source, series=settings.series)
    denoiser = Denoiser(scan, choice, settings._replace(coupled=False))
    footprint = denoiser.layer._footprint()
    channels = len(outputs) * (len(scan.image) if settings.coupled and len(outputs) == 1 else 1)
    planes = planes_that_fit(
        scan, footprint._replace(bytes=footprint.bytes * channels), limit, channels
    )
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
        if settings.sigma is None:
            sigma = torch.cat(list(_noise(Slabs([source], settings.mask, stack))))
        else:
            sigma = torch.full((slabs.count, 1), settings.sigma)
        denoiser.announce(sigma)
        sidecars = (
            {output: sidecar_text(source, denoiser.record(sigma))} if settings.sidecar else {}
        )
        pass_through(
            slabs, output, planes, footprint, settings.dtype, settings.overwrite,
            lambda volume, images, mask: denoiser(images[0], mask, sigma[volume, None]), sidecars,
        )  # fmt: skip
    return True
