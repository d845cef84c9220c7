"""torchdiff denoise-pair."""

from pathlib import Path
from typing import Any

import click

from torchdiff.cli import options
from torchdiff.cli.guard import Inputs
from torchdiff.cli.options import FILE, POSITIVE


@click.command("denoise-pair")
@click.argument("first", metavar="A", type=FILE)
@click.argument("second", metavar="B", type=FILE)
@options.output()
@click.option(
    "--method",
    type=click.Choice(["isotropic", "anisotropic", "wavelet"]),
    help="[default: isotropic]",
)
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
@click.option("--series", multiple=True, help="For DICOM folders: once for A, then once for B.")
@options.dtype
@options.max_memory
@options.device
@options.report
@options.overwrite
def denoise_pair(
    first: Path, second: Path, output: Path, method: str | None, layer: Path | None,
    noise_reduction: float | None, series: tuple[str, ...], report: Path | None, **flags: Any,
) -> None:  # fmt: skip
    """Denoise the mean of two scans with independent noise.

    A and B are CT reconstructions from the even and the odd projections, or two repeats of an MR
    scan with no motion between them.
    """
    from torchdiff.cli.denoiser import Settings
    from torchdiff.cli.pair_job import denoise_pair_files

    settings = Settings(**{name: flags.pop(name) for name in Settings._fields if name in flags})
    inputs = Inputs([first, second, settings.mask, layer])
    options.check_outputs(output, report, settings.overwrite, inputs)
    given = {name: value for name, value in flags.items() if value is not None}
    build = _builder(method, layer, noise_reduction, given)
    denoise_pair_files((first, second), output, report, build, noise_reduction, series, settings)


def _builder(
    method: str | None, file: Path | None, reduction: float | None, given: dict[str, Any]
) -> Any:
    import torchdiff as td

    if file is not None:
        if method or reduction or given:
            raise ValueError("--layer sets up the whole filter: leave out the other filter flags.")
        stored = td.load(file)
        if not getattr(stored, "_takes_pair", False):
            raise ValueError(f"{file} filters single images: use it with torchdiff denoise.")
        return lambda setting: stored
    wavelet = method == "wavelet"
    accepted = ("power", "levels") if wavelet else ("tau", "beta", "gamma", "cycles", "levels")
    for name in given:
        if name not in accepted:
            raise ValueError(f"--method {method or 'isotropic'} has no --{name}: leave it out.")
    if reduction is not None and accepted[0] in given:
        raise ValueError(f"--noise-reduction chooses --{accepted[0]}: give one of the two.")
    kind: Any = td.CorrelationWavelet if wavelet else td.CorrelationDiffusion
    given = given if wavelet else given | {"anisotropic": method == "anisotropic"}
    return lambda setting: kind(**(given if setting is None else given | {accepted[0]: setting}))
