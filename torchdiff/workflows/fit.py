"""Fitting a filter to scans, and saving it."""

from collections.abc import Sequence
from pathlib import Path

import torch

import torchdiff as td
from torchdiff.core.interface import Filter
from torchdiff.core.layer import describe, learned_values
from torchdiff.io.folders import find_scans
from torchdiff.storage import save
from torchdiff.training import SURE, Noise2Noise, PatchData, Supervised
from torchdiff.training.base import FilterModule
from torchdiff.workflows.choice import choose
from torchdiff.workflows.guard import Inputs
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.settings import FilterChoice, Lesson, Training
from torchdiff.workflows.trainer import last_checkpoint, patch_noise, train

_STEPS_AN_EPOCH = 10  # a checkpoint is saved after each


def fit_files(
    lesson: Lesson,
    asked: FilterChoice,
    training: Training,
    output: Path,
    overwrite: bool,
    listener: Listener,
) -> None:
    found = [
        scan for path in (*lesson.scans, *lesson.clean, *lesson.second) for scan in find_scans(path)
    ]
    Inputs([*found, asked.file]).check_free(output, overwrite)
    if lesson.sigma is not None and (lesson.clean or lesson.second):
        raise ValueError("sigma= has no effect beside clean= or second=: leave it out.")
    start = _pair_start(asked) if lesson.clean and lesson.second else _start(asked, training)
    data = PatchData(
        list(lesson.scans),
        targets=_partners(lesson.clean),
        second=_partners(lesson.second),
        dimensions=lesson.dimensions,
        seed=lesson.seed,
        noise=patch_noise(start),
        batches=min(training.steps, _STEPS_AN_EPOCH) * training.devices * training.nodes,
    )
    batch = data.train_dataloader().dataset[0]
    layer = start.for_image(batch["image"], batch["spacing"]).learning_copy(lesson.learn)
    module = _objective(layer, lesson)
    trainer = train(module, data, training, listener)
    if not trainer.is_global_zero:
        return
    listener.say(
        "Fitted", f"{type(layer).__name__} by {type(module).__name__}, {trainer.global_step} steps"
    )
    for name, value in learned_values(layer).items():
        listener.say("", f"{name} = {describe(value)}")
    if "val_loss" in trainer.callback_metrics:
        loss, held = trainer.callback_metrics["val_loss"], len(data.validation_subjects)
        subjects = "subjects" if held > 1 else "subject"
        listener.say("Loss", f"{loss:.3g} noise variances on {held} held-out {subjects}")
    save(layer.cpu(), output, overwrite=overwrite)
    listener.say("Wrote", output)


def _partners(paths: Sequence[Path]) -> Path | list[Path] | None:
    """A single path may be a folder, in which the scans' names are looked up."""
    return paths[0] if len(paths) == 1 else list(paths) or None


def _objective(layer: Filter, lesson: Lesson) -> FilterModule:
    if lesson.clean:
        return Supervised(layer)
    return Noise2Noise(layer) if lesson.second else SURE(layer, sigma=lesson.sigma)


def _pair_start(asked: FilterChoice) -> Filter:
    if asked.preset or asked.method or asked.options:
        raise ValueError("clean= with second= fits a pair filter: only layer= can set its start.")
    return td.CorrelationDiffusion() if asked.file is None else td.load(asked.file)


def _start(asked: FilterChoice, training: Training) -> Filter:
    choice = choose(asked)
    if choice is not None and asked.preset is None:
        return choice.layer
    version = 1 if _began_with_version_1(last_checkpoint(training)) else None
    return td.pretrained(asked.preset or "mri-fast", version=version)


def _began_with_version_1(checkpoint: Path | None) -> bool:
    """Whether a preset's fit that is to be resumed lacks what later versions have."""
    if checkpoint is None:
        return False
    try:
        state = torch.load(checkpoint, map_location="cpu")["state_dict"]
    except Exception:  # it is damaged, which resuming will say
        return False
    return not {"layer.given_caution", "layer.given_adaptation"} & set(state)
