"""Batches of patches from scans on disk or in memory."""

import re
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import LightningDataModule
from scipy import ndimage
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchdiff import io
from torchdiff.core.atomic import PathLike
from torchdiff.core.checks import check_choice, check_count, check_range
from torchdiff.core.image import admit, keep, working_spacing
from torchdiff.io.folders import find_scans
from torchdiff.io.scan import check_counterparts
from torchdiff.measure.noise import measure, overall
from torchdiff.measure.sampling import voxels_of

Source = PathLike | io.Scan | Tensor
Sources = Source | Sequence[Source]

_HELD_BYTES = 2 << 30  # of scans kept in memory by each loader


class _Case(NamedTuple):
    volumes: dict[str, Tensor]
    """``image``, ``weight`` and, where given, ``second``, ``target`` and ``mask``."""
    sigma: Tensor
    spacing: tuple[float, ...]
    centres: np.ndarray
    """Flat indices, over the volumes and space, of voxels that patches may be centred on."""


class PatchData(LightningDataModule):
    """Random patches around tissue, with whole subjects held out for validation.

    A batch comes from one scan, so it has one ``spacing``. It also has ``image``, the whole
    scan's noise ``sigma``, a ``weight`` that is 0 on air and padding, a ``seed``, and ``target``
    and ``second`` if those are given. Batches depend only on `seed` and the number of the step,
    so a resumed run sees the same ones.

    Args:
        images: A folder, or files, scans or (N, C, *spatial) tensors.
        targets: Clean images or label maps: a folder with the same file names, or a list in the
            same order.
        second: Each image's other half, given like `targets`.
        mask: One boolean tensor that all images share, true where to work.
        patch_size: One side or one per axis; a smaller scan is taken whole. By default 32 for
            volumes and 64 for slices, with 4 slices where they are filtered one by one.
        batch_size: Patches in a batch.
        batches: Batches in an epoch, shared among all processes.
        validation: The share of subjects to hold out; at least one if there are two or more. A
            subject is a name's BIDS ``sub-`` label, or else a single image.
        standardise: Give each image a mean of 0 and a deviation of 1, as networks expect.
        dimensions: 2 filters within slices and 3 across them too. By default slices three pixels
            thick or more are filtered one by one.
        noise: ``"white"`` or ``"correlated"``: how ``sigma`` is estimated.
        workers: Loader processes.
        seed: Chooses the split and the patches.
    """

    def __init__(
        self,
        images: Sources,
        *,
        targets: Sources | None = None,
        second: Sources | None = None,
        mask: Tensor | None = None,
        patch_size: int | Sequence[int] | None = None,
        batch_size: int = 4,
        batches: int = 20,
        validation: float = 0.2,
        standardise: bool = False,
        dimensions: int | None = None,
        noise: str = "white",
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_count("batch_size", batch_size, least=1)
        check_choice("noise", noise, ("white", "correlated"))
        check_count("batches", batches, least=1)
        check_range("validation", validation, zero=True, most=0.9)
        for side in patch_size if isinstance(patch_size, Sequence) else [patch_size or 1]:
            check_count("patch_size", side, least=1)
        cases: list[dict[str, Any]] = [{"image": image} for image in _listed(images)]
        for role, given in (("target", targets), ("second", second)):
            if given is not None:
                for case, partner in zip(cases, _partners(cases, given), strict=True):
                    case[role] = partner
        subjects = [_subject(case["image"], index) for index, case in enumerate(cases)]
        names = sorted(set(subjects))
        count = min(max(round(validation * len(names)), validation > 0), len(names) - 1)
        self.validation_subjects = sorted(
            np.random.default_rng(seed).permutation(names)[:count].tolist()
        )
        held = [subject in self.validation_subjects for subject in subjects]
        self._training, self._validation = (
            _Batches(
                [case for case, out in zip(cases, held, strict=True) if out == wanted],
                mask, patch_size, batch_size, standardise, dimensions, noise, (seed, wanted),
            )
            for wanted in (False, True)
        )  # fmt: skip
        self._batches, self._workers = batches, workers

    def _loader(self, batches: "_Batches", count: int, fresh: bool) -> DataLoader[Any]:
        numbers = _Numbers(count, self.trainer, fresh)
        return DataLoader(
            batches, batch_size=None, sampler=numbers,
            num_workers=self._workers, persistent_workers=self._workers > 0,
        )  # fmt: skip

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(self._training, self._batches, True)

    def val_dataloader(self) -> DataLoader[Any] | list[DataLoader[Any]]:
        count = max(len(self._validation.cases), 4)
        return self._loader(self._validation, count, False) if self._validation.cases else []


def _is_path(source: object) -> bool:
    return not isinstance(source, io.Scan | Tensor | list | tuple)


def _listed(sources: Any) -> list[Any]:
    items = sources if isinstance(sources, list | tuple) else [sources]
    found = [s for item in items for s in (find_scans(Path(item)) if _is_path(item) else [item])]
    if not found:
        raise ValueError("there is nothing to learn from: give at least one scan.")
    return found


def _partners(cases: list[dict[str, Any]], given: Any) -> list[Any]:
    found, images = _listed(given), [case["image"] for case in cases]
    if _is_path(given) and found != [Path(given)] and all(map(_is_path, images)):
        partners = []
        for image in images:
            named = [path for path in found if path.name == image.name]
            if len(named) != 1:
                raise ValueError(
                    f"{given} has {len(named)} files named {image.name}: it needs one."
                )
            partners += named
        return partners
    if len(found) != len(images):
        raise ValueError(
            f"there are {len(images)} images and {len(found)} to go with them: give one each."
        )
    return found


def _subject(image: Any, index: int) -> str:
    if not _is_path(image):
        return str(index)
    labels = re.findall(r"\bsub-[A-Za-z0-9]+", str(image))
    return labels[-1] if labels else str(image)


class _Numbers(DistributedSampler[int]):
    """This process's share of the batch numbers, which count on from epoch to epoch if `fresh`."""

    def __init__(self, count: int, trainer: Any, fresh: bool) -> None:
        numbers: Any = range(count)
        world, rank = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
        super().__init__(numbers, world, rank, shuffle=False)
        self._trainer, self._fresh = trainer, fresh

    def __iter__(self) -> Iterator[int]:
        done = self.epoch * self.num_samples
        if self._trainer:  # its epoch is off by one just after a resume, and its step is not
            done = self._trainer.global_step * self._trainer.accumulate_grad_batches
        start = done * self.num_replicas * self._fresh
        return iter(range(start + self.rank, start + self.total_size, self.num_replicas))


class _Batches(Dataset[dict[str, Any]]):
    def __init__(
        self, cases: list[dict[str, Any]], mask: Tensor | None, patch_size: Any, batch_size: int,
        standardise: bool, dimensions: int | None, noise: str, seed: tuple[int, bool],
    ) -> None:  # fmt: skip
        self.cases, self._mask, self._patch_size, self._batch_size = (
            cases,
            mask,
            patch_size,
            batch_size,
        )
        self._standardise, self._dimensions, self._seed = standardise, dimensions, seed
        self._noise = noise
        self._held: OrderedDict[int, _Case] = OrderedDict()

    def _case(self, index: int) -> _Case:
        self._held[index] = (
            self._held.pop(index) if index in self._held else self._prepare(self.cases[index])
        )
        while (
            len(self._held) > 1
            and sum(
                volume.nbytes for case in self._held.values() for volume in case.volumes.values()
            )
            > _HELD_BYTES
        ):
            self._held.popitem(last=False)
        return self._held[index]

    def _prepare(self, sources: dict[str, Any]) -> _Case:
        scans = {
            role: io.read(s)
            if _is_path(s)
            else s
            if isinstance(s, io.Scan)
            else io.Scan(admit(s).values)
            for role, s in sources.items()
        }
        names = {role: s if _is_path(s) else f"the {role}" for role, s in sources.items()}
        first = scans["image"]
        for role, scan in scans.items():
            check_counterparts(first, scan, names["image"], names[role])
        image = admit(first.image, None, self._mask)
        spacing = working_spacing(first.spacing, first.image.shape[2:], self._dimensions)
        sigma = overall(measure(voxels_of(admit(first.image, spacing, self._mask)), self._noise))
        x, weight = image.values, image.tissue()
        # Air is found in a blurred copy, so the choice hardly depends on a voxel's own noise.
        floor = keep(weight, x, torch.inf).flatten(2).amin(2)
        blurred = ndimage.uniform_filter(
            keep(image.valid(), x).numpy(), [1, 1, *[5] * (x.ndim - 2)]
        )
        line = (floor + 3 * sigma).reshape(*sigma.shape, *[1] * (x.ndim - 2))
        body = weight & (torch.from_numpy(blurred) > line)
        weight = body if body.sum() > 0.02 * weight.sum() else weight
        if not weight.any():
            raise ValueError(f"{names['image']} is blank: leave it out.")
        volumes = {
            role: scan.image.reshape(*scan.image.shape[:2], *x.shape[2:])
            for role, scan in scans.items()
        }
        if self._standardise:
            deviation, mean = torch.std_mean(x[x.isfinite()])
            volumes |= {r: (v - mean) / deviation for r, v in volumes.items() if r != "target"}
            sigma = sigma / deviation
        volumes |= {"weight": weight} | (
            {} if image.mask is None else {"mask": image.mask.expand_as(x)}
        )
        centres = np.flatnonzero(weight.any(1).numpy())
        spacing = working_spacing(first.spacing, x.shape[2:], self._dimensions)
        return _Case(volumes, sigma, spacing, centres[:: len(centres) // 100_000 | 1].copy())

    def __getitem__(self, number: int) -> dict[str, Any]:
        turn = np.random.default_rng([*self._seed, number // len(self.cases)]).permutation(
            len(self.cases)
        )
        case = self._case(int(turn[number % len(self.cases)]))
        random = np.random.default_rng([*self._seed, number, 1])
        count, _, *shape = case.volumes["image"].shape
        sides = self._patch_size
        if sides is None:
            solid = len(shape) == 3 and 1 not in shape and torch.inf not in case.spacing
            sides = [32 if solid else 64 if h < torch.inf else 4 for h in case.spacing]
        sides = np.minimum(sides, shape)
        chosen, *centres = np.unravel_index(
            random.choice(case.centres, self._batch_size), (count, *shape)
        )
        corners = np.clip(np.stack(centres, 1) - sides // 2, 0, np.array(shape) - sides)
        boxes: list[Any] = [
            (
                int(n),
                slice(None),
                *[slice(c, c + side) for c, side in zip(corner, sides, strict=True)],
            )
            for n, corner in zip(chosen, corners, strict=True)
        ]
        batch = {
            role: torch.stack([volume[box] for box in boxes])
            for role, volume in case.volumes.items()
        }
        return batch | {
            "sigma": case.sigma[chosen],
            "spacing": case.spacing,
            "seed": int(random.integers(2**31)),
        }
