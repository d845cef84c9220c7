"""The manual's examples run, its links lead somewhere, and nothing is left out of it."""

import inspect
import re
import shlex
from pathlib import Path

import matplotlib
import pytest

import torchdiff as td
from torchdiff.cli import commands

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md")), *sorted(DOCS.glob("api/*.md"))]


def examples(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")  # tracing fixes the shape
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.stem
)
def test_examples_run(run, page):
    """Each page runs in an empty folder, so it must make its own inputs."""
    names = {}
    matplotlib.use("agg")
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


def test_the_api_pages_have_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in (DOCS / "api").glob("*.md"))
    functions = re.findall(
        r"^\| `td(\.functional\.\w+)`", (DOCS / "api.md").read_text("utf-8"), re.M
    )
    listed = {*re.findall(r"^::: (\S+)", pages, re.M), *[f"torchdiff{name}" for name in functions]}
    modules = [td, *[item for name in td.__all__ if inspect.ismodule(item := getattr(td, name))]]
    modules += [td.compat.sitk, td.compat.medpy, td.compat.skimage]
    public = {
        f"{module.__name__}.{name}"
        for module in modules
        for name in module.__all__
        if callable(item := getattr(module, name)) and item.__module__.startswith("torchdiff")
    }
    assert listed == public


def test_the_command_page_has_every_command():
    text = (DOCS / "command-line.md").read_text("utf-8")
    assert set(re.findall(r"^\| `torchdiff ([\w-]+)", text, re.M)) == set(commands.commands)


def test_the_site_has_every_page():
    navigation = re.findall(r"[\w/-]+\.md", (ROOT / "zensical.toml").read_text("utf-8"))
    assert {DOCS / name for name in navigation} == set(DOCS.rglob("*.md"))
