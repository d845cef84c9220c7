"""torchdiff denoise: the flags."""

from pathlib import Path
from typing import Any

import click

from torchdiff.cli import methods, options
from torchdiff.cli.guard import Inputs
from torchdiff.cli.options import FILE, POSITIVE


@click.command()
@click.argument("sources", metavar="IN...", nargs=-1, required=True, type=FILE)
@options.output(required=False)
@click.option("--output-dir", type=FILE, help="For many inputs, folders or a BIDS tree.")
@click.option(
    "--preset", type=click.Choice(methods.PRESETS), help="A fitted filter.  [default: by the scan]"
)
@click.option("--method", type=click.Choice(list(methods.METHODS)), help="A paper's filter.")
@click.option("--layer", type=FILE, help="A filter from a layer file.")
@click.option("--strength", type=POSITIVE, default=1.0, help="Above 1 smooths more; below, less.")
@click.option("--sigma", type=POSITIVE, help="The noise's deviation.  [default: estimated]")
@click.option(
    "--noise",
    type=click.Choice(["white", "correlated", "local"]),
    help="How to estimate it.  [default: local for the presets, else white]",
)
@click.option("--rician", is_flag=True, help="Also remove the bias of a magnitude MR image.")
@click.option("--tune", is_flag=True, help="First fit the filter to this scan, by itself.")
@click.option(
    "--coupled", is_flag=True, help="Let a 4-D file's volumes, or all inputs, share edges."
)
@click.option(
    "--sidecar", is_flag=True, help="Record the run in a JSON file, as --output-dir does."
)
@options.dimensions
@options.mask
@options.series
@options.dtype
@options.max_memory
@options.device
@options.report
@options.overwrite
@methods.layer_flags
def denoise(
    sources: tuple[Path, ...], output: Path | None, output_dir: Path | None, preset: str | None,
    method: str | None, layer: Path | None, report: Path | None, **flags: Any,
) -> None:  # fmt: skip
    """Remove the noise from scans and keep their edges.

    IN is an image file or a DICOM folder. With no flags the command estimates the noise, reads
    the spacing and prints what it chose. The flags from --kappa on are the options of --method.
    """
    if (output is None) == (output_dir is None) or (output is not None and len(sources) > 1):
        raise ValueError(
            "say where to write: -o FILE for one input, or --output-dir for any number."
        )

    from torchdiff.cli.denoiser import Settings
    from torchdiff.cli.job import denoise_files
    from torchdiff.io.neuro import sidecar_path

    settings = Settings(**{name: flags.pop(name) for name in Settings._fields})
    inputs = Inputs([*sources, settings.mask, layer])
    options.check_outputs(output, report, settings.overwrite, inputs)
    choice = methods.choose(preset, method, layer, flags)
    if output is not None:
        if settings.sidecar:
            inputs.protect(sidecar_path(output))
        denoise_files({sources[0]: output}, report, choice, settings)
    elif output_dir is not None:
        from torchdiff.cli.cohort import denoise_cohort

        denoise_cohort(sources, output_dir, report, layer, choice, settings._replace(sidecar=True))
