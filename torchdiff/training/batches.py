"""Cutting batches of patches from a list of scans."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.utils.data import Dataset

from torchdiff import io
from torchdiff.core.image import Image, admit, keep, working_spacing
from torchdiff.io.scan import check_counterparts
from torchdiff.measure.noise.estimates import measure, overall
from torchdiff.measure.noise.sampling import voxels_of

_HELD_BYTES = 2 << 30  # of scans kept in memory by each loader
_MOST_CENTRES = 100_000


class Sampling(NamedTuple):
    """As for `PatchData`."""

    mask: Tensor | None
    patch_size: int | Sequence[int] | None
    batch_size: int
    standardise: bool
    dimensions: int | None
    noise: str


class _Case(NamedTuple):
    volumes: dict[str, Tensor]
    """``image``, ``weight`` and, where given, ``second``, ``target`` and ``mask``."""
    sigma: Tensor
    spacing: tuple[float, ...]
    centres: np.ndarray
    """Flat indices, over the volumes and space, of voxels that patches may be centred on."""

    @property
    def nbytes(self) -> int:
        return sum(volume.nbytes for volume in self.volumes.values())


def is_path(source: object) -> bool:
    return not isinstance(source, io.Scan | Tensor | list | tuple)


def _as_scan(source: Any) -> io.Scan:
    if is_path(source):
        return io.read(source)
    return source if isinstance(source, io.Scan) else io.Scan(admit(source).values)


def _body(image: Image, sigma: Tensor) -> Tensor:
    """The voxels that are neither padding nor air; all but padding, if that leaves too few."""
    x, tissue, rank = image.values, image.tissue(), image.values.ndim - 2
    floor = keep(tissue, x, torch.inf).flatten(2).amin(2)
    line = (floor + 3 * sigma).reshape(*sigma.shape, *[1] * rank)
    # Air is found in a blurred copy, so the choice hardly depends on a voxel's own noise.
    blurred = ndimage.uniform_filter(keep(image.valid(), x).numpy(), [1, 1, *[5] * rank])
    body = tissue & (torch.from_numpy(blurred) > line)
    return body if body.sum() > 0.02 * tissue.sum() else tissue


def _prepare(sources: dict[str, Any], sampling: Sampling) -> _Case:
    scans = {role: _as_scan(source) for role, source in sources.items()}
    names = {role: source if is_path(source) else f"the {role}" for role, source in sources.items()}
    first = scans["image"]
    for role, scan in scans.items():
        if role != "image":
            check_counterparts(first, scan, names["image"], names[role])
    image = admit(first.image, None, sampling.mask)
    x = image.values
    spacing = working_spacing(first.spacing, x.shape[2:], sampling.dimensions)
    sigma = overall(measure(voxels_of(admit(x, spacing, sampling.mask)), sampling.noise))
    weight = _body(image, sigma)
    if not weight.any():
        raise ValueError(f"{names['image']} is blank: leave it out.")
    volumes = {
        role: scan.image.reshape(*scan.image.shape[:2], *x.shape[2:])
        for role, scan in scans.items()
    }
    if sampling.standardise:
        deviation, mean = torch.std_mean(x[x.isfinite()])
        volumes |= {r: (v - mean) / deviation for r, v in volumes.items() if r != "target"}
        sigma = sigma / deviation
    volumes["weight"] = weight
    if image.mask is not None:
        volumes["mask"] = image.mask.expand_as(x)
    centres = np.flatnonzero(weight.any(1).numpy())
    return _Case(volumes, sigma, spacing, centres[:: len(centres) // _MOST_CENTRES | 1].copy())


def _default_sides(shape: Sequence[int], spacing: Sequence[float]) -> list[int]:
    if len(shape) == 3 and 1 not in shape and torch.inf not in spacing:
        return [32] * 3
    return [64 if step < torch.inf else 4 for step in spacing]


class Batches(Dataset[dict[str, Any]]):
    """Any number of batches, each of which depends only on its number and the seed."""

    def __init__(
        self, cases: list[dict[str, Any]], sampling: Sampling, seed: tuple[int, bool]
    ) -> None:
        self.cases, self._sampling, self._seed = cases, sampling, seed
        self._held: OrderedDict[int, _Case] = OrderedDict()

    def _case(self, index: int) -> _Case:
        if index not in self._held:
            self._held[index] = _prepare(self.cases[index], self._sampling)
        self._held.move_to_end(index)
        while len(self._held) > 1 and sum(c.nbytes for c in self._held.values()) > _HELD_BYTES:
            self._held.popitem(last=False)
        return self._held[index]

    def __getitem__(self, number: int) -> dict[str, Any]:
        turn, place = divmod(number, len(self.cases))
        order = np.random.default_rng([*self._seed, turn]).permutation(len(self.cases))
        case, random = (
            self._case(int(order[place])),
            np.random.default_rng([*self._seed, number, 1]),
        )
        count, _, *shape = case.volumes["image"].shape
        wanted = self._sampling.patch_size
        sides = np.minimum(_default_sides(shape, case.spacing) if wanted is None else wanted, shape)
        picks = random.choice(case.centres, self._sampling.batch_size)
        chosen, *centres = np.unravel_index(picks, (count, *shape))
        corners = np.clip(np.stack(centres, 1) - sides // 2, 0, np.array(shape) - sides)
        boxes: list[Any] = [
            (int(volume), slice(None), *map(slice, corner, corner + sides))
            for volume, corner in zip(chosen, corners, strict=True)
        ]
        batch = {
            role: torch.stack([volume[box] for box in boxes])
            for role, volume in case.volumes.items()
        }
        seed = int(random.integers(2**31))
        return batch | {"sigma": case.sigma[chosen], "spacing": case.spacing, "seed": seed}
