"""The noise map as a file."""

import dataclasses
import itertools
from pathlib import Path

import torch

from torchdiff.io.nifti import slab_writer
from torchdiff.io.scan import Scan, Storage
from torchdiff.measure.noise.estimates import as_level
from torchdiff.workflows.denoise.given_noise import Noise, of_planes
from torchdiff.workflows.denoise.setup import levels

_PLANES = 16  # at a time


class NoiseMap:
    """A volume for each of the scan's, or just one where a series has one map for all."""

    def __init__(self, scan: Scan, noises: list[Noise], *, shared: bool) -> None:
        """`scan` is what was filtered, and need not hold voxels."""
        figures = levels(noises)
        self._noises = noises[:1] if shared and (figures == figures[0]).all() else noises
        self._like = torch.empty((), dtype=torch.float32).expand(
            1, figures.shape[1], *scan.image.shape[2:]
        )
        self._scan = scan

    def scan(self) -> Scan:
        maps = [as_level(noise, self._like).expand_as(self._like) for noise in self._noises]
        return self._scan.with_image(torch.cat(maps))

    def write_in_slabs(self, draft: Path) -> None:
        """As NIfTI, for a scan with one channel."""
        shape = (len(self._noises), *self._like.shape[1:])
        outline = dataclasses.replace(self._scan, image=torch.empty(shape, device="meta"))
        with slab_writer(outline, draft, Storage()) as append:
            for noise, start in itertools.product(self._noises, range(0, shape[-1], _PLANES)):
                like = self._like[..., start : start + _PLANES]
                noise = of_planes(noise, start, start + like.shape[-1])
                append(as_level(noise, like).expand_as(like)[0, 0])
