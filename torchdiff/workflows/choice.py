"""Chooses the filter for a scan."""

import functools
import inspect
import os
from pathlib import Path
from typing import NamedTuple

from torch import nn

import torchdiff as td
from torchdiff.core.checks import check_choice
from torchdiff.core.interface import Filter
from torchdiff.io.atomic import PathLike
from torchdiff.messages import Argument, ArgumentError, Command, Message
from torchdiff.presets import resolved
from torchdiff.storage import load
from torchdiff.workflows.pipeline.inspection import Inspection
from torchdiff.workflows.reporter import Reporter
from torchdiff.workflows.settings import METHODS, PINNED, PRESETS, FilterChoice, Settings


class Choice(NamedTuple):
    layer: Filter
    origin: str
    """A few words on where the filter comes from, for messages."""
    for_mr: bool = False
    """Whether it is a preset for MR, which by default filters a series jointly."""
    preset: str | None = None
    """The preset's name with its version, as in "mri@4"."""
    coils: int | None = 1
    """The default number of coils for the Rician bias. None selects an older preset's formula."""


_WITH_FORMER_BIAS = {"mri": 4, "ct": 3, "mri-fast": 3}  # the last version of each
_pretrained = functools.cache(td.pretrained)


def _preset(name: str, reason: str | None = None) -> Choice:
    plain, version = resolved(name)
    origin = f"preset {name}" if reason is None else f"preset {name} ({reason})"
    coils = None if "@" in name and version <= _WITH_FORMER_BIAS.get(plain, 0) else 1
    for_mr = plain in ("mri", "mri-fast")
    return Choice(_pretrained(name), origin, for_mr, f"{plain}@{version}", coils)


def as_source(layer: nn.Module | PathLike | None) -> nn.Module | Path | None:
    return Path(layer) if isinstance(layer, str | os.PathLike) else layer


def given_layer(source: nn.Module | Path, *, for_pairs: bool) -> Choice:
    """The `Choice` of a layer or a layer file. Raises if it does not suit the job."""
    layer = load(source) if isinstance(source, Path) else source
    if not isinstance(layer, Filter):
        raise TypeError(
            f"layer is a {type(layer).__name__}: give a torchdiff layer, such as PeronaMalik(), "
            "or the name of a layer file."
        )
    name = source if isinstance(source, Path) else type(layer).__name__
    if layer.traits.upsamples:
        raise ArgumentError(
            "{} upsamples, and does not denoise: use {}.", name, Command("upsample")
        )
    if layer.traits.takes_pair and not for_pairs:
        raise ArgumentError("{} filters pairs: use it with {}.", name, Command("denoise_pair"))
    if for_pairs and not layer.traits.takes_pair:
        raise ArgumentError("{} filters single images: use it with {}.", name, Command("denoise"))
    origin = f"from {source}" if isinstance(source, Path) else "the given layer"
    return Choice(layer, origin, for_mr=is_current(layer) and not layer.traits.takes_series)


def is_current(layer: Filter) -> bool:
    """Whether a layer uses estimator 2 or later: a preset from release 0.3 on, or a fit of one."""
    return (layer.call_defaults.estimator or 1) > 1


def choose(asked: FilterChoice) -> Choice | None:
    """The filter that the options ask for, or None if the scan is to decide."""
    ways = {"preset": asked.preset, "layer": asked.layer, "method": asked.method}
    used = [name for name, value in ways.items() if value is not None]
    if asked.options and asked.method is None:
        used.append(next(iter(asked.options)))
    if len(used) > 1:
        names = Message(" and ".join("{}" for _ in used), *map(Argument, used))
        raise ArgumentError(
            "{} each set up the filter: keep one. {strength} adjusts any of them.", names
        )
    if asked.layer is not None:
        return given_layer(asked.layer, for_pairs=False)
    if asked.preset is not None:
        check_choice("preset", asked.preset, (*PRESETS, *PINNED))
        return _preset(asked.preset)
    return _method(asked) if used else None


def _method(asked: FilterChoice) -> Choice:
    method, options = "perona-malik" if asked.method is None else asked.method, dict(asked.options)
    check_choice("method", method, METHODS)
    kind = getattr(td, METHODS[method])
    accepted = inspect.signature(kind).parameters
    for name, value in asked.options.items():
        if name not in accepted:
            raise ArgumentError(
                "{} has no {}: choose another method, or leave it out.",
                Argument("method", method),
                Argument(name),
            )
        if isinstance(value, list) and "iterations" in accepted:
            options.setdefault("iterations", len(value))
    if "mode" in accepted:
        options["mode"] = method
    return Choice(kind(**options), f"method {method}")


def fast_preset(cause: str, reporter: Reporter) -> Choice:
    """mri-fast, for a job that a filter bank cannot do. `cause` is the argument responsible."""
    return _preset("mri-fast", reporter.phrase(Message("the default for {}", cause)))


def default_choice(found: Inspection, settings: Settings) -> Choice:
    """The best preset that is safe for this scan, and why."""
    scan = found.header
    if settings.coupled:
        return fast_preset(Message("{coupled:True}"), found.space.reporter)
    if scan.modality:
        name = {"CT": "ct", "MR": "mri", "PT": "pet"}.get(scan.modality, "mri-fast")
        reason = f"the modality is {scan.modality}"
    elif found.has_hounsfield_units:
        name, reason = "ct", "the values are Hounsfield units"
    else:
        name, reason = "mri", "no sign of CT"
    return _preset(name, reason)._replace(for_mr=name == "mri" and scan.modality != "PT")


def for_choice(found: Inspection, choice: Choice | None, settings: Settings) -> Inspection:
    """The inspection, redone with the outlier limits of the chosen or the default filter."""
    return found.for_filter((choice or default_choice(found, settings)).layer)
