"""Fitting a filter to scans: the function, and what the command adds to it."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import nn

import torchdiff as td
from torchdiff.core.checks import check_count, check_range
from torchdiff.core.interface import Filter
from torchdiff.io.atomic import PathLike
from torchdiff.io.folders import find_scans
from torchdiff.io.guard import Inputs
from torchdiff.io.objects import Given, ImageLike
from torchdiff.io.scan import Scan
from torchdiff.layers.options import learned_values
from torchdiff.layers.values import describe
from torchdiff.messages import ArgumentError
from torchdiff.presets import resolved
from torchdiff.storage import save
from torchdiff.training import SURE, Noise2Noise, PatchData, Supervised
from torchdiff.workflows.choice import as_source, choose, default_choice, is_current
from torchdiff.workflows.fit import learning
from torchdiff.workflows.fit.cases import prepared_case
from torchdiff.workflows.fit.trainer import last_checkpoint, stored_layer
from torchdiff.workflows.inputs import check_dimensions
from torchdiff.workflows.pipeline.inspection import inspect
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.pipeline.workspace import Workspace
from torchdiff.workflows.reporter import Progress, Reporter
from torchdiff.workflows.settings import FilterChoice, FitData, Settings, Training

_STEPS, _STENCIL_STEPS = 100, 500
_STEPS_AN_EPOCH = 10  # a checkpoint is saved after each


def fit(
    scans: ImageLike | Sequence[ImageLike],
    *,
    clean: ImageLike | Sequence[ImageLike] | None = None,
    second: ImageLike | Sequence[ImageLike] | None = None,
    repeats: bool = False,
    preset: str | None = None,
    method: str | None = None,
    layer: nn.Module | PathLike | None = None,
    learn: Sequence[str] | str | None = None,
    sigma: float | None = None,
    steps: int | None = None,
    minutes: float | None = None,
    dimensions: int | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Any:
    """Fit a filter to scans of one protocol, exactly as ``torchdiff fit`` does.

    The initial filter is the one that `denoise` would choose, and some data is held out for
    validation. If the fitted filter does not clearly beat the initial one there, the initial filter
    is returned. Both filters' gains go to the ``torchdiff`` logger.

    Args:
        scans: One or a list of the images that `denoise` takes, or a folder.
        clean: A reference for each scan: a list in the same order, or a folder with the same names.
        second: A repeat of each scan, given like `clean`. It is shifted onto the scan.
        repeats: Take the volumes of each scan as repeats of one another.
        preset: Start from this preset, named as for `denoise`.
        method: Start from a paper's filter.
        layer: Start from a layer or a layer file. It is not changed.
        learn: The names of the parameters to fit. By default all, but with neither references nor
            repeats a filter bank fits only its strength.
        sigma: The noise's standard deviation, when there are neither references nor repeats.
        steps: The number of optimiser steps. By default 100, or 500 for all the weights of a filter
            bank, or as many as `minutes` allows if you give that.
        minutes: The time limit.
        dimensions: As for `denoise`.
        seed: Chooses the patches, and the subjects that are held out.
        progress: As for `denoise`.

    Returns:
        A layer, for ``denoise(layer=...)`` or `save`.
    """
    given = FitData(
        scans=_sources(scans),
        clean=_sources(clean),
        second=_sources(second),
        repeats=repeats,
        learn=[learn] if isinstance(learn, str) else learn,
        sigma=sigma,
        dimensions=dimensions,
        seed=seed,
    )
    asked = FilterChoice(preset=preset, method=method, layer=as_source(layer))
    return _fit(
        given, asked, Training(steps=steps, minutes=minutes), Reporter(progress), alone=True
    ).layer


def _sources(given: Any) -> list[Path | Scan]:
    items = [] if given is None else given if isinstance(given, list | tuple) else [given]
    return [
        Path(item) if isinstance(item, str | os.PathLike) else Given(item).scan for item in items
    ]


def fit_files(
    given: FitData,
    asked: FilterChoice,
    training: Training,
    output: Path,
    overwrite: bool,
    reporter: Reporter,
) -> None:
    found = [
        scan for path in (*given.scans, *given.clean, *given.second) for scan in find_scans(path)
    ]
    Inputs([*found, asked.file]).check_free(output, overwrite)
    done = _fit(given, asked, training, reporter)
    if done.is_main_process:
        save(done.layer, output, overwrite=overwrite)
        reporter.say("Wrote", output)


def _check(given: FitData, training: Training) -> None:
    if given.sigma is not None and (given.clean or given.second or given.repeats):
        raise ArgumentError(
            "{sigma} has no effect beside {clean}, {second} or {repeats:True}: leave it out."
        )
    if given.repeats and (given.clean or given.second):
        raise ArgumentError(
            "{repeats:True} finds the repeats within each scan: leave out {clean} and {second}."
        )
    check_dimensions(given.dimensions)
    if training.steps is not None:
        check_count("steps", training.steps, least=1)
    if training.minutes is not None:
        check_range("minutes", training.minutes)


def _fit(
    given: FitData, asked: FilterChoice, training: Training, reporter: Reporter, alone: bool = False
) -> learning.Fitted:
    _check(given, training)
    with_data = functools.partial(
        PatchData,
        list(given.scans),
        targets=_partners(given.clean),
        second=_partners(given.second),
        dimensions=given.dimensions,
        seed=given.seed,
        batches=min(training.steps or _STEPS, _STEPS_AN_EPOCH) * training.devices * training.nodes,
    )
    data, has_pair = with_data(), bool(given.clean and given.second)
    both = (
        _initial_pair_filter(asked)
        if has_pair
        else _initial_filter(asked, given, training, reporter)
    )
    adjust = functools.partial(prepared_case, given, both, reporter)
    data.for_fitting(adjust=adjust)
    batch = data.train_dataloader().dataset[0]
    initial = both.for_image(batch["image"], batch["spacing"])
    began_with = stored_layer(last_checkpoint(training))
    if given.learn is None and began_with is not None:
        given = dataclasses.replace(given, learn=began_with.learn)  # type: ignore[arg-type]
    module = _objective(initial, given)
    data = with_data(batch_size=learning.BATCH if initial.traits.has_weights else 4)
    has_matrices = any(parameter.ndim == 3 for parameter in module.layer.parameters())
    data.for_fitting(adjust=adjust, layer=module.layer, mirrors=has_matrices)
    if training.steps is None and training.minutes is None:
        training = dataclasses.replace(training, steps=_STENCIL_STEPS if has_matrices else _STEPS)
    done = learning.fitted(initial, module, data, training, reporter, alone=alone)
    if done.is_main_process:
        reporter.say(
            "Fitted", f"{type(initial).__name__} by {type(module).__name__}, {done.steps} steps"
        )
    if done.is_main_process and done.layer is not initial:
        values = {k: v for k, v in learned_values(done.layer).items() if v.ndim < 3}
        for name, value in (values | {"correction": done.layer.call_defaults.correction}).items():
            if value is not None:
                reporter.say("", f"{name} = {describe(value)}")
    return done


def _partners(sources: Sequence[Any]) -> Any:
    """The sources as `PatchData` takes them: a list, or one path, which may be a folder."""
    return sources[0] if len(sources) == 1 else list(sources) or None


def _objective(initial: Filter, given: FitData) -> learning.Objective:
    has_evidence, names = given.clean or given.second or given.repeats, given.learn
    if (
        names is None
        and has_evidence
        and initial.traits.has_weights
        and not initial.traits.takes_series
    ):
        names = ["strength", *getattr(initial, "weights", ())]
    layer = initial.learning_copy(names)
    if given.clean:
        return Supervised(layer)
    return Noise2Noise(layer) if has_evidence else SURE(layer, sigma=given.sigma)


def _initial_pair_filter(asked: FilterChoice) -> Filter:
    if asked.preset or asked.method or asked.options:
        raise ArgumentError(
            "{clean} with {second} fits a pair filter: only {layer} can set the initial one."
        )
    if isinstance(asked.layer, Filter):
        return asked.layer
    return td.CorrelationDiffusion() if asked.file is None else td.load(asked.file)


def _initial_filter(
    asked: FilterChoice, given: FitData, training: Training, reporter: Reporter
) -> Filter:
    """The filter to start from. A resumed run keeps the preset version that it began with."""
    choice = choose(asked)
    if choice is None:
        first = given.scans[0]
        scan = first if isinstance(first, Scan) else td.io.read(find_scans(first)[0])
        choice = default_choice(inspect(Source.of(scan), None, Workspace(reporter)), Settings())
    reporter.say("Initial", choice.origin)
    began_with = stored_layer(last_checkpoint(training))
    if choice.preset is None or began_with is None:
        return choice.layer
    if began_with.call_defaults.estimator == 2:  # release 0.3, whose preset for PET was mri
        name = resolved(choice.preset)[0]
        return td.pretrained({"ct": "ct@3", "mri-fast": "mri-fast@3"}.get(name, "mri@4"))
    if is_current(began_with):
        return choice.layer
    name = resolved(asked.preset or "mri-fast")[0]
    has_fit = {"given_caution", "given_adaptation"} & began_with.state_dict().keys()
    version = 1 if not has_fit else 3 if "given_air" in began_with.state_dict() else 2
    return td.pretrained(name, version=version)
