"""torchdiff score."""

import json
import math
from pathlib import Path

import click

from torchdiff.cli import methods, options
from torchdiff.cli.options import FILE
from torchdiff.cli.terminal import say, warn

_HARM, _GAIN = -0.1, 0.2  # decibels; between them a filter makes no difference worth having


@click.command()
@click.argument("first", metavar="A", type=FILE)
@click.argument("second", metavar="[B]", type=FILE, required=False)
@click.option(
    "--preset",
    "presets",
    type=click.Choice(methods.PRESETS),
    multiple=True,
    help="Score this one; may be repeated.  [default: all, unless --layer is given]",
)
@click.option("--layer", "layers", type=FILE, multiple=True, help="Score a layer file, likewise.")
@click.option("--match-scale", is_flag=True, help="First scale B to the mean of A.")
@click.option("--mask", type=FILE, help="Score where this is non-zero.  [default: in tissue]")
@options.dimensions
@click.option("--series", multiple=True, help="For DICOM folders: once for A, then once for B.")
@options.device
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
def score(
    first: Path,
    second: Path | None,
    presets: tuple[str, ...],
    layers: tuple[Path, ...],
    match_scale: bool,
    mask: Path | None,
    dimensions: int | None,
    series: tuple[str, ...],
    device: str,
    as_json: bool,
) -> None:
    """Measure what each filter gains on two repeats of a scan.

    A is filtered as denoise would, and then has to predict B, whose noise is independent. The gain
    is in decibels: 0 is no better than A itself, 3 is as good as averaging two scans, and less
    than 0 is harm. Without B, the two middle volumes of A are the repeats.
    """
    from torchdiff.cli.denoiser import Settings
    from torchdiff.cli.score_job import gain, read_repeats

    if not presets and not layers:
        presets = tuple(methods.PRESETS)
    choices = {name: methods.choose(name, None, None, {}) for name in presets}
    choices |= {str(file): methods.choose(None, None, file, {}) for file in layers}
    settings = Settings(dimensions=dimensions, device=device, mask=mask)
    repeats = read_repeats(first, second, series, settings, match_scale)
    if not as_json:
        options.introduce(repeats.scan, first)
        say("Noise", f"sigma {repeats.sigma:.4g} by the repeats' difference, motion included")
    for doubt in repeats.doubts:
        warn(doubt)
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
    figure = f"{round(decibels, 2) + 0.0:+6.2f} dB"
    if decibels < _HARM:
        return f"{figure}  worse than no filter"
    return f"{figure}  about the same as no filter" if decibels < _GAIN else figure
