"""torchdiff denoise: the flags."""

from pathlib import Path
from typing import Any

import click

from torchdiff.cli import methods, options
from torchdiff.cli.options import FILE, POSITIVE


@click.command()
@click.argument("source", metavar="IN", type=FILE)
@options.output()
@click.option("--preset", type=click.Choice(methods.PRESETS), help="A fitted filter.  [default]")
@click.option("--method", type=click.Choice(list(methods.METHODS)), help="A paper's filter.")
@click.option("--layer", type=FILE, help="A filter from a layer file.")
@click.option("--strength", type=POSITIVE, default=1.0, help="Above 1 smooths more; below, less.")
@click.option("--sigma", type=POSITIVE, help="The noise's deviation.  [default: estimated]")
@click.option("--rician", is_flag=True, help="Also remove the bias of a magnitude MR image.")
@click.option("--tune", is_flag=True, help="First fit the filter to this scan, by itself.")
@options.dimensions
@options.mask
@options.device
@options.report
@options.overwrite
@methods.layer_flags
def denoise(
    source: Path,
    output: Path,
    preset: str | None,
    method: str | None,
    layer: Path | None,
    report: Path | None,
    **flags: Any,
) -> None:
    """Remove the noise from a scan and keep its edges.

    With no flags it estimates the noise, reads the spacing and prints what it chose. The flags
    from --kappa on are the options of --method.
    """
    from torchdiff.cli.job import Settings, denoise_file

    settings = Settings(**{name: flags.pop(name) for name in Settings._fields})
    options.check_outputs(output, report, settings.overwrite, [source, settings.mask, layer])
    denoise_file(source, output, report, methods.choose(preset, method, layer, flags), settings)
