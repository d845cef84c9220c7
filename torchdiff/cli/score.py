"""The `torchdiff score` command."""

import json
import math
from pathlib import Path
from typing import Any

import click

from torchdiff.cli import options
from torchdiff.cli.options import FILE, grouped
from torchdiff.cli.terminal import Terminal, say
from torchdiff.workflows.settings import Files, Settings

_HARM, _GAIN = -0.1, 0.2  # decibels; between them a filter makes no difference worth having


@click.command()
@click.argument("first", metavar="A", type=FILE)
@click.argument("second", metavar="[B]", type=FILE, required=False)
@click.option(
    "--preset",
    "presets",
    type=options.PRESET,
    multiple=True,
    help="Score this preset; may be repeated.  [default: all, unless --layer is given]",
)
@click.option(
    "--layer",
    "layers",
    type=FILE,
    multiple=True,
    help="Score the filter in this layer file; may be repeated.",
)
@click.option("--match-scale", is_flag=True, help="First scale B to the mean of A.")
@click.option("--mask", type=FILE, help="Score where this is non-zero.  [default: in tissue]")
@options.dimensions
@options.two_series
@options.device
@options.as_json
def score(first: Path, second: Path | None, match_scale: bool, as_json: bool, **flags: Any) -> None:
    """Measure what each filter gains on two repeats of a scan.

    A is filtered as denoise would, and then has to predict B, whose noise is independent. B is
    first shifted onto A. The gain is in decibels: 0 is no better than A itself, 3 is as good as
    averaging two scans, and less than 0 is harm.

    Without B, the two middle volumes of A are the repeats.
    """
    from torchdiff.workflows.inputs import say_input
    from torchdiff.workflows.survey.score import contestants, gain, read_repeats

    choices, terminal = contestants(flags["presets"], flags["layers"]), Terminal()
    repeats = read_repeats(first, second, grouped(Files, flags), match_scale=match_scale)
    if not as_json:
        say_input(repeats.scan, first, terminal)
        say("Aligned", repeats.alignment)
        say("Noise", f"sigma {repeats.sigma:.4g} by the repeats' difference, motion included")
    for warning in repeats.warnings:
        terminal.warn(warning)
    settings = grouped(Settings, flags)
    gains = {name: gain(repeats, choice, settings) for name, choice in choices.items()}
    if as_json:
        finite = {name: value if value < math.inf else None for name, value in gains.items()}
        click.echo(json.dumps({"sigma": repeats.sigma, "gain_db": finite}))
        return
    width = max(map(len, gains))
    for index, (name, value) in enumerate(gains.items()):
        say("" if index else "Gain", f"{name:<{width}}  {_in_words(value)}")


def _in_words(decibels: float) -> str:
    if decibels == math.inf:
        return "more than these repeats can measure; is B independent of A?"
    gain = f"{round(decibels, 2) + 0.0:+6.2f} dB"
    if decibels < _HARM:
        return f"{gain}  worse than no filter"
    return f"{gain}  about the same as no filter" if decibels < _GAIN else gain
