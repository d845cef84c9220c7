"""The `torchdiff info` command."""

from pathlib import Path

import click

from torchdiff.cli import options
from torchdiff.cli.terminal import Terminal, say
from torchdiff.workflows.text import joined


@click.command()
@click.argument("source", metavar="FILE", type=options.FILE)
@options.series
def info(source: Path, series: tuple[str, ...]) -> None:
    """Show the format, values and geometry of a file or a DICOM folder."""
    from torchdiff import io
    from torchdiff.io.libraries import nib
    from torchdiff.io.scan import origin_of
    from torchdiff.workflows.inputs import say_input

    scan = io.read(source, series=series[0] if series else None)
    image, (dtype, slope, intercept) = scan.image, origin_of(scan).storage
    say_input(scan, source, Terminal())
    say("Format", origin_of(scan).format + (f", modality {scan.modality}" if scan.modality else ""))
    scaling = f", times {slope:g} plus {intercept:g}" if (slope, intercept) != (1, 0) else ""
    say("Stored", f"{dtype.name}{scaling}")
    finite = image[image.isfinite()]
    span = f"{finite.min():g} to {finite.max():g}" if len(finite) else "none finite"
    fractions = {"zero": image == 0, "not finite": ~image.isfinite()}
    fractions |= {} if scan.mask is None else {"padding": ~scan.mask}
    parts = [
        f"{where.sum() / image.numel():.1%} {name}"
        for name, where in fractions.items()
        if where.any()
    ]
    say("Values", ", ".join([span, *parts]))
    if scan.thickness:
        say("Slices", f"{scan.thickness:.3g} mm thick")
    if (step := origin_of(scan).time_step) and len(image) > 1:
        say("Timing", f"{step:g} s from volume to volume")
    if (table := origin_of(scan).gradients) is not None:
        say("b-values", f"{table.values.min():g} to {table.values.max():g}")
    say("Axes", f"towards {joined(nib.aff2axcodes(scan.affine), ', ')}")
    for row, label in zip(scan.affine[:3], ("Affine", "", ""), strict=True):
        say(label, "".join(f"{value + 0:10.3f}" for value in row))
