"""The manual's examples run, its links lead somewhere, and its reference pages are current."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

from tests.helpers import brain, save_nifti
from torchdiff.phantoms import add_noise

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.stem
)
def test_examples_run(run, page):
    for seed, name in enumerate(("t1", "a", "b")):
        save_nifti(
            f"{name}.nii.gz", add_noise(brain()[..., :30, :33, :20], 10.0, kind="rician", seed=seed)
        )
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
            continue
        for line in code.splitlines():
            words = shlex.split(line.removeprefix("scripts/run "), comments=True)
            if words[0] == "torchdiff":
                assert run(*words[1:])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_scripts_exist(page):
    text = page.read_text("utf-8")
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", text):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    assert all((ROOT / script).exists() for script in re.findall(r"scripts/[\w/]+\.py", text))


def test_the_reference_pages_are_current():
    for name, write in runpy.run_path(str(ROOT / "scripts/write_reference.py"))["PAGES"].items():
        assert (ROOT / "docs" / name).read_text("utf-8") == write(), (
            "run scripts/write_reference.py"
        )
