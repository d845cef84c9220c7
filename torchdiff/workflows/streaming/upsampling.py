"""Upsampling a scan whose result does not fit in memory, in slabs along its last axis."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchdiff import io
from torchdiff.core.image import keep
from torchdiff.io.scan import regrid
from torchdiff.messages import ArgumentError
from torchdiff.schemes.thin_slices import Window
from torchdiff.workflows.inputs import pick_device, say_input
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.outputs import Keys
from torchdiff.workflows.settings import Files, Upsampling
from torchdiff.workflows.streaming.slabs import (
    Extras,
    Slabs,
    check_slab_outputs,
    slab_output,
    spare_memory,
)
from torchdiff.workflows.text import joined
from torchdiff.workflows.upsample.setup import check_no_labels

_BYTES = 24  # for each voxel of the result
_NETWORK_BYTES, _DENOISING_BYTES = 700, 150  # for each voxel of one slice, and of the input
_OVERLAP = 12  # slices; what lies further off moves the result by a millionth of the range


def _sizes(scan: io.Scan, layer: Any) -> list[int]:
    return [int(n * f + 0.5) for n, f in zip(scan.image.shape[2:], layer.factor, strict=True)]


def _spare(scan: io.Scan, layer: Any, limit: int) -> int:
    return spare_memory(limit) - _NETWORK_BYTES * math.prod(sorted(_sizes(scan, layer))[-2:])


def fits(scan: io.Scan, layer: Any, asked: Upsampling, limit: int) -> bool:
    voxels = math.prod([*scan.image.shape[:2], *_sizes(scan, layer)])
    needed = max(_BYTES * voxels, _DENOISING_BYTES * scan.image.numel() * asked.denoise)
    return needed <= _spare(scan, layer, limit)


def check_start(source: Path, listener: Listener) -> None:
    """Say what the scan is, and refuse a label map."""
    with contextlib.ExitStack() as stack:
        slabs = Slabs([source], None, stack)
        say_input(slabs.scan, source, listener)
        (middle,), _ = slabs.read(0, slabs.depth // 2, min(slabs.depth // 2 + 2, slabs.depth))
        check_no_labels(slabs.scan.with_image(middle), source)


class Job:
    def __init__(self, layer: Any, asked: Upsampling, files: Files, listener: Listener) -> None:
        self._device = pick_device(asked.device)
        self._layer, self._files, self._listener = layer.to(self._device), files, listener

    @torch.no_grad()
    def stream(
        self, source: Path, scan: io.Scan, output: Path, keys: Callable[[float], Keys]
    ) -> None:
        """The voxels come from `source`, and all else from `scan`."""
        check_slab_outputs(output, self._files)
        sizes, listener = _sizes(scan, self._layer), self._listener
        fine = dataclasses.replace(
            scan,
            image=torch.empty(len(scan.image), 1, *sizes, device="meta"),
            affine=scan.affine @ regrid(scan.image.shape[2:], tuple(sizes)),
        )
        planes = self._planes(scan, sizes)
        listener.say("Filter", self._layer)
        listener.say("Output", f"{joined(sizes)} at {joined(fine.spacing)} mm")
        listener.say("Memory", f"slabs of {planes} slices, with {_OVERLAP} more on each side")
        with contextlib.ExitStack() as stack:
            slabs = Slabs([source], None, stack)
            slabs.screen(planes, listener, volumes_too=False)
            ahead, starts = slabs.reopened(), range(0, slabs.depth, planes)
            with slab_output(fine, output, self._files, listener, Extras(keys)) as append:
                for volume in range(slabs.count):
                    limits = self._limits(ahead, volume, planes)
                    for start in listener.counted("slab", starts):
                        append(
                            self._slab(slabs, volume, range(start, start + planes), sizes, limits)
                        )

    def _planes(self, scan: io.Scan, sizes: list[int]) -> int:
        """An even number, so that the network's coarser grid lies as it does in the whole."""
        limit = self._files.max_memory or 0
        plane, spare = (
            _BYTES * math.prod(sizes) // scan.image.shape[-1],
            _spare(scan, self._layer, limit),
        )
        if (planes := (spare // plane - 2 * _OVERLAP) // 2 * 2) < 2:
            least = math.ceil((limit - spare + (2 * _OVERLAP + 2) * plane) / 1e6) + 20
            raise ArgumentError("{max_memory} is too small: give at least {}M.", least)
        return planes

    def _limits(self, slabs: Slabs, volume: int, planes: int) -> tuple[Tensor, Tensor]:
        least, most = torch.tensor(1e30), torch.tensor(-1e30)
        for start in range(0, slabs.depth, planes):
            (x,), mask = slabs.read(volume, start, min(start + planes, slabs.depth))
            valid = x.isfinite() if mask is None else x.isfinite() & mask
            least, most = (
                least.minimum(keep(valid, x, 1e30).min()),
                most.maximum(keep(valid, x, -1e30).max()),
            )
        return least.to(self._device), most.to(self._device)

    def _slab(
        self, slabs: Slabs, volume: int, own: range, sizes: list[int], limits: tuple[Tensor, Tensor]
    ) -> Tensor:
        *others, whole = self._layer.slicings(slabs.scan.image.shape[2:], sizes)
        low, high = max(own.start - _OVERLAP, 0), min(own.stop + _OVERLAP, whole.thick)

        def thin(thick: int) -> int:
            """The first thin slice that begins in that thick one."""
            return min(-(-thick * whole.thin // whole.thick), whole.thin)

        first, last = thin(low), high * whole.thin // whole.thick
        part = whole._replace(
            thick=high - low, thin=last - first, thin_start=first * whole.thick / whole.thin - low
        )
        (x,), mask = slabs.read(volume, low, high)
        mask = None if mask is None else mask.to(self._device)
        result = self._layer(x.to(self._device), mask=mask, window=Window([*others, part], limits))
        return result[0, 0, ..., thin(own.start) - first : thin(own.stop) - first].cpu()
