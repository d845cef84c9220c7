"""One page and one table for a cohort, with failures and bad verdicts first.

Each scan leaves an entry in a hidden folder, so the page also has those of other ranks and runs.
"""

import base64
import csv
import hashlib
import io
import os
import urllib.parse
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont

from torchdiff.io.atomic import staged
from torchdiff.io.scan import has_orientation
from torchdiff.io.sidecars import json_text, read_json
from torchdiff.io.tree import Passed
from torchdiff.measure.removal import THRESHOLD, axes_across
from torchdiff.workflows.report.comparison import Comparison, typical_change, window
from torchdiff.workflows.report.orientation import Orientation, Plane
from torchdiff.workflows.report.viewer import fill, sentence, text
from torchdiff.workflows.text import plain

PAGE, TABLE, VIEWERS = "torchdiff-report.html", "torchdiff-report.tsv", "torchdiff-viewers"

_ENTRIES = ".torchdiff"
_SIDE = 320  # pixels
_COLUMNS = {
    "name": "Scan",
    "result": "Result",
    "score": "Score",
    "filter": "Filter",
    "sigma": "Noise",
    "removed": "Removed",
    "relative": "Removed over noise",
    "contrast_kept": "Contrast kept",
    "response_kept": "Response kept",
    "added_smoothness": "Added FWHM",
    "notes": "Notes",
}
_NUMBERS = {"score": ".2f", "sigma": ".3g", "removed": ".3g", "relative": ".2f"}
_NUMBERS |= {"contrast_kept": ".0%", "response_kept": ".0%", "added_smoothness": ".1f"}

Entry = dict[str, Any]


def entry_of(comparison: Comparison) -> Entry:
    """A scan's entry on the page: a picture of its middle volume, and the size of the change."""
    middle, scan = len(comparison.result) // 2, comparison.scan
    before, after = (x[middle, 0] for x in (comparison.scan.image, comparison.result))
    if is_finer := before.shape != after.shape:
        before = torch.nn.functional.interpolate(
            before[None, None], after.shape, mode="nearest-exact"
        )[0, 0]
    (low, high), change = window(after, comparison.is_ct), typical_change(before, after)
    sizes, orientation = (*scan.image.shape[2:], 1, 1)[:3], Orientation(scan.affine)
    order = axes_across(sizes, scan.spacing)
    plane = orientation.plane_across(order[1] if is_finer and sizes[order[0]] > 1 else order[0])
    first, second = (np.nan_to_num(orientation.picture(x, plane)) for x in (before, after))
    panels = [(first - low) / (high - low), (second - low) / (high - low)]
    panels.append(0.5 + (first - second) / (6 * change or 1))
    lengths = np.multiply(sizes, (*scan.spacing, 1, 1)[:3])[orientation.order]
    lengths = lengths[[plane.side, plane.up]]
    width, height = np.ceil(_SIDE * lengths / lengths.max()).astype(int).tolist()
    image = Image.fromarray((255 * np.hstack(panels).clip(0, 1)).astype(np.uint8))
    image, picture = image.resize((3 * width, height)), io.BytesIO()
    if has_orientation(scan):
        _mark_sides(image, plane, width)
    image.save(picture, "JPEG")
    removed = {} if is_finer else {"removed": change}
    return {"picture": base64.b64encode(picture.getvalue()).decode()} | removed


def _mark_sides(image: Image.Image, plane: Plane, width: int) -> None:
    """Write the side letters on the middle panel, large enough to read in a thumbnail."""
    pen, font = ImageDraw.Draw(image), ImageFont.load_default(28)
    ends = (width + 3, 2 * width - 3)
    for letter, x, anchor in zip(plane.letters[:2], ends, ("lm", "rm"), strict=True):
        pen.text((x, image.height / 2), letter, 255, font, anchor, stroke_width=2, stroke_fill=0)


def _entry_file(folder: Path, name: str) -> Path:
    return folder / _ENTRIES / hashlib.sha256(name.encode(errors="replace")).hexdigest()[:20]


def is_noted(folder: Path, output: Path) -> bool:
    """Whether the page knows that this output was written."""
    entry = read_json(_entry_file(folder, output.relative_to(folder).as_posix()))
    return bool(entry) and not entry.get("failed")


