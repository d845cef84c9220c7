"""Lightning, set up for a job: quiet, and writing nothing unasked."""

import contextlib
import logging
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import lightning
from lightning.pytorch.callbacks import Callback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchdiff.core.interface import Filter
from torchdiff.core.layer import describe
from torchdiff.training import PatchData
from torchdiff.training.base import FilterModule
from torchdiff.workflows.cluster import is_alone_in_slurm
from torchdiff.workflows.listener import Listener, Silent
from torchdiff.workflows.settings import Training


class _Counting(Callback):
    """One count for the whole run; Lightning's own bars start again at every epoch."""

    def __init__(self, reach: Callable[[int], None]) -> None:
        self._reach = reach

    def on_train_batch_end(self, trainer: lightning.Trainer, *arguments: object) -> None:
        self._reach(trainer.global_step)


def patch_noise(layer: Filter) -> str:
    """The estimate for patches: the layer's own, with one level for each scan."""
    return "white" if layer.traits.noise == "white" else "correlated"


def last_checkpoint(training: Training) -> Path | None:
    if training.checkpoints is None or not (training.checkpoints / "last.ckpt").exists():
        return None
    return training.checkpoints / "last.ckpt"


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
            max_steps=training.steps,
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
    listener: Listener,
    *,
    alone: bool = False,
) -> lightning.Trainer:
    """With `alone` the fit is this process's own, also when torchrun or SLURM started it."""
    with _quietly():
        trainer, last = _trainer(training, alone), last_checkpoint(training)
        listener = listener if trainer.is_global_zero else Silent()
        if last is not None:
            _check_resumable(module, last)
            listener.say("Resuming", last)
        with listener.counter("step", training.steps) as reach:
            trainer.callbacks.append(_Counting(reach))  # type: ignore[attr-defined]
            trainer.fit(module, data, ckpt_path=last, weights_only=True)
    return trainer


def _check_resumable(module: FilterModule, path: Path) -> None:
    remedy = "give checkpoints= another folder, or the same options as before."
    try:
        stored = type(module).load_from_checkpoint(path, weights_only=True).layer
    except Exception as error:  # torch raises many kinds for a damaged file
        raise ValueError(f"{path} cannot be resumed: {remedy}") from error
    before, now = (
        describe(list(layer.stored_options().items())) for layer in (stored, module.layer)
    )
    if before != now or stored.learn != module.layer.learn:
        raise ValueError(f"{path} holds another filter: {remedy}")
