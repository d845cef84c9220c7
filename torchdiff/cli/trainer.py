"""Lightning, set up for the commands: quiet, and writing nothing unasked."""

import logging
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from tqdm import tqdm

from torchdiff.cli.terminal import say
from torchdiff.core.layer import describe, learned_values
from torchdiff.training import PatchData

ALONE = LightningEnvironment()
"""For a fit of this process's own, also when torchrun or SLURM started it."""


class _Progress(Callback):
    """One bar for the whole run; Lightning's own start again at every epoch."""

    def on_train_start(self, trainer: Any, module: Any) -> None:
        hidden = None if trainer.is_global_zero else True
        self._bar = tqdm(
            total=trainer.max_steps,
            initial=trainer.global_step,
            desc="Fitting",
            disable=hidden,
            leave=False,
        )

    def on_train_batch_end(self, *arguments: Any, **keywords: Any) -> None:
        self._bar.update()

    def on_train_end(self, trainer: Any, module: Any) -> None:
        self._bar.close()


def learnable(layer: Any, data: PatchData, names: list[str] | None) -> Any:
    """The plain layer that suits the data, with values to learn."""
    batch = data._training[0]
    return layer._choose(batch["image"], batch["spacing"])._learning(names)


def patch_noise(layer: Any) -> str:
    """The estimate for patches: the layer's own, with one level for each scan."""
    return "white" if layer._noise == "white" else "correlated"


def began_with_version_1(folder: Path | None) -> bool:
    """Whether a preset's fit that is to be resumed lacks what later versions have."""
    if folder is None:
        return False
    try:
        state = torch.load(folder / "last.ckpt", map_location="cpu")["state_dict"]
    except Exception:  # there is none, or it is damaged, which resuming will say
        return False
    return not {"layer.given_caution", "layer.given_adaptation"} & set(state)


def report_values(layer: Any) -> None:
    for name, value in learned_values(layer).items():
        say("", f"{name} = {describe(value)}")


def train(module: Any, data: PatchData, steps: int, folder: Path | None, **hardware: Any) -> Any:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    callbacks: list[Callback] = [_Progress()]
    last = None
    if folder is not None:
        callbacks.append(
            ModelCheckpoint(
                folder, "last", enable_version_counter=False, save_on_train_epoch_end=True
            )
        )
        last = folder / "last.ckpt" if (folder / "last.ckpt").exists() else None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            trainer = lightning.Trainer(
                max_steps=steps, callbacks=callbacks, enable_checkpointing=folder is not None,
                logger=False if folder is None else CSVLogger(folder, "logs"), log_every_n_steps=1,
                enable_progress_bar=False, enable_model_summary=False, num_sanity_val_steps=0,
                **hardware,
            )  # fmt: skip
        except (MisconfigurationException, ImportError) as error:
            raise ValueError(f"Lightning cannot use this hardware: {error}") from error
        if last is not None:
            _check_resumable(module, last)
            if trainer.is_global_zero:
                say("Resuming", last)
        trainer.fit(module, data, ckpt_path=last, weights_only=True)
    return trainer


def _check_resumable(module: Any, path: Path) -> None:
    remedy = "give --checkpoints another folder, or the same flags as before."
    try:
        stored = type(module).load_from_checkpoint(path, weights_only=True).layer
    except Exception as error:  # torch raises many kinds for a damaged file
        raise ValueError(f"{path} cannot be resumed: {remedy}") from error
    same = describe(list(stored._options.items())) == describe(list(module.layer._options.items()))
    if not same or stored.learn != module.layer.learn:
        raise ValueError(f"{path} holds another filter: {remedy}")
