"""One HTML page for a cohort: thumbnails and noise figures, the worst scan first.

Each scan leaves an entry in a hidden folder, so the page also has those of other ranks and runs.
"""

import base64
import hashlib
import html
import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from torchdiff.io.atomic import staged
from torchdiff.io.sidecars import json_text, read_json
from torchdiff.io.tree import Passed
from torchdiff.measure.metrics import bright_tissue
from torchdiff.workflows.denoise.scans import Denoised
from torchdiff.workflows.denoise.setup import levels
from torchdiff.workflows.text import plain

PAGE = "torchdiff-report.html"

_ENTRIES = ".torchdiff"
_SIDE = 192  # pixels
_FRAME = """<!doctype html>
<html lang="en"><meta charset="utf-8"><title>torchdiff</title>
<style>body {{font-family: sans-serif}} td, th {{padding: .3em .8em; text-align: left}}</style>
<h1>{count} scans, the worst first</h1>
<p>Failures come first, and then the scans with the most noise for their contrast. Each picture
shows a middle slice before, after, and their difference, which should be noise and no anatomy.</p>
<table><tr><th>Scan<th>Sigma<th>Over the tissue's range<th>Picture<th>Notes
{rows}
</table>
<h2>Passed over</h2>
<table>
{passed}
</table></html>
"""


def figures_of(done: Denoised) -> dict[str, Any]:
    done = done.magnitudes() if done.result.is_complex() else done
    middle, sigma = len(done.result) // 2, float(levels(done.noises).median())
    before, after = (x[middle, 0].nan_to_num(0, 0, 0) for x in (done.scan.image, done.result))
    tissue = after[bright_tissue(after[None, None])[0, 0]]
    span = float(np.percentile(tissue if len(tissue) else after, 98) - after.min())
    steps = list(done.scan.spacing)
    if before.ndim == 3:
        across = min(
            range(3), key=lambda axis: (before.shape[axis] > 1, -round(steps[axis], 2), -axis)
        )
        before, after = (x.select(across, x.shape[across] // 2) for x in (before, after))
        del steps[across]
    low = float(after.min())
    panels = [
        (before - low) / (span or 1),
        (after - low) / (span or 1),
        0.5 + (before - after) / (6 * sigma or 1),
    ]
    grey = np.hstack([np.atleast_2d(panel.numpy()).T[::-1] for panel in panels]).clip(0, 1)
    sizes = np.multiply(before.shape, steps)
    width, height = np.resize(np.ceil(_SIDE * sizes / sizes.max()), 2).astype(int)
    picture = io.BytesIO()
    Image.fromarray((255 * grey).astype(np.uint8)).resize((3 * width, height)).save(
        picture, "JPEG", quality=85
    )
    return {
        "sigma": sigma,
        "share": sigma / (span or 1),
        "picture": base64.b64encode(picture.getvalue()).decode(),
    }


def note_scan(folder: Path, output: Path, entry: dict[str, Any]) -> None:
    name = output.relative_to(folder).as_posix()
    (folder / _ENTRIES).mkdir(exist_ok=True)
    target = folder / _ENTRIES / hashlib.sha256(name.encode(errors="replace")).hexdigest()[:20]
    with staged(target, overwrite=True) as draft:
        draft.write_text(json_text({"name": name} | entry))


def _text(value: object) -> str:
    return html.escape(plain(value))


def _row(entry: dict[str, Any]) -> str:
    cells = [_text(entry.get("name")), "", "", "", "<br>".join(map(_text, entry.get("notes", [])))]
    if "sigma" in entry:
        cells[1] = f"{entry['sigma']:.4g}"
    if "picture" in entry:
        cells[2] = f"{entry['share']:.1%}"
        source = f"data:image/jpeg;base64,{_text(entry['picture'])}"
        cells[3] = f'<img alt="Before, after, difference" src="{source}">'
    return "<tr>" + "".join(f"<td>{cell}" for cell in cells)


def write_page(folder: Path, passed: Passed) -> None:
    entries = [read_json(file) for file in (folder / _ENTRIES).glob("[!.]*")]
    entries.sort(
        key=lambda e: (-(math.inf if e.get("failed") else e.get("share", 0)), e.get("name", ""))
    )
    text = _FRAME.format(
        count=len(entries),
        rows="\n".join(map(_row, entries)),
        passed="\n".join(
            f"<tr><td>{_text(path)}<td>{_text(why)}" for path, why in sorted(passed.items())
        ),
    )
    with staged(folder / PAGE, overwrite=True) as draft:
        draft.write_text(text, "utf-8")
