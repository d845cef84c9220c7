"""A filter in front of a segmentation network."""

from collections.abc import Callable
from typing import Any, Self

import torch.nn.functional as F
from torch import Tensor, nn

from torchdiff.core.checks import check_range
from torchdiff.measure.noise.estimates import overall
from torchdiff.phantoms import add_noise
from torchdiff.training import losses
from torchdiff.training.base import Batch, FilterModule, needed


class Segmentation(FilterModule):
    """Learn a filter by the loss of the network behind it. Calling the module gives the logits.

    Args:
        layer: The filter, or ``nn.Identity()`` for none.
        network: Any module from (N, C, *spatial) to one logit per class.
        frozen: Leave the network as it is, running statistics included. This turns off its
            parameters' gradients.
        loss: From logits and labels shaped (N, 1, *spatial), as MONAI's losses take them. By
            default cross-entropy. A checkpoint holds one of torch's or MONAI's losses; any other
            must be given again to `load_from_checkpoint`.
        sigma: Gaussian noise to add to each training image, in intensity units.
        learning_rate: For the filter.
        network_learning_rate: For the network.
    """

    def __init__(
        self,
        layer: nn.Module | dict[str, Any],
        network: nn.Module,
        *,
        frozen: bool = False,
        loss: Callable[[Tensor, Tensor], Tensor] | dict[str, Any] | None = None,
        sigma: float = 0.0,
        learning_rate: float = 0.05,
        network_learning_rate: float = 1e-3,
    ) -> None:
        super().__init__(layer, learning_rate=learning_rate)
        check_range("sigma", sigma, zero=True)
        check_range("network_learning_rate", network_learning_rate)
        self.network = network.requires_grad_(False) if frozen else network
        self.loss = losses.from_record(loss) if isinstance(loss, dict) else loss
        self._settings |= {
            "frozen": frozen,
            "sigma": sigma,
            "network_learning_rate": network_learning_rate,
        }
        self.train()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.network.train(mode and not self._settings["frozen"])
        return self

    def forward(self, *images: Tensor, **call: Any) -> Tensor:
        return self.network(self.layer(*images, **call))

    def _groups(self) -> list[dict[str, Any]]:
        free = [parameter for parameter in self.network.parameters() if parameter.requires_grad]
        return [*super()._groups(), {"params": free, "lr": self._settings["network_learning_rate"]}]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if self.loss is not None:
            checkpoint["hyper_parameters"]["loss"] = losses.to_record(self.loss)

    def _loss(self, batch: Batch) -> Tensor:
        x, sigma, labels = (
            batch["image"],
            batch.get("scan_noise"),
            needed(batch, "target", "targets"),
        )
        if added := self._settings["sigma"]:
            x = add_noise(x, added, seed=batch.get("seed"))
            sigma = None if sigma is None else (overall(sigma) ** 2 + added**2).sqrt()
            batch = self._with_added_noise(batch, sigma)
        logits = self.network(self._filter(batch, x, sigma=self._noise_for_layer(batch)))
        if self.loss is not None:
            return self.loss(logits, labels)
        return F.cross_entropy(logits, labels.long().reshape(len(logits), *logits.shape[2:]))
