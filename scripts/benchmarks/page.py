"""Putting the printed tables into docs/benchmarks.md, between each section's pair of comments."""

import datetime
import re
from argparse import Namespace
from pathlib import Path

import psutil
from commits import ROOT
from common import table

import torchdiff as td

PAGE = ROOT / "docs/benchmarks.md"
_PLACE = re.compile(r"<!-- (\w+) -->\n.*?<!-- end -->", re.S)


def sections_of(page: Path) -> list[str]:
    return _PLACE.findall(page.read_text("utf-8"))


def fill(page: Path, section: str, printed: str) -> None:
    """Replace what the page has for a section. A table's heading becomes its caption."""
    text = re.sub(r"(?m)^### (.*)", r"\1:", printed.strip())
    new = f"<!-- {section} -->\n\n{text}\n\n<!-- end -->"
    old = page.read_text("utf-8")
    page.write_text(
        _PLACE.sub(lambda place: new if place[1] == section else place[0], old), "utf-8"
    )


def machine(options: Namespace) -> None:
    about = dict(re.findall(r"(?m)^(.*?)\s*: (.*)$", Path("/proc/cpuinfo").read_text()))
    flags = about.get("flags", "").split()
    words = [about.get("model name", "Unknown"), f"family {about.get('cpu family', 'unknown')}"]
    words += [
        name for flag, name in (("avx512f", "AVX-512"), ("hypervisor", "virtual")) if flag in flags
    ]
    memory = round(psutil.virtual_memory().total / 1e9)
    row = (", ".join(words), options.threads, memory, td.__version__, datetime.date.today())
    table("The machine", ["Processor", "Threads", "Memory, GB", "torchdiff", "Date"], [row])
