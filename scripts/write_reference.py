"""Write docs/api.md from the docstrings, and docs/command-line.md from the commands' help."""

import inspect
import re
from pathlib import Path

import click

import torchdiff as td
from torchdiff.cli import commands

DOCS = Path(__file__).parents[1] / "docs"

API = """# API

Written by `scripts/write_reference.py` from the docstrings. Only the names on this page are public.

Images are tensors shaped `(N, C, *spatial)`, with one to three spatial axes. Every layer obeys
these rules:

- A call takes `spacing`, one step per axis in any unit, where `float("inf")` keeps an axis out of
  the filter; and `mask`, which broadcasts to the image. Layers that estimate the noise also take
  `sigma`: a number, an `(N, C)` table, a map or a `NoiseProfile`.
- Masked, NaN and infinite voxels exchange nothing and come back unchanged.
- Integers are computed and returned as float32, never rescaled. Half precision is computed in
  float32 and returned as given. The input is never changed.
- A sample's result does not depend on its batch, and scales with its intensities.
- `solve` takes the same arguments as a call, and returns a `Solution`.
- Options read back as attributes. Those named in `learn` are [parameters](training.md).
- `backend` chooses [what runs](architecture.md#backends), and never the result.

`torchdiff.functional` has each layer as a function, with its options and its call's arguments:
{functions}.
"""

COMMANDS = """# The command line

Written by `scripts/write_reference.py` from the commands' help. Bad input ends with one line on
standard error and a status of 1, or 2 for a malformed flag, and leaves no file. See
[formats](formats.md) for inputs, outputs and cohorts, and [choosing](choosing.md) for the filters.
"""


def signature(item: object) -> str:
    found = inspect.signature(item)
    plain = [
        p.replace(annotation=p.empty)
        for p in found.parameters.values()
        if p.name[0] != "_" and p.name != "self"
    ]
    text = str(found.replace(parameters=plain, return_annotation=found.empty))
    return text.replace("<factory>", "...")


def prose(item: object) -> str:
    """A Google-style docstring as Markdown."""
    text = inspect.getdoc(item) or ""
    text, _, example = text.partition("\n>>> ")
    text = re.sub(r"^(Args|Returns|Raises):\n((?:    .*\n?)+)", section, text, flags=re.M).replace(
        "``", "`"
    )
    return text.strip() + (f"\n\n```text\n>>> {example}\n```" if example else "")


def section(match: re.Match[str]) -> str:
    entries = [
        " ".join(entry.split()) for entry in re.split(r"^    (?=\S)", match[2], flags=re.M) if entry
    ]
    if match[1] == "Returns":
        return f"Returns: {' '.join(entries)}\n"
    lead = "- Raises " if match[1] == "Raises" else "- "
    return "".join(lead + re.sub(r"^(\w+):", r"`\1`:", entry) + "\n" for entry in entries)


def entry(name: str, item: object) -> str:
    parts = [f"### {name}", f"```text\n{name}{signature(item)}\n```", prose(item)]
    for method in ("forward", "solve", "with_image", "map"):
        if inspect.isclass(item) and (function := vars(item).get(method)) and function.__doc__:
            shown = "layer" if method == "forward" else f".{method}"
            parts.append(f"`{shown}{signature(function)}`: {' '.join(prose(function).split())}")
    return "\n\n".join(parts)


def api() -> str:
    parts = [API.format(functions=", ".join(f"`{name}`" for name in td.functional.__all__)).strip()]
    for module in (td, td.io, td.metrics, td.phantoms, td.training, td.transforms):
        parts.append(f"## {module.__name__}")
        items = ((name, getattr(module, name)) for name in module.__all__)
        parts += [entry(name, item) for name, item in items if callable(item)]
    return "\n\n".join(parts) + "\n"


def command_line() -> str:
    parts = [COMMANDS.strip()]
    for name, command in commands.commands.items():
        settings = {"terminal_width": 96, **commands.context_settings}
        context = click.Context(command, info_name=f"torchdiff {name}", **settings)
        parts += [f"## {name}", f"```text\n{command.get_help(context)}\n```"]
    return "\n\n".join(parts) + "\n"


PAGES = {"api.md": api, "command-line.md": command_line}

if __name__ == "__main__":
    for page, write in PAGES.items():
        (DOCS / page).write_text(write(), encoding="utf-8")
