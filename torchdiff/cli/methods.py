"""From the flags of `denoise` to a layer."""

import inspect
from pathlib import Path
from typing import Any

import click

import torchdiff
from torchdiff.cli.options import SCHEDULE

PRESETS = ["mri", "ct", "mri-fast"]
METHODS = {
    "perona-malik": "PeronaMalik",
    "adaptive": "AdaptiveDiffusion",
    "operational": "OperationalDiffusion",
    "implicit": "ImplicitDiffusion",
}


def _number_or_paper(text: str) -> float | str:
    return text if text == "paper" else float(text)


_FLAGS: dict[str, tuple[Any, str]] = {
    "kappa": (SCHEDULE, "The threshold in intensity units.  [default: twice the noise]"),
    "iterations": (int, "The number of steps."),
    "time_step": (SCHEDULE, "The size of a step.  [default: a stable one]"),
    "edge_stop": (str, "exponential, rational or tukey."),
    "alpha": (float, "The extra exponent of the rational function."),
    "connectivity": (int, "1 for face neighbours, up to 3 for all."),
    "presmooth": (SCHEDULE, "The blur, in voxels, of the copy in which edges are found."),
    "fidelity": (float, "The pull back to the input."),
    "tau": (float, "implicit: the diffusion time."),
    "cycles": (int, "implicit: the number of multigrid cycles."),
    "scheme": (str, "adaptive: difference, central, roberts, expanded or subpixel."),
    "quantile": (float, "adaptive: the share of gradients below the threshold."),
    "tolerance": (float, "adaptive: raise it to stop sooner."),
    "norm": (str, "adaptive: absolute or euclidean."),
    "normalised": (bool, "adaptive: stop on the normalised relative SNR."),
    "max_iterations": (int, "adaptive: the most steps to take."),
    "aggressiveness": (float, "operational: from 0, spare edges, to 1, remove noise."),
    "decay": (_number_or_paper, "operational: the threshold's factor per step, or 'paper'."),
}


def layer_flags(command: Any) -> Any:
    for name, (kind, text) in reversed(_FLAGS.items()):
        how: Any = {"is_flag": True} if kind is bool else {"type": kind}
        how |= {"metavar": "NUMBER"} if kind is _number_or_paper else {}
        command = click.option(flag(name), name, default=None, help=text, **how)(command)
    return command


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def choose(
    preset: str | None, method: str | None, file: Path | None, flags: dict[str, Any]
) -> tuple[Any, str]:
    """The layer, and a few words on where it comes from; no layer if the scan is to decide."""
    options = {name: value for name, value in flags.items() if value is not None}
    given = {"--preset": preset, "--layer": file, "--method": method}
    sources = [name for name, value in given.items() if value is not None]
    if options and method is None:
        sources.append(flag(next(iter(options))))
    if len(sources) > 1:
        raise ValueError(
            f"{' and '.join(sources)} each set up the filter: keep one. "
            "--strength adjusts any of them."
        )
    if file is not None:
        stored = torchdiff.load(file)
        if getattr(stored, "_takes_pair", False):
            raise ValueError(f"{file} filters pairs: use it with torchdiff denoise-pair.")
        if isinstance(stored, torchdiff.ReverseDiffusion):
            raise ValueError(f"{file} upsamples, and does not denoise: use torchdiff upsample.")
        return stored, f"from {file}"
    if method is None and not options:
        return (torchdiff.pretrained(preset), f"preset {preset}") if preset else (None, "")
    method = method or "perona-malik"
    kind = getattr(torchdiff, METHODS[method])
    accepted = inspect.signature(kind).parameters
    for name in options:
        if name not in accepted:
            offered = ", ".join(flag(other) for other in _FLAGS if other in accepted)
            raise ValueError(
                f"--method {method} has no {flag(name)}: choose another method, or use {offered}."
            )
    for value in list(options.values()):
        if isinstance(value, list) and "iterations" in accepted:
            options.setdefault("iterations", len(value))
    return kind(**options), f"method {method}"


def stops_itself(layer: Any) -> bool:
    automatic = isinstance(layer, torchdiff.AdaptiveDiffusion | torchdiff.OperationalDiffusion)
    return automatic or getattr(layer, "stop", None) is not None
