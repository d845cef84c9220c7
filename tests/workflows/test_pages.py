"""The viewer and the cohort page, in headless Chromium."""

import base64
import csv
import html
import io
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from playwright.sync_api import sync_playwright

import torchdiff as td
from tests.helpers import (
    OBLIQUE,
    ball,
    coarse_head,
    load_nifti,
    noisy_ball,
    randn,
    save_nifti,
    save_series,
)
from torchdiff.workflows.cohort.page import entry_of
from torchdiff.workflows.report import figure, viewer
from torchdiff.workflows.report.comparison import Comparison

MARKUP = "=<img src=x onerror=alert(1)>&'\"$title#.nii"
FAST = ("--preset", "mri-fast")
PIXELS = """id => {
    const canvas = document.getElementById(id);
    const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
    const rows = [];
    for (let y = 0; y < canvas.height; y += 4) {
        const row = pixels.subarray(4 * y * canvas.width, 4 * (y + 1) * canvas.width);
        rows.push([...row.filter((value, index) => index % 16 === 2)]);
    }
    return rows;
}"""


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None and "TORCHDIFF_NEEDS_BROWSER" not in os.environ:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def opened(browser):
    """Opens a file. The page may log no error, open no dialog, and ask for nothing but files."""
    page, faults = browser.new_page(viewport={"width": 1100, "height": 800}), []
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    for event in ("pageerror", "dialog"):
        page.on(event, lambda what: faults.append(what))
    page.on("request", lambda r: r.url.startswith(("file:", "data:")) or faults.append(r.url))

    def open_file(path, is_viewer=True):
        page.goto(Path(path).absolute().as_uri())
        if is_viewer:
            page.wait_for_selector("body[data-ready]")
        return page

    yield open_file
    page.close()
    assert not faults


def shown(page, plane="axial"):
    return np.array(page.evaluate(PIXELS, plane), float)


def status(page):
    return page.inner_text("#status")


def test_scrolling_wiping_zooming_and_the_maps(run, opened):
    series = torch.stack([noisy_ball(40, 44, 20, sigma=12, seed=k) for k in (0, 1)], -1)
    save_nifti(MARKUP, series[0, 0].numpy(), np.diag([1, 1, 2, 1]))
    run("denoise", f"./{MARKUP}", "-o", "out.nii", "--report", "look.html", *FAST)
    page = opened("look.html")
    assert page.inner_text("h1") == MARKUP and "preset mri-fast" in page.inner_text("header")
    page.locator("#slice").fill("9")
    page.hover("#axial")
    middle = shown(page)
    page.mouse.wheel(0, -100)
    page.wait_for_function("() => document.getElementById('slice').value == 10")
    page.click("h1")
    page.keyboard.press("ArrowUp")
    assert "Slice 12 of 20 (axial)" in status(page) and (shown(page) != middle).any()
    views = {}
    for key in "badnv":
        page.keyboard.press(key)
        views[key] = shown(page)
    assert np.abs(np.diff(views["a"])).mean() < 0.7 * np.abs(np.diff(views["b"])).mean()
    assert (views["d"] != views["a"]).any() and (views["n"] != views["a"]).any()
    page.keyboard.press("w")
    box = page.locator("#axial").bounding_box()
    page.mouse.click(box["x"] + 0.4 * box["width"], box["y"] + box["height"] / 2)
    wiped, cut = shown(page)[12:], int(0.4 * views["a"].shape[1])
    assert (wiped[:, : cut - 2] == views["b"][12:, : cut - 2]).all()
    assert (wiped[:, cut + 2 :] == views["a"][12:, cut + 2 :]).all()
    for key, text in (
        ("ArrowRight", "volume 1"),
        ("ArrowLeft", "volume 0"),
        ("p", "coronal"),
        ("+", "zoom 1.5"),
    ):
        page.keyboard.press(key)
        assert text in status(page)
    page.keyboard.press("f")
    page.wait_for_function("() => state.showsBefore")


