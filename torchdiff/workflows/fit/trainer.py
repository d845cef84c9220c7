"""Sets up a Lightning trainer that is quiet, and writes only what was asked for."""

import contextlib
import logging
import math
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchdiff.core.cluster import is_alone_in_slurm
from torchdiff.core.interface import Filter
from torchdiff.layers.values import describe
from torchdiff.messages import ArgumentError, Message
from torchdiff.storage import from_record
from torchdiff.training import PatchData
from torchdiff.training.base import FilterModule
from torchdiff.workflows.reporter import Reporter, Silent
from torchdiff.workflows.settings import Training


class _Progress(Callback):
    """Reports progress over the whole run, unlike Lightning's bars, and enforces the time limit."""

    def __init__(
        self, set_progress: Callable[[int], None], training: Training, began: float
    ) -> None:
        self._set_progress, self._training, self._began = set_progress, training, began

    def on_train_batch_end(
        self, trainer: lightning.Trainer, module: Any, *arguments: object
    ) -> None:
        minutes, seconds = self._training.minutes, time.monotonic() - self._began
        if minutes is not None:  # all processes must agree
            module.time_spent = trainer.strategy.broadcast(seconds / (60 * minutes))
            trainer.should_stop = module.time_spent >= 1
        self._set_progress(
            trainer.global_step
            if self._training.steps
            else min(int(seconds), _total(self._training))
        )


def _total(training: Training) -> int:
    """The total for the progress bar: steps, or else seconds."""
    return training.steps or math.ceil(60 * (training.minutes or 0))


def last_checkpoint(training: Training) -> Path | None:
    if training.checkpoints is None or not (training.checkpoints / "last.ckpt").exists():
        return None
    return training.checkpoints / "last.ckpt"


def stored_layer(checkpoint: Path | None) -> Filter | None:
    """The layer that a checkpoint describes, or None if the checkpoint is missing or damaged."""
    try:
        record = torch.load(checkpoint or "", map_location="cpu")["hyper_parameters"]["layer"]
        return from_record(record, str(checkpoint))
    except Exception:  # torch raises many kinds for a damaged file
        return None


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    with contextlib.ExitStack() as stack, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        for logger in loggers:
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        yield


def _trainer(training: Training, alone: bool) -> lightning.Trainer:
    folder, callbacks = training.checkpoints, list[Callback]()
    if folder is not None:
        callbacks.append(
            ModelCheckpoint(
                folder, "last", enable_version_counter=False, save_on_train_epoch_end=True
            )
        )
    try:
        return lightning.Trainer(
            max_steps=training.steps or -1,
            max_epochs=-1,
            limit_val_batches=0,
            accelerator=training.accelerator,
            devices=training.devices,
            num_nodes=training.nodes,
            plugins=[LightningEnvironment()] if alone or is_alone_in_slurm() else None,
            callbacks=callbacks,
            enable_checkpointing=folder is not None,
            logger=False if folder is None else CSVLogger(folder, "logs"),
            log_every_n_steps=1,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
        )
    except (MisconfigurationException, ImportError) as error:
        raise ValueError(f"Lightning cannot use this hardware: {error}") from error


def train(
    module: FilterModule,
    data: PatchData,
    training: Training,
    reporter: Reporter,
    *,
    alone: bool = False,
) -> lightning.Trainer:
    """Train, and return the trainer. With `alone`, ignore any processes of torchrun or SLURM."""
    with _quietly():
        trainer, last = _trainer(training, alone), last_checkpoint(training)
        reporter = reporter if trainer.is_global_zero else Silent()
        if last is not None:
            _check_resumable(module, last)
            reporter.say("Resuming", last)
        with reporter.counter("step" if training.steps else "s", _total(training)) as set_progress:
            trainer.callbacks.append(_Progress(set_progress, training, time.monotonic()))  # type: ignore[attr-defined]
            trainer.fit(module, data, ckpt_path=last, weights_only=True)
    return trainer


def _check_resumable(module: FilterModule, path: Path) -> None:
    remedy = Message("give {checkpoints} another folder, or the same options as before.")
    try:
        stored = type(module).load_from_checkpoint(path, weights_only=True).layer
    except Exception as error:  # torch raises many kinds for a damaged file
        raise ArgumentError("{} cannot be resumed: {}", path, remedy) from error
    before, now = (
        describe([each for each in layer.stored_options().items() if each[0] != "estimator"])
        for layer in (stored, module.layer)
    )
    if before != now or stored.learn != module.layer.learn:
        raise ArgumentError("{} holds another filter: {}", path, remedy)
