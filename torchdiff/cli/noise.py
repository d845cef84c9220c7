"""torchdiff noise."""

import json
from pathlib import Path
from typing import Any

import click

from torchdiff.cli import options
from torchdiff.cli.terminal import joined, say


@click.command()
@click.argument("source", metavar="FILE", type=options.FILE)
@options.mask
@options.series
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
def noise(source: Path, mask: Path | None, series: str | None, as_json: bool) -> None:
    """Measure a scan's noise.

    Prints the robust estimate that the filters use, and Gerig's figures: the deviation in the
    quietest window of background and of tissue, which read low.
    """
    from torchdiff import io
    from torchdiff.core.image import admit
    from torchdiff.measure.noise import measure_image
    from torchdiff.measure.windows import quietest_windows

    scan = io.read(source, series=series)
    inside = options.read_mask(mask, [scan], source)
    records: list[dict[str, Any]] = []
    for index, volume in enumerate(scan.image.flatten(0, 1)[:, None, None]):
        image = admit(volume, scan.spacing, inside)
        found = quietest_windows(image)
        record: dict[str, Any] = {
            "volume": index,
            "sigma": measure_image(image, "white").sigma.item(),
            "correlated": measure_image(image, "correlated").sigma.item(),
        }
        for part in ("background", "tissue"):
            sd, corner = (
                getattr(found, part).item(),
                getattr(found, f"{part}_corner")[0, 0].tolist(),
            )
            record[part] = {"sd": sd, "corner": corner, "size": found.size} if sd else None
        records.append(record)
    if as_json:
        click.echo(json.dumps({"file": str(source), "volumes": records}))
        return
    options.introduce(scan, source)
    for record in records:
        if len(records) > 1:
            say("Volume", record["volume"])
        say("Sigma", f"{record['sigma']:.4g} (robust estimate)")
        if record["correlated"] > 1.05 * record["sigma"]:
            say("", f"{record['correlated']:.4g} allowing for its correlation between voxels")
        for part, label in (("background", "Air"), ("tissue", "Tissue")):
            text = "no window: it is padding or constant"
            if window := record[part]:
                place = f"{joined(window['size'])} window at ({joined(window['corner'], ', ')})"
                text = f"{window['sd']:.4g} in the {place}"
            say(label, text)
