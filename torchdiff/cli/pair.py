"""torchdiff denoise-pair."""

from pathlib import Path
from typing import Any

import click

from torchdiff.cli import options
from torchdiff.cli.options import FILE, POSITIVE
from torchdiff.cli.terminal import say, warn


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
@options.device
@options.report
@options.overwrite
def denoise_pair(
    first: Path, second: Path, output: Path, method: str | None, layer: Path | None,
    noise_reduction: float | None, dimensions: int | None, mask: Path | None, device: str,
    report: Path | None, overwrite: bool, **flags: Any,
) -> None:  # fmt: skip
    """Denoise the mean of two scans with independent noise.

    A and B are CT reconstructions from the even and the odd projections, or two repeats of an MR
    scan with no motion between them.
    """
    import torch

    from torchdiff import io
    from torchdiff.cli.job import deliver
    from torchdiff.core.image import working_spacing
    from torchdiff.io.scan import check_same_grid
    from torchdiff.schemes.calibration import NoiseProbe

    options.check_outputs(output, report, overwrite, [first, second, mask, layer])
    given = {name: value for name, value in flags.items() if value is not None}
    build, dial = _builder(method, layer, noise_reduction, given)
    chosen, target = build(), options.pick_device(device)
    scan, other = io.read(first), io.read(second)
    check_same_grid(scan, other, first, second)
    a, b = scan.image, other.image
    if a.shape[:2] != b.shape[:2]:
        raise ValueError(
            f"{first} and {second} differ in their number of volumes "
            f"({a.shape[:2].numel()} against {b.shape[:2].numel()}): give two that match."
        )
    b, inside = b.reshape(a.shape), options.read_mask(mask, scan, first)
    spacing = working_spacing(scan.spacing, a.shape[2:], dimensions)
    options.introduce(scan, first)
    options.introduce(other, second)

    with torch.no_grad():
        if not (a - b).nan_to_num(0).any():
            warn("the two images are identical, so no noise can be told apart and nothing changes.")
            noise_reduction = None
        probe = NoiseProbe(a, b, spacing, inside)
        if noise_reduction is not None:
            chosen = build(**{dial: probe.setting(lambda v: build(**{dial: v}), noise_reduction)})
        say("Filter", chosen)
        if probe.usable:
            say("Noise", f"about {probe.reduction(chosen):.0f}% removed in flat regions")
        call = {"spacing": spacing, "mask": None if inside is None else inside.to(target)}
        chosen = chosen.to(target)
        pairs = zip(a.split(1), b.split(1), strict=True)
        result = torch.cat([chosen(x.to(target), y.to(target), **call).cpu() for x, y in pairs])
        figure = None
        if report is not None:
            from torchdiff.cli.report import pair_report

            title = f"The mean of {first.name} and {second.name}"
            figure = pair_report(scan, b, result, title, spacing, inside)
    deliver(scan.with_image(result), output, figure, report, overwrite)


def _builder(
    method: str | None, file: Path | None, reduction: float | None, given: dict[str, Any]
) -> tuple[Any, str]:
    """What makes the layer, and the option that sets how much noise it removes."""
    import functools

    import torchdiff as td

    if file is not None:
        if method or reduction or given:
            raise ValueError("--layer sets up the whole filter: leave out the other filter flags.")
        stored = td.load(file)
        if not getattr(stored, "_takes_pair", False):
            raise ValueError(f"{file} filters single images: use it with torchdiff denoise.")
        return lambda: stored, ""
    wavelet = method == "wavelet"
    accepted = ("power", "levels") if wavelet else ("tau", "beta", "gamma", "cycles", "levels")
    for name in given:
        if name not in accepted:
            raise ValueError(f"--method {method or 'isotropic'} has no --{name}: leave it out.")
    if reduction is not None and accepted[0] in given:
        raise ValueError(f"--noise-reduction chooses --{accepted[0]}: give one of the two.")
    if wavelet:
        return functools.partial(td.CorrelationWavelet, **given), "power"
    return functools.partial(
        td.CorrelationDiffusion, anisotropic=method == "anisotropic", **given
    ), "tau"