@pytest.mark.parametrize("turn", [np.eye(4), np.eye(4)[:, [2, 0, 1, 3]] * [-1, 1, -1, 1]])
def test_the_patients_right_and_front_are_where_the_letters_say(run, opened, turn):
    affine, shape = OBLIQUE @ turn, (30, 32, 28)
    world = np.moveaxis(np.indices(shape), 0, -1) @ affine[:3, :3].T
    world -= world.mean((0, 1, 2))
    bright = 100 + 60 * np.tanh(world[..., 0] / 8) + 30 * np.tanh(world[..., 1] / 8)
    save_nifti("in.nii", bright + randn(*shape).numpy(), affine)
    run("denoise", "in.nii", "-o", "out.nii", "--report", "look.html", *FAST)
    page = opened("look.html")
    while "axial" not in status(page):
        page.keyboard.press("p")
    page.keyboard.press("a")
    picture = shown(page)
    row, column = np.array(picture.shape) // 2
    assert "oblique" in status(page) and page.evaluate("state.plane.letters") == "RLAP"
    assert picture[row, column - 30] > picture[row, column + 30] + 50
    assert picture[row - 30, column] > picture[row + 30, column] + 10


def test_ct_has_its_windows_and_the_page_has_no_patient(run, opened, tmp_path):
    def named(dataset, k):
        dataset.PatientName, dataset.PatientID = "Surname^Given", "identifier-77"

    save_series(tmp_path / "ct", (noisy_ball(30, 32, 6)[0, 0] + 950).short().numpy(), change=named)
    run("denoise", "ct", "-o", "out.nii", "--report", "look.html")
    assert not re.search("Surname|identifier-77", Path("look.html").read_text())
    page = opened("look.html")
    assert "window 400 wide at 40" in status(page)
    page.keyboard.press("2")
    assert "window 1500 wide at -600" in status(page)


