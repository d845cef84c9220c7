"""The `torchdiff noise` command."""

import dataclasses
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from torchdiff.cli import options
from torchdiff.cli.options import grouped
from torchdiff.cli.terminal import Terminal, say
from torchdiff.workflows.settings import Files
from torchdiff.workflows.text import joined

if TYPE_CHECKING:
    from torchdiff.workflows.survey.noise import VolumeNoise


@click.command()
@click.argument("source", metavar="FILE", type=options.FILE)
@options.dimensions
@options.mask
@options.series
@options.as_json
def noise(source: Path, dimensions: int | None, as_json: bool, **flags: Any) -> None:
    """Measure a scan's noise.

    Prints three estimates. The first is the one that the presets use: sigma, its uncertainty, and
    the noise correlation. The second is the robust wavelet estimate that the papers' methods use.
    The third is Gerig's: the standard deviation in the quietest window of air and of tissue, which
    tends to be too low.
    """
    from torchdiff import io
    from torchdiff.measure.noise.profile import FORMER_FIELDS
    from torchdiff.workflows.inputs import say_input
    from torchdiff.workflows.pipeline.inspection import read_mask
    from torchdiff.workflows.survey.noise import survey_noise

    files, terminal = grouped(Files, flags), Terminal()
    scan = io.read(source, series=files.series_of(0))
    volumes = survey_noise(scan, read_mask(files.mask, [scan], source), dimensions, terminal)
    if as_json:
        records = [dataclasses.asdict(found) for found in volumes]
        for record in records:
            record |= {former: record[present] for former, present in FORMER_FIELDS.items()}
        click.echo(json.dumps({"file": str(source), "volumes": records}))
        return
    say_input(scan, source, terminal)
    for found in volumes:
        if len(volumes) > 1:
            say("Volume", found.volume)
        _show(found)


def _show(found: "VolumeNoise") -> None:
    from torchdiff.measure.noise.notes import margin

    say("Sigma", f"{found.correlated:.4g}, {margin(found.uncertainty)}")
    correlation = ", ".join(f"{value:z.2f}" for value in found.correlation)
    say("", f"correlation between neighbours along each axis: {correlation}")
    say("Wavelet", f"{found.sigma:.4g} (robust estimate), if all fine detail is white noise")
    for label, window in (("Air", found.background), ("Tissue", found.tissue)):
        if window is None:
            say(label, "no window: it is padding or constant")
        else:
            place = f"{joined(window.size)} window at ({joined(window.corner, ', ')})"
            say(label, f"{window.sd:.4g} in the {place}")
    for note in found.notes:
        say("Note", note)
