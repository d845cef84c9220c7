"""What the Lightning modules share."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from torchdiff.core.checks import check_range
from torchdiff.core.interface import Filter
from torchdiff.core.subclasses import own_spacing, plain
from torchdiff.layers.options import learned_values
from torchdiff.layers.scan_noise import applicable_noise, from_table, noise_from_note
from torchdiff.measure.noise.estimates import Sigma
from torchdiff.measure.noise.profile import NoiseProfile, with_voxel_maps
from torchdiff.storage import from_record, to_record
from torchdiff.training.soap import Soap

Batch = dict[str, Any]

# For filter banks: fractions of the learning rate, and the number of warm-up steps.
_MATRIX_RATE, _OTHER_RATE, _WARM_UP = 0.04, 0.1, 20


class FilterModule(LightningModule):
    """Trains a layer by Adam with a cosine decay, and logs its values in natural units.

    The matrices of the learned stencils get SOAP instead, at a 25th of the learning rate.
    A checkpoint describes a torchdiff layer in full, so `load_from_checkpoint` needs no layer
    argument.
    """

    def __init__(self, layer: nn.Module | dict[str, Any], *, learning_rate: float = 0.05) -> None:
        super().__init__()
        check_range("learning_rate", learning_rate)
        self.layer: Any = from_record(layer, "the checkpoint") if isinstance(layer, dict) else layer
        self._settings: dict[str, Any] = {"learning_rate": learning_rate}
        has_stencils = isinstance(self.layer, Filter) and self.layer.traits.has_weights
        self._uses_soap = has_stencils and any(p.ndim == 3 for p in self.layer.parameters())
        self.time_spent = 0.0
        """The fraction of the time limit that has passed. The learning rate decays with it too."""

    def forward(self, *images: Tensor, **call: Any) -> Tensor:
        return self.layer(*images, **call)

    def _filter(self, batch: Batch, *images: Tensor, sigma: Sigma | None = None) -> Tensor:
        """Call the layer with the batch's spacing and mask, and a `sigma` from
        `_noise_for_layer`."""
        if not isinstance(self.layer, Filter):
            return self.layer(*images)
        # The layer's own spacing takes precedence over the batch's.
        call = {
            "spacing": self.layer.call_defaults.spacing or batch.get("spacing"),
            "mask": batch.get("mask"),
        }
        return self.layer(*images, **call | ({"sigma": sigma} if self._follows_noise else {}))

    def _noise_for_layer(self, batch: Batch, known: Sigma | None = None) -> Sigma | None:
        """The noise to give the layer: `known`, its own sigma, the whole scan's estimate, or
        None."""
        if not self._follows_noise:
            return known
        return applicable_noise(self.layer, known, estimate=lambda: batch.get("scan_noise"))

    def _with_added_noise(self, batch: Batch, sigma: Tensor | None) -> Batch:
        """The batch with the scan's noise replaced by `sigma`, after noise was added.

        A layer that needs a `NoiseProfile` gets None, and estimates it again.
        """
        is_white = self._follows_noise and self.layer.traits.noise == "white"
        return batch | {"scan_noise": sigma if is_white else None}

    @property
    def _follows_noise(self) -> bool:
        return isinstance(self.layer, Filter) and self.layer.traits.follows_noise

    @property
    def _takes_pair(self) -> bool:
        return isinstance(self.layer, Filter) and self.layer.traits.takes_pair

    def _loss(self, batch: Batch) -> Tensor:
        raise NotImplementedError

    def _step(self, given: Any, stage: str) -> Tensor:
        batch = as_batch(given)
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
        rate, parameters = self._settings["learning_rate"], list(self.layer.parameters())
        if not self._uses_soap:
            return [{"params": parameters, "lr": rate}]
        matrices, others = (
            [p for p in parameters if (p.ndim == 3) == kind] for kind in (True, False)
        )
        return [
            {"params": matrices, "lr": _MATRIX_RATE * rate},
            {"params": others, "lr": _OTHER_RATE * rate},
        ]

    def configure_optimizers(self) -> Any:
        groups = [group for group in self._groups() if group["params"]]
        if not groups:
            raise ValueError("the layer has nothing to learn: build it with learn=True.")
        optimiser = (
            Soap(groups, 0.0) if self._uses_soap else torch.optim.Adam(groups, betas=(0.8, 0.95))
        )
        total = self.trainer.estimated_stepping_batches

        def decay(step: int) -> float:
            done = max(step / total if total > 0 else 0, self.time_spent)
            start = min((step + 1) / _WARM_UP, 1) if self._uses_soap else 1
            return start * math.cos(min(done, 1) * math.pi / 2) ** 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, decay)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Resume with Adam if the checkpoint was trained with it."""
        if states := checkpoint.get("optimizer_states"):
            self._uses_soap = "betas" not in states[0]["param_groups"][0]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        settings = dict(self._settings)
        with contextlib.suppress(TypeError):  # a layer of the user's own is passed in again
            settings["layer"] = to_record(self.layer)
        checkpoint["hyper_parameters"] = settings


def as_batch(given: Any) -> Batch:
    """A batch as a dictionary of plain tensors, with the whole scan's spacing and noise."""
    batch = dict(given) if isinstance(given, Mapping) else _named(given)
    if "label" in batch:  # MONAI's name for it
        batch.setdefault("target", batch["label"])
    image = batch["image"]
    facts = {"spacing": own_spacing(image), "sigma": noise_from_note(image)}
    known = {name: fact for name, fact in facts.items() if fact is not None}
    batch = known | {name: plain(value) for name, value in batch.items()}
    noise = (
        from_table(batch["noise_table"], image) if "noise_table" in batch else batch.get("sigma")
    )
    if isinstance(noise, NoiseProfile) and "noise_maps" in batch:
        noise = with_voxel_maps(noise, batch["noise_maps"].unflatten(1, (-1, 3)))
    return batch | {"scan_noise": noise}


def _named(batch: Any) -> Batch:
    parts = [batch] if isinstance(batch, Tensor) else batch
    roles = ("image", "second", "target") if len(parts) == 3 else ("image", "target")
    return dict(zip(roles, parts, strict=False))


def needed(batch: Batch, role: str, argument: str) -> Tensor:
    if role not in batch:
        raise ValueError(f"the batches have no {role!r}: give PatchData {argument}=.")
    return batch[role]