def test_it_opens_where_the_verdict_is_worst(run, opened):
    x = 100 + randn(48, 50, 20).float()
    x[8:40, 8:40, 14] += 30 * (torch.arange(32) // 4 % 2)
    save_nifti("in.nii", x.numpy(), np.diag([1, 1, 5, 1]))
    run("denoise", "in.nii", "-o", "out.nii", "--report", "look.html", "--kappa", 500)
    assert "Slice 15 of 20" in status(opened("look.html"))


@pytest.mark.parametrize(
    "line",
    [
        "denoise-pair a.nii b.nii",
        "denoise-pair a.nii b.nii --tau 1",
        "upsample a.nii --voxel-size 0.9",
    ],
)
def test_the_other_commands_have_a_viewer(run, opened, line):
    for seed, name in enumerate("ab"):
        save_nifti(f"{name}.nii", noisy_ball(30, 33, 12, seed=seed))
    run(*line.split(), "-o", "out.nii", "--report", "look.html")
    assert shown(opened("look.html")).std() > 20


def test_a_notebook_shows_the_viewer_and_a_large_scan_is_thinned(opened, tmp_path, monkeypatch):
    monkeypatch.setattr("torchdiff.workflows.outcome._NOTEBOOK_VOXELS", 9000)
    frame = td.denoise(noisy_ball(30, 33, 20)[0, 0], details=True)._repr_html_()
    (tmp_path / "look.html").write_text(html.unescape(re.search('srcdoc="(.*)"', frame, re.S)[1]))
    assert "This page is thinned" in opened(tmp_path / "look.html").inner_text("#notes")


def test_the_cohort_page_leads_with_trouble_sorts_and_links(run, opened):
    Path("in").mkdir()
    save_nifti("in/a.nii", 100 + 30 * randn(1, 1, 40, 40, 12).float())
    save_nifti(f"in/{MARKUP}", ball(40, 40, 12, outside=0.0) * 10 + 12 * randn(40, 40, 12).float())
    save_nifti("in/harmed.nii", coarse_head() + randn(*coarse_head().shape).float())
    Path("in/z.nii").write_bytes(b"no image")
    line = ("denoise", "in", "--output-dir", "out", "--kappa", 70, "--report", "all.html")
    assert "Warning: in/harmed.nii: the filter removed anatomy" in run(*line, code=1)
    page = opened("all.html", is_viewer=False)

    def column(number):
        return page.locator(f"#scans tbody td:nth-child({number})").all_inner_texts()

    assert column(1)[:2] == ["z.nii", "harmed.nii"] and MARKUP in column(1)
    assert column(2) == ["failed", "removed anatomy", "removed noise", "removed noise"]
    for expected in (["harmed.nii", MARKUP, "a.nii"], ["a.nii", MARKUP, "harmed.nii"]):
        page.click("th:has-text('Noise')")
        assert [name for name in column(1) if name != "z.nii"] == expected
    page.locator("img").first.click()
    assert page.locator("img.zoomed").bounding_box()["width"] > 1000
    page.locator("img.zoomed").click()
    page.get_by_role("link", name="onerror").click()
    page.wait_for_selector("body[data-ready]")
    assert page.inner_text("h1") == MARKUP
    rows = list(
        csv.DictReader(
            Path("out/torchdiff-report.tsv").read_text().splitlines(), dialect="excel-tab"
        )
    )
    assert rows[1]["result"] == "removed anatomy" and f"'{MARKUP}" in [row["scan"] for row in rows]


def test_the_viewer_keeps_a_large_change_and_the_small_ones(run, opened):
    x = 100 + randn(32, 32, 12).float()
    x[16, 16, 6] += 3000
    save_nifti("in.nii", x.numpy(), np.eye(4))
    blur = ("--method", "perona-malik", "--kappa", 3, "--iterations", 1)
    run("denoise", "in.nii", "-o", "out.nii", *blur)
    result = load_nifti("out.nii")
    result[0, 0, 16, 16, 6] = 100
    comparison = Comparison("spot", td.io.read("in.nii"), result, "", (), (1, 1, 1), score=0.0)
    Path("look.html").write_text(viewer.page(comparison), "utf-8")
    page, removed = opened("look.html"), x - result[0, 0]
    line = page.evaluate("[...Array(32).keys()].map((i) => removedAt(volumes[0], [i, 16, 6]))")
    np.testing.assert_allclose(line, removed[:, 16, 6], atol=0.5)
    page.keyboard.press("d")
    assert f"up to ±{removed.max():.0f}" in status(page)


@pytest.mark.parametrize("turn", [np.eye(4), np.eye(4)[:, [1, 2, 0, 3]] * [-1, 1, -1, 1]])
def test_thumbnails_and_figures_have_the_patients_right_on_the_left(turn):
    affine = OBLIQUE @ turn
    world = np.moveaxis(np.indices((20, 20, 20)), 0, -1) @ affine[:3, :3].T
    x = torch.from_numpy(world[..., 0] + 0.5 * world[..., 1]).float()[None, None]
    comparison = Comparison("", td.io.Scan(x, affine), x, "")
    picture = Image.open(io.BytesIO(base64.b64decode(entry_of(comparison)["picture"])))
    axial = figure.draw(comparison.scan, "", [figure.View("", x[0, 0], (0, 1))], []).axes[0]
    assert "".join(each.get_text() for each in axial.texts) == "RLAP"
    for rows in (np.array(picture, float)[:, : picture.width // 3], axial.images[0].get_array()):
        assert rows[:, 0].mean() > rows[:, -1].mean() and rows[0].mean() > rows[-1].mean()
    bare = td.io.Scan(x, np.diag([1.0, 2, 3, 1]))
    assert not figure.draw(bare, "", [figure.View("", x[0, 0], (0, 1))], []).axes[0].texts


def test_a_region_has_its_mean_and_deviation_and_a_voxel_its_time_course(run, opened):
    course = torch.tensor([100.0, 100, 160, 160, 100, 130])
    x = course + 8 * randn(40, 40, 9, 6).float()
    save_nifti("in.nii", x.numpy(), np.diag([1, 1, 3, 1]))
    run("denoise", "in.nii", "-o", "out.nii", "--report", "look.html", *FAST)
    page = opened("look.html")
    page.locator("#volume").fill("2")
    page.locator("#slice").fill("4")
    page.click("#tools button")
    box = page.locator("#axial").bounding_box()
    middle, offset = (
        np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2]),
        0.24 * box["height"],
    )
    page.mouse.move(*(middle - offset))
    page.mouse.down()
    page.mouse.move(*(middle + offset), steps=3)
    page.mouse.up()
    count, *statistics = map(float, re.findall(r"\d+\.?\d*", page.inner_text("#region")))
    inside = (torch.arange(40.0)[:, None] - 19.5).hypot(torch.arange(40.0) - 19.5) <= 10
    before, after = (each[..., 4, 2][inside] for each in (x, load_nifti("out.nii")[0, 0]))
    assert count == inside.sum()
    assert statistics == pytest.approx(
        torch.stack([before.mean(), before.std(), after.mean(), after.std()]).tolist(), abs=0.3
    )

    lines = [line.get_attribute("points") for line in page.locator("#course polyline").all()]
    raw, filtered = (-np.array([p.split(",")[1] for p in each.split()], float) for each in lines)
    assert np.corrcoef(filtered, course)[0, 1] > np.corrcoef(raw, course)[0, 1] > 0.8
    assert "spot at twice the noise keeps" in page.inner_text("#measured")
    page.click("#methods summary")
    assert "mri-fast@" in page.inner_text("#methods") and "Perona P" in page.inner_text("#methods")
