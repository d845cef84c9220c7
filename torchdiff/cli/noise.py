"""torchdiff noise."""

import json
from pathlib import Path
from typing import Any

import click

from torchdiff.cli import options
from torchdiff.cli.terminal import joined, say


@click.command()
@click.argument("source", metavar="FILE", type=options.FILE)
@options.dimensions
@options.mask
@options.series
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
def noise(
    source: Path, dimensions: int | None, mask: Path | None, series: str | None, as_json: bool
) -> None:
    """Measure a scan's noise.

    Prints the level, grain and doubt that the presets use; the robust wavelet estimate that the
    papers' methods use; and Gerig's figures, the deviation in the quietest window of background
    and of tissue, which read low.
    """
    from torchdiff import estimate_noise, io, profile_noise
    from torchdiff.cli import verdict
    from torchdiff.core.image import admit, working_spacing
    from torchdiff.measure.windows import quietest_windows

    scan = io.read(source, series=series)
    inside = options.read_mask(mask, [scan], source)
    spacing = working_spacing(scan.spacing, scan.image.shape[2:], dimensions)
    records: list[dict[str, Any]] = []
    for index, volume in enumerate(scan.image.flatten(0, 1)[:, None, None]):
        found = quietest_windows(admit(volume, scan.spacing, inside))
        profile = profile_noise(volume, spacing=spacing, mask=inside)
        record: dict[str, Any] = {
            "volume": index,
            "sigma": estimate_noise(volume, spacing=spacing, mask=inside).item(),
            "correlated": profile.sigma.item(),
            "grain": profile.grain[0, 0].tolist(),
            "doubt": profile.doubt.item(),
            "share": profile.share.item(),
            "notes": verdict.notes([profile]),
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
        say("Sigma", f"{record['correlated']:.4g}, {verdict.margin(record['doubt'])}")
        grain = ", ".join(f"{round(value, 2) + 0.0:.2f}" for value in record["grain"])
        say("Grain", f"neighbours correlate by {grain} along the axes")
        say(
            "Wavelet", f"{record['sigma']:.4g} (robust estimate), if all fine detail is white noise"
        )
        for part, label in (("background", "Air"), ("tissue", "Tissue")):
            text = "no window: it is padding or constant"
            if window := record[part]:
                place = f"{joined(window['size'])} window at ({joined(window['corner'], ', ')})"
                text = f"{window['sd']:.4g} in the {place}"
            say(label, text)
        for note in record["notes"]:
            say("Note", note)
