"""The flags that set up a paper's filter."""

from collections.abc import Callable, Mapping
from typing import Any

import click

from torchdiff.cli.options import SCHEDULE, grouped
from torchdiff.workflows.settings import FilterChoice


def _number_or_paper(text: str) -> float | str:
    return text if text == "paper" else float(text)


_FLAGS: dict[str, tuple[Any, str]] = {
    "kappa": (SCHEDULE, "The threshold in intensity units.  [default: follows the noise]"),
    "iterations": (int, "The number of steps."),
    "time_step": (SCHEDULE, "The size of a step.  [default: a stable one]"),
    "edge_stop": (str, "exponential, rational or tukey."),
    "alpha": (float, "The extra exponent of the rational function."),
    "connectivity": (int, "1 for face neighbours, up to 3 for all."),
    "presmooth": (SCHEDULE, "The blur, in voxels, of the copy in which edges are found."),
    "fidelity": (float, "The pull back to the input."),
    "window": (float, "edge, coherence: the blur of the structure tensor, in voxels."),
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


def layer_flags(command: Callable[..., None]) -> Callable[..., None]:
    for name, (kind, text) in reversed(_FLAGS.items()):
        flag = "--" + name.replace("_", "-")
        if kind is bool:
            option = click.option(flag, is_flag=True, default=None, help=text)
        else:
            metavar = "NUMBER" if kind is _number_or_paper else None
            option = click.option(flag, type=kind, metavar=metavar, help=text)
        command = option(command)
    return command


def filter_choice(flags: Mapping[str, Any]) -> FilterChoice:
    given = {name: flags[name] for name in _FLAGS if flags[name] is not None}
    return grouped(FilterChoice, {**flags, "options": given})
