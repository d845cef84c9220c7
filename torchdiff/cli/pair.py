"""The `torchdiff denoise-repeats` and `torchdiff denoise-pair` commands."""

from pathlib import Path
from typing import Any

import click
import cloup
from cloup import option, option_group

from torchdiff.cli import options
from torchdiff.cli.options import FILE, POSITIVE, grouped
from torchdiff.cli.terminal import Terminal
from torchdiff.workflows.settings import PAIR_METHODS, Files, PairChoice, Settings

_preset = option(
    "--preset", type=options.PRESET, help="The trained filter.  [default: chosen by the scan]"
)


@cloup.command("denoise-repeats")
@cloup.argument("scans", metavar="A B [C]...", nargs=-1, required=True, type=FILE)
@option_group("What to write", options.output(), options.report, options.dtype, options.overwrite)
@option_group(
    "How to filter",
    _preset,
    options.strength,
    options.keep_noise,
    options.volumes,
    options.mask,
    options.dimensions,
    options.two_series,
)
@option_group("Resources", options.max_memory, options.device)
def denoise_repeats(scans: tuple[Path, ...], output: Path, **flags: Any) -> None:
    """Align repeats of a scan, and denoise their mean.

    Example:

        \b
        torchdiff denoise-repeats run-1.nii.gz run-2.nii.gz run-3.nii.gz -o clean.nii.gz

    The result is on A's grid. The others may differ in position, field of view, axis order, scale
    and shading. Each is weighted by its noise level, and is left out where it disagrees with the
    others or has no data.
    """
    if len(scans) < 2:
        raise click.UsageError("give two or more scans, or use torchdiff denoise for one.")
    _run(scans, output, flags)


@cloup.command("denoise-pair")
@cloup.argument("first", metavar="A", type=FILE)
@cloup.argument("second", metavar="B", type=FILE)
@option_group("What to write", options.output(), options.report, options.dtype, options.overwrite)
@option_group(
    "How to filter",
    _preset,
    options.strength,
    options.keep_noise,
    options.volumes,
    options.mask,
    options.dimensions,
    options.two_series,
)
@option_group("Resources", options.max_memory, options.device)
@option_group(
    "Mayer's methods, which align nothing",
    option(
        "--method",
        type=click.Choice(PAIR_METHODS),
        help="The method to use. Given alone, the flags below choose the first.",
    ),
    option("--layer", type=FILE, help="Use the two-image filter in this layer file."),
    option(
        "--noise-reduction",
        type=click.FloatRange(0, 100, min_open=True, max_open=True),
        help="The percentage of the noise to remove. It chooses --tau or --power.",
    ),
    option("--tau", type=POSITIVE, help="The diffusion time. Raise it to remove more noise."),
    option("--beta", type=float, help="The threshold for edges, in units of the local noise."),
    option(
        "--gamma",
        type=float,
        help="The weight of the correlation between A and B in finding edges.",
    ),
    option("--cycles", type=int, help="The number of multigrid cycles."),
    option("--levels", type=int, help="The number of wavelet scales, or of grids."),
    option("--power", type=POSITIVE, help="For wavelet: raise it to remove more noise."),
)
def denoise_pair(first: Path, second: Path, output: Path, **flags: Any) -> None:
    """Denoise the mean of two scans with independent noise.

    Example:

        \b
        torchdiff denoise-pair first.nii.gz second.nii.gz -o clean.nii.gz

    A and B are two repeats of an MR scan, or CT reconstructions from the even and the odd
    projections. By default this is denoise-repeats for two scans.
    """
    _run((first, second), output, flags)


def _run(scans: tuple[Path, ...], output: Path, flags: dict[str, Any]) -> None:
    from torchdiff.workflows.pair.job import denoise_pair_files

    asked, settings, files = (
        grouped(PairChoice, flags),
        grouped(Settings, flags),
        grouped(Files, flags),
    )
    denoise_pair_files(scans, output, asked, settings, files, Terminal())
