"""The flags that choose and configure a published filter."""

from collections.abc import Callable, Mapping
from typing import Any

import click
from cloup import option, option_group

from torchdiff.cli.options import SCHEDULE, grouped
from torchdiff.workflows.settings import METHODS, FilterChoice


def _number_or_paper(text: str) -> float | str:
    return text if text == "paper" else float(text)


_FLAGS: dict[str, tuple[Any, str]] = {
    "kappa": (SCHEDULE, "Differences above this are kept as edges.  [default: follows the noise]"),
    "iterations": (int, "The number of steps to take."),
    "time_step": (SCHEDULE, "The length of a step.  [default: a stable one]"),
    "edge_stop": (str, "The edge-stopping function: exponential, rational or tukey."),
    "alpha": (float, "Raise it to make the rational edge-stopping function fall faster."),
    "connectivity": (int, "1 joins voxels across their faces, and 3 also at their corners."),
    "presmooth": (
        SCHEDULE,
        "Find the edges in a copy that is blurred by a Gaussian of this many voxels.",
    ),
    "fidelity": (float, "The data-fidelity weight, which keeps the result close to the input."),
    "window": (float, "For edge and coherence: the scale of the structure tensor, in voxels."),
    "tau": (float, "For implicit: the diffusion time."),
    "cycles": (int, "For implicit: the number of multigrid cycles."),
    "scheme": (str, "For adaptive: difference, central, roberts, expanded or subpixel."),
    "quantile": (float, "For adaptive: the fraction of the gradients that count as noise."),
    "tolerance": (float, "For adaptive: raise it to stop sooner."),
    "norm": (str, "For adaptive: measure gradients by their absolute or euclidean size."),
    "normalised": (bool, "For adaptive: stop by the normalised form of the relative SNR."),
    "max_iterations": (int, "For adaptive: the most steps to take."),
    "aggressiveness": (float, "For operational: 0 spares the edges, and 1 removes the noise."),
    "decay": (
        _number_or_paper,
        "For operational: the factor by which the threshold falls at each step, or 'paper'.",
    ),
}


def _flag(name: str, kind: Any, text: str) -> Callable[..., Any]:
    flag = "--" + name.replace("_", "-")
    if kind is bool:
        return option(flag, is_flag=True, default=None, help=text)
    return option(
        flag, type=kind, metavar="NUMBER" if kind is _number_or_paper else None, help=text
    )


method_flags = option_group(
    "The papers' methods, in place of a preset",
    option(
        "--method",
        type=click.Choice(list(METHODS)),
        metavar="NAME",
        help=f"One of {', '.join(METHODS)}. The flags below configure it. Given alone, they choose "
        "the first of these.",
    ),
    *[_flag(name, *rest) for name, rest in _FLAGS.items()],
)


def filter_choice(flags: Mapping[str, Any]) -> FilterChoice:
    given = {name: flags[name] for name in _FLAGS if flags[name] is not None}
    return grouped(FilterChoice, {**flags, "options": given})
