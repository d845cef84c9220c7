"""Cutting batches of patches from a list of scans."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor
from torch.utils.data import Dataset

from torchdiff import io
from torchdiff.core.image import Image, checked_image, keep, working_spacing
from torchdiff.core.interface import Filter
from torchdiff.io.matching import check_counterparts
from torchdiff.layers.scan_noise import as_table, estimate_for
from torchdiff.measure.noise.estimates import measure, overall
from torchdiff.measure.noise.profile import NoiseProfile, voxel_maps
from torchdiff.measure.noise.sampling import voxels_of

_HELD_BYTES = 2 << 30  # of scans kept in memory by each loader
_MOST_CENTRES = 100_000


class Sampling(NamedTuple):
    """How patches are sampled. Fields without a docstring are as in `PatchData`."""

    mask: Tensor | None
    patch_size: int | Sequence[int] | None
    batch_size: int
    standardise: bool
    dimensions: int | None
    noise: str
    layer: Filter | None = None
    """The layer in training. The batches carry its own noise estimate of each whole scan."""
    adjust: Callable[[dict[str, io.Scan]], dict[str, io.Scan]] | None = None
    """Is applied to a case's scans, by role, once they are read."""
    held_out: bool | None = None
    """True samples each scan's validation quarter, False the rest, and None all of it."""
    mirrors: bool = False
    """Whether to flip patches at random, so that a network cannot memorise one scan's noise."""


class _Case(NamedTuple):
    volumes: dict[str, Tensor]
    """``image``, ``weight`` and perhaps ``second``, ``target``, ``mask`` and ``noise_maps``."""
    statistics: dict[str, Tensor]
    """``sigma`` and perhaps ``noise_table``, for each volume."""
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
    return source if isinstance(source, io.Scan) else io.Scan(checked_image(source).values)


def _body(image: Image, sigma: Tensor) -> Tensor:
    """The voxels that are neither padding nor air; all but padding, if that leaves too few."""
    x, tissue, rank = image.values, image.tissue(), image.values.ndim - 2
    floor = keep(tissue, x, torch.inf).flatten(2).amin(2)
    line = (floor + 3 * sigma).reshape(*sigma.shape, *[1] * rank)
    # Air is found in a blurred copy, so the choice hardly depends on a voxel's own noise.
    blurred = ndimage.uniform_filter(keep(image.valid(), x).numpy(), [1, 1, *[5] * rank])
    body = tissue & (torch.from_numpy(blurred) > line)
    return body if body.sum() > 0.02 * tissue.sum() else tissue


def _validation_region(body: Tensor) -> Tensor:
    """A mask of two of eight slabs with equal parts of the body, along the last long axis."""
    axis = max(dim for dim in range(2, body.ndim) if body.shape[dim] >= min(8, max(body.shape[2:])))
    counts = body.sum([dim for dim in range(body.ndim) if dim != axis], keepdim=True)
    slab = (8 * (counts.cumsum(axis) - counts / 2) / counts.sum()).long()
    return (slab == 2) | (slab == 5)


def _prepare(sources: dict[str, Any], sampling: Sampling) -> _Case:
    scans = {role: _as_scan(source) for role, source in sources.items()}
    names = {role: source if is_path(source) else f"the {role}" for role, source in sources.items()}
    for role, scan in scans.items():
        if role != "image":
            check_counterparts(scans["image"], scan, names["image"], names[role])
    scans = scans if sampling.adjust is None else sampling.adjust(scans)
    first = scans["image"]
    image = checked_image(first.image, None, first.mask if sampling.mask is None else sampling.mask)
    x = image.values
    spacing = working_spacing(first.spacing, x.shape[2:], sampling.dimensions)
    sigma = overall(measure(voxels_of(checked_image(x, spacing, image.mask)), sampling.noise))
    weight = _body(image, sigma)
    if not weight.any():
        raise ValueError(f"{names['image']} is blank: leave it out.")
    if sampling.held_out is not None:
        weight = weight & (_validation_region(weight) == sampling.held_out)
    volumes = {
        role: scan.image.reshape(*scan.image.shape[:2], *x.shape[2:])
        for role, scan in scans.items()
    }
    if sampling.standardise:
        deviation, mean = torch.std_mean(x[x.isfinite()])
        volumes |= {r: (v - mean) / deviation for r, v in volumes.items() if r != "target"}
        sigma = sigma / deviation
    volumes["weight"], statistics, layer = weight, {"sigma": sigma}, sampling.layer
    if layer is not None and layer.traits.follows_noise and not layer.traits.takes_series:
        noise = estimate_for(
            layer, volumes["image"], layer.call_defaults.spacing or spacing, image.mask
        )
        statistics["noise_table"] = as_table(noise)
        if isinstance(noise, NoiseProfile) and layer.traits.noise == "local":
            volumes["noise_maps"] = voxel_maps(noise).flatten(1, 2)
    if image.mask is not None:
        volumes["mask"] = image.mask.expand_as(x)
    centres = np.flatnonzero(weight.any(1).numpy())
    return _Case(volumes, statistics, spacing, centres[:: len(centres) // _MOST_CENTRES | 1].copy())


def _default_sides(shape: Sequence[int], spacing: Sequence[float]) -> list[int]:
    if len(shape) == 3 and 1 not in shape and torch.inf not in spacing:
        return [32] * 3
    return [64 if step < torch.inf else 8 for step in spacing]


class Batches(Dataset[dict[str, Any]]):
    """Any number of batches, each of which depends only on its number and the seed."""

    def __init__(
        self, cases: list[dict[str, Any]], sampling: Sampling, seed: tuple[int, bool]
    ) -> None:
        self.cases, self.sampling, self._seed = cases, sampling, seed
        self._held: OrderedDict[int, _Case] = OrderedDict()

    def changed(self, **changes: Any) -> "Batches":
        """The same cases with another sampling."""
        sampling = self.sampling._replace(**changes)
        return Batches(self.cases, sampling, self._seed)

    def usual_sides(self) -> list[int]:
        """The default patch size for the first scan."""
        case = self._case(0)
        return _default_sides(case.volumes["image"].shape[2:], case.spacing)

    def _case(self, index: int) -> _Case:
        if index not in self._held:
            self._held[index] = _prepare(self.cases[index], self.sampling)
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
        wanted = self.sampling.patch_size
        if wanted is None or np.size(wanted) not in (1, len(shape)):
            wanted = _default_sides(shape, case.spacing)
        sides = np.minimum(wanted, shape)
        picks = random.choice(case.centres, self.sampling.batch_size)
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
        if self.sampling.mirrors:
            axes = [axis + 2 for axis in range(len(shape)) if random.random() < 0.5]
            batch = {role: each.flip(axes) for role, each in batch.items()}
        if self.sampling.patch_size is not None:
            batch = _padded(batch, np.where(np.array(shape) > 1, wanted - sides, 0).tolist())
        statistics = {name: values[chosen] for name, values in case.statistics.items()}
        return batch | statistics | {"spacing": case.spacing, "seed": int(random.integers(2**31))}


def _padded(batch: dict[str, Tensor], missing: list[int]) -> dict[str, Tensor]:
    """The batch padded by `missing` voxels on each axis. The padding is masked, with label 0."""
    if not any(missing):
        return batch
    batch = {"mask": torch.ones_like(batch["weight"])} | batch
    room = [n for count in reversed(missing) for n in (0, count)]
    darkest = float(batch["image"].nan_to_num(0, 0, 0).min())
    fillings = {"image": darkest, "second": darkest, "noise_maps": 1.0}
    return {role: F.pad(each, room, value=fillings.get(role, 0)) for role, each in batch.items()}
