"""torchdiff denoise-pair."""

from pathlib import Path
from typing import Any

import click

from torchdiff.cli import options
from torchdiff.cli.options import FILE, POSITIVE, grouped
from torchdiff.cli.terminal import Terminal
from torchdiff.workflows.settings import PAIR_METHODS, Files, PairChoice, Settings


@click.command("denoise-pair")
@click.argument("first", metavar="A", type=FILE)
@click.argument("second", metavar="B", type=FILE)
@options.output()
@click.option(
    "--preset", type=options.PRESET, help="The filter for the mean.  [default: by the scan]"
)
@click.option("--method", type=click.Choice(PAIR_METHODS), help="One of Mayer's filters instead.")
@click.option("--layer", type=FILE, help="A pair filter from a layer file.")
@click.option(
    "--noise-reduction",
    type=click.FloatRange(0, 100, min_open=True, max_open=True),
    help="The percentage of the noise to remove; sets tau, or the wavelet's power.",
)
@click.option("--tau", type=POSITIVE, help="Diffusion: raise it to remove more noise.")
@click.option("--beta", type=float, help="Diffusion: the threshold in units of the local noise.")
@click.option("--gamma", type=float, help="Diffusion: how much the correlation counts.")
@click.option("--cycles", type=int, help="Diffusion: the number of multigrid cycles.")
@click.option("--levels", type=int, help="The number of wavelet scales, or of grids.")
@click.option("--power", type=POSITIVE, help="Wavelet: raise it to remove more noise.")
@options.dimensions
@options.mask
@options.two_series
@options.dtype
@options.max_memory
@options.device
@options.report
@options.overwrite
def denoise_pair(first: Path, second: Path, output: Path, **flags: Any) -> None:
    """Denoise the mean of two scans with independent noise.

    A and B are CT reconstructions from the even and the odd projections, or two repeats of an MR
    scan. By default B is shifted onto A, their difference shows the noise, and a preset filters
    their mean. --method and the flags from --layer to --power choose Mayer's filters, which align
    nothing.
    """
    from torchdiff.workflows.pair_files import denoise_pair_files

    asked, settings, files = (
        grouped(PairChoice, flags),
        grouped(Settings, flags),
        grouped(Files, flags),
    )
    denoise_pair_files((first, second), output, asked, settings, files, Terminal())