def note_scan(folder: Path, output: Path, entry: Entry) -> None:
    name = output.relative_to(folder).as_posix()
    (folder / _ENTRIES).mkdir(exist_ok=True)
    target = _entry_file(folder, name)
    with staged(target, overwrite=True) as draft:
        draft.write_text(json_text({"name": name} | entry))


def viewer_for(folder: Path, output: Path) -> Path:
    return folder / VIEWERS / f"{output.relative_to(folder)}.html"


def is_page(path: Path) -> bool:
    with path.open("rb") as file:
        return b"<title>torchdiff</title>" in file.read(1000)


def _result(entry: Entry) -> str:
    if entry.get("failed"):
        return "failed"
    if "score" not in entry:
        return "done" if entry.get("filter") else "copied"
    by_score = "removed anatomy" if entry["score"] > THRESHOLD else "removed noise"
    return entry.get("finding", by_score)


def _is_bad(entry: Entry) -> bool:
    return entry["result"] in ("failed", "removed anatomy")


def _link(target: Path, page: Path) -> str:
    try:
        relative = Path(os.path.relpath(target, page.parent)).as_posix()
    except ValueError:  # on Windows, no relative path leads to another drive
        return target.absolute().as_uri()
    return "./" + urllib.parse.quote(relative, errors="surrogateescape")


def _row(entry: Entry, folder: Path, page: Path) -> str:
    name, viewer = text(entry["name"]), viewer_for(folder, folder / entry["name"])
    if viewer.exists() and entry.get("has_viewer"):
        name = f'<a href="{_link(viewer, page)}">{name}</a>'
    cells = {
        "name": f"<td>{name}",
        "result": f'<td class="{"bad" if _is_bad(entry) else "good"}">{entry["result"]}',
        "filter": f"<td>{text(entry.get('filter') or '')}",
        "notes": "<td>" + "<br>".join(text(sentence(note)) for note in entry.get("notes", [])),
    }
    for key, form in _NUMBERS.items():
        shown = format(entry[key], form) if key in entry else ""
        cells[key] = f'<td data-value="{float(entry.get(key, -1))}">{shown}'
    source = f"data:image/jpeg;base64,{text(entry.get('picture'))}"
    picture = f'<img alt="Before, after, difference" src="{source}">' if "picture" in entry else ""
    return f"<tr>{''.join(cells[key] for key in _COLUMNS)}<td>{picture}"


def _table(entries: list[Entry]) -> str:
    def cell(key: str, value: Any) -> str:
        if value in (None, [], ""):
            return "n/a"
        if key in _NUMBERS:
            return f"{value:.4g}"
        words = plain(" ".join(value) if key == "notes" else value)
        # A spreadsheet would take text that begins so for a formula.
        return f"'{words}" if words.lstrip().startswith(("=", "+", "-", "@")) else words

    content = io.StringIO()
    writer = csv.writer(content, "excel-tab", lineterminator="\n")
    writer.writerow(heading.lower() for heading in _COLUMNS.values())
    writer.writerows([cell(key, entry.get(key)) for key in _COLUMNS] for entry in entries)
    return content.getvalue()


def write_page(folder: Path, passed: Passed, also: Path | None) -> int:
    """Write the page and the table, with a copy at `also`. Returns how many scans lost anatomy."""
    entries = [read_json(file) for file in (folder / _ENTRIES).glob("[!.]*")]
    entries = [entry | {"result": _result(entry)} for entry in entries if "name" in entry]
    entries.sort(key=lambda e: (not e.get("failed"), -round(e.get("score", 0), 2), e["name"]))
    failed, harmed = (
        sum(e["result"] == kind for e in entries) for kind in ("failed", "removed anatomy")
    )
    skipped = "".join(
        f"<tr><td>{text(path)}<td>{text(why)}" for path, why in sorted(passed.items())
    )
    contents = {folder / TABLE: _table(entries)}
    for page in filter(None, (folder / PAGE, also)):
        contents[page] = fill(
            "cohort",
            summary=f"Of {len(entries)} scans, {failed} failed and {harmed} lost anatomy",
            headings="".join(
                f"<th><button>{name}</button>" for name in (*_COLUMNS.values(), "Picture")
            ),
            rows="\n".join(_row(entry, folder, page) for entry in entries),
            passed=f"<h2>Passed over</h2><table>{skipped}</table>" if skipped else "",
        )
    for path, content in contents.items():
        with staged(path, overwrite=True) as draft:
            draft.write_text(content, "utf-8")
    return harmed
