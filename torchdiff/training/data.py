"""Lightning's data module: the scans, their split, and each process's batches."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from torchdiff import io
from torchdiff.core.checks import check_choice, check_count, check_range
from torchdiff.core.interface import Filter
from torchdiff.io.atomic import PathLike
from torchdiff.io.folders import find_scans
from torchdiff.training.batches import Batches, Sampling, is_path

Source = PathLike | io.Scan | Tensor
Sources = Source | Sequence[Source]


class PatchData(LightningDataModule):
    """Random patches around tissue, with whole subjects held out for validation.

    A batch comes from one scan, so it has one ``spacing``. It also has ``image``, the whole
    scan's noise ``sigma``, a ``weight`` that is 0 on air and padding, a ``seed``, and ``target``
    and ``second`` if those are given. Batches depend only on `seed` and the number of the step,
    so a resumed run sees the same ones. Under a trainer they also carry the layer's own estimate of
    the whole scan, so that it gets the same noise estimate in training as in use.

    Args:
        images: A folder, or files, scans or (N, C, *spatial) tensors.
        targets: Clean images or label maps: a folder with the same file names, or a list in the
            same order.
        second: A repeat of each image with independent noise, given like `targets`.
        mask: One boolean tensor that all images share, true where to work.
        patch_size: One side or one per axis. All patches have it: a smaller scan is padded,
            and the batch's ``mask`` says where. By default the first scan decides: 32 for a volume,
            and 64 for slices, with 8 slices where they are thick.
        batch_size: Patches in a batch.
        batches: Batches in an epoch, shared among all processes.
        validation: The fraction of subjects to hold out; at least one if there are two or more. A
            subject is a name's BIDS ``sub-`` label, or else a single image.
        standardise: Give each image a mean of 0 and a standard deviation of 1, as networks expect.
        dimensions: 2 filters within slices and 3 across them too. By default slices at least three
            times as thick as their pixels are wide are filtered one by one.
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
        sampling = Sampling(mask, patch_size, batch_size, standardise, dimensions, noise)

        def part(held_out: bool) -> Batches:
            own = [case for case, out in zip(cases, held, strict=True) if out == held_out]
            return Batches(own, sampling, (seed, held_out))

        self._training, self._validation = part(False), part(True)
        self._batches, self._workers, self._is_set = batches, workers, False

    def for_fitting(self, **changes: Any) -> None:
        """Change the `Sampling`. With only one subject, a part of each scan is held out instead."""
        training, validation = (
            self._training.changed(**changes),
            self._validation.changed(**changes),
        )
        if not validation.cases:
            validation = Batches(
                training.cases, training.sampling._replace(held_out=True), (0, True)
            )
            training = training.changed(held_out=False)
        self._training, self._validation, self._is_set = training, validation, True

    def _settle(self) -> None:
        """Set the patch size and the layer, which depend on the first scan and on the trainer."""
        layer = getattr(self.trainer and self.trainer.lightning_module, "layer", None)
        if self._is_set:
            return
        if isinstance(layer, Filter) and layer is not self._training.sampling.layer:
            self._training = self._training.changed(layer=layer)
        if self._training.sampling.patch_size is None:
            sides = self._training.usual_sides()
            self._training.sampling = self._training.sampling._replace(patch_size=sides)
        if self._validation.sampling is not self._training.sampling:
            self._validation = self._validation.changed()
            self._validation.sampling = self._training.sampling

    def _loader(self, batches: Batches, count: int, fresh: bool) -> DataLoader[Any]:
        numbers = _Numbers(count, self.trainer, fresh)
        return DataLoader(
            batches,
            batch_size=None,
            sampler=numbers,
            num_workers=self._workers,
            persistent_workers=self._workers > 0,
        )

    def train_dataloader(self) -> DataLoader[Any]:
        self._settle()
        return self._loader(self._training, self._batches, True)

    def val_dataloader(self) -> DataLoader[Any] | list[DataLoader[Any]]:
        self._settle()
        count = max(len(self._validation.cases), 4)
        return self._loader(self._validation, count, False) if self._validation.cases else []


def _listed(sources: Any) -> list[Any]:
    items = sources if isinstance(sources, list | tuple) else [sources]
    found = [s for item in items for s in (find_scans(Path(item)) if is_path(item) else [item])]
    if not found:
        raise ValueError("there is nothing to learn from: give at least one scan.")
    return found


def _partners(cases: list[dict[str, Any]], given: Any) -> list[Any]:
    found, images = _listed(given), [case["image"] for case in cases]
    if is_path(given) and found != [Path(given)] and all(map(is_path, images)):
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
    if not is_path(image):
        return str(index)
    labels = re.findall(r"\bsub-[A-Za-z0-9]+", str(image))
    return labels[-1] if labels else str(image)


class _Numbers(DistributedSampler[int]):
    """This process's batch numbers. If `fresh`, they continue from epoch to epoch."""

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
