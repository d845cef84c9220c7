"""Draw the README's picture, and the one with which each method's page opens.

A page's picture is drawn by the page's own first example. The README's and the viewer's show the
Colin27 crop with 7% Rician noise. The viewer's picture needs Chromium.
"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import sizes
from common import parser, psnr, quality_case
from matplotlib.figure import Figure
from PIL import Image, ImageOps
from playwright.sync_api import sync_playwright
from torch import Tensor

import torchdiff as td
from torchdiff.cli import commands

DOCS = Path(__file__).resolve().parents[1] / "docs"
SLICE = sizes.length(18)
PAGES = [
    "adaptive",
    "ct",
    "curvature",
    "noise",
    "operational",
    "perona-malik",
    "presets",
    "series",
    "tensor",
    "thin-slices",
    "upsampling",
]


def before_and_after(clean: Tensor, noisy: Tensor) -> Figure:
    result = td.denoise(td.io.Scan(noisy), rician=True).image
    images = {
        f"With 7% noise: {psnr(noisy, clean):.1f} dB": noisy,
        f"torchdiff denoise --rician: {psnr(result, clean):.1f} dB": result,
        "The original": clean,
    }
    figure = Figure(figsize=(9, 3.25), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 3), images.items(), strict=True):
        axes.imshow(
            image[0, 0, :, :, SLICE].T,
            "gray",
            clim=(20, 135),
            origin="lower",
            interpolation="nearest",
        )
        axes.set_title(title, fontsize=10)
        axes.axis("off")
    return figure


def first_example(page: str) -> Figure:
    text, names = (DOCS / f"{page}.md").read_text("utf-8"), {}
    exec(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)[0], names)
    return names["figure"]


def draw_viewer(output: Path) -> None:
    line = ["denoise", "t1.nii.gz", "-o", "clean.nii.gz", "--report", "look.html"]
    commands(line, standalone_mode=False)
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 1000, "height": 680})
        tab.goto(Path("look.html").absolute().as_uri())
        tab.wait_for_selector("body[data-ready]")
        tab.fill("#slice", str(SLICE))
        tab.screenshot(path=output / "checking.png")


def draw_thumbnail(page: str, output: Path) -> None:
    picture = Image.open(output / f"{page}.png").convert("RGB")
    if picture.width > 2.5 * picture.height:  # of a row of panels, the first two or three
        picture = picture.crop(
            (0, 0, picture.width * (3 if picture.width > 1000 else 4) // 4, picture.height)
        )
    (output / "thumbnails").mkdir(exist_ok=True)
    ImageOps.pad(picture, (440, 170), color="white").save(
        output / f"thumbnails/{page}.jpg", quality=85
    )


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=PAGES, default=PAGES)
    arguments.add_argument("--output", type=Path, default=DOCS / "pictures")
    options = arguments.parse_args()
    output = options.output.absolute()
    clean, noisy, _ = quality_case(options.data, 7)
    before_and_after(clean, noisy).savefig(output / "before-after.png", dpi=100)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        td.io.write(td.io.Scan(noisy), "t1.nii.gz")
        commands(["demo", "--no-browser"], standalone_mode=False)
        for page in options.only:
            first_example(page).savefig(output / f"{page}.png", dpi=100)
        draw_viewer(output)
    for page in (*options.only, "checking"):
        draw_thumbnail(page, output)
