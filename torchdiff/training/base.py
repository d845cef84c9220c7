"""What the Lightning modules share."""

import contextlib
from collections.abc import Mapping
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from torchdiff.calls.scan_noise import noise_from_note
from torchdiff.core.checks import check_range
from torchdiff.core.interface import Filter
from torchdiff.core.layer import learned_values
from torchdiff.core.subclasses import own_spacing, plain
from torchdiff.storage import from_record, to_record

Batch = dict[str, Any]


class FilterModule(LightningModule):
    """Adam with a cosine decay on a layer, whose values are logged in natural units.

    A checkpoint describes a torchdiff layer in full, so `load_from_checkpoint` needs none.
    """

    def __init__(self, layer: nn.Module | dict[str, Any], *, learning_rate: float = 0.05) -> None:
        super().__init__()
        check_range("learning_rate", learning_rate)
        self.layer: Any = from_record(layer, "the checkpoint") if isinstance(layer, dict) else layer
        self._settings: dict[str, Any] = {"learning_rate": learning_rate}

    def forward(self, *images: Tensor, **call: Any) -> Tensor:
        return self.layer(*images, **call)

    def _filter(self, batch: Batch, *images: Tensor, sigma: Tensor | None = None) -> Tensor:
        if not isinstance(self.layer, Filter):
            return self.layer(*images)
        usual = self.layer.usual  # a batch's spacing and noise are the image's own, and come second
        call = {"spacing": usual.spacing or batch.get("spacing"), "mask": batch.get("mask")}
        if self.layer.traits.follows_noise and usual.sigma is None and usual.noise is None:
            call["sigma"] = sigma
        return self.layer(*images, **call)

    @property
    def _takes_pair(self) -> bool:
        return isinstance(self.layer, Filter) and self.layer.traits.takes_pair

    def _loss(self, batch: Batch) -> Tensor:
        raise NotImplementedError

    def _step(self, given: Any, stage: str) -> Tensor:
        batch = dict(given) if isinstance(given, Mapping) else _named(given)
        if "label" in batch:  # MONAI's name for it
            batch.setdefault("target", batch["label"])
        batch = _with_own_facts(batch)
        loss, training = self._loss(batch), stage == "train"
        self.log(f"{stage}_loss", loss, batch_size=len(batch["image"]), sync_dist=not training)
        return loss

    def training_step(self, batch: Any, index: int = 0) -> Tensor:
        for name, values in learned_values(self.layer).items():
            if values.numel() <= 16:
                for position, value in enumerate(values.flatten()):
                    self.log(f"{name}_{position}" if values.ndim else name, value)
        return self._step(batch, "train")

    def validation_step(self, batch: Any, index: int = 0) -> Tensor:
        return self._step(batch, "val")

    def _groups(self) -> list[dict[str, Any]]:
        return [{"params": list(self.layer.parameters()), "lr": self._settings["learning_rate"]}]

    def configure_optimizers(self) -> Any:
        groups = [group for group in self._groups() if group["params"]]
        if not groups:
            raise ValueError("the layer has nothing to learn: build it with learn=True.")
        optimiser = torch.optim.Adam(groups, betas=(0.8, 0.95))
        total = self.trainer.estimated_stepping_batches

        def decay(step: int) -> float:
            if total <= 0:
                return 1
            return float(torch.tensor(min(step / total, 1) * torch.pi / 2).cos() ** 2)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, decay)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        settings = dict(self._settings)
        with contextlib.suppress(TypeError):  # a layer of the user's own is passed in again
            settings["layer"] = to_record(self.layer)
        checkpoint["hyper_parameters"] = settings


def _with_own_facts(batch: Batch) -> Batch:
    """What a `MetaTensor` knows of itself, as entries beside plain tensors."""
    image = batch["image"]
    facts = {"spacing": own_spacing(image), "sigma": noise_from_note(image)}
    known = {name: fact for name, fact in facts.items() if fact is not None}
    return known | {name: plain(value) for name, value in batch.items()}


def _named(batch: Any) -> Batch:
    parts = [batch] if isinstance(batch, Tensor) else batch
    roles = ("image", "second", "target") if len(parts) == 3 else ("image", "target")
    return dict(zip(roles, parts, strict=False))


def needed(batch: Batch, role: str, argument: str) -> Tensor:
    if role not in batch:
        raise ValueError(f"the batches have no {role!r}: give PatchData {argument}=.")
    return batch[role]
