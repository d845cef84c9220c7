"""Time torchdiff beside its peers and its own earlier commits. Run nothing else meanwhile.

By default it runs the sections of docs/benchmarks.md. A section that fails does not stop the others.
It needs Linux, whose /proc gives the peak memory.
"""

import contextlib
import io
import sys
import tempfile
import time
import traceback
from argparse import Namespace
from pathlib import Path

import torch
from benchmarks import layers, page, peers, presets, processes, solver
from commits import checked_out
from common import parser

RELEASE = "4c923cc"
SECTIONS = {
    section.__name__: section
    for section in (
        page.machine,
        presets.head,
        presets.ct,
        presets.real_series,
        presets.matrix_rate,
        processes.command,
        processes.large_ct,
        processes.growth,
        peers.libraries,
        peers.thin_slices,
        layers.every_layer,
        layers.guided,
        processes.long_series,
        processes.streaming,
        processes.viewer,
        processes.listing,
        peers.measurements,
        peers.alignment,
        solver.walker,
        solver.features,
        solver.compiled,
    )
}


def _options() -> Namespace:
    arguments, on_page = parser(__doc__), page.sections_of(page.PAGE)
    add = arguments.add_argument
    add("--only", nargs="+", choices=SECTIONS, default=[n for n in SECTIONS if n in on_page])
    add("--against", nargs="*", default=[RELEASE], metavar="COMMIT", help="by default, %(default)s")
    add("--write", nargs="?", const=page.PAGE, type=Path, help="put the tables into that page")
    add("--threads", type=int, default=2)
    add("--rounds", type=int, default=3)
    add("--device", default="cpu", help="for the section every_layer")
    add("--processor-time", action="store_true", help="of other processes, for a busy machine")
    return arguments.parse_args()


def _run(name: str, options: Namespace) -> bool:
    """Run a section in an empty folder, and return whether it succeeded."""
    printed, start = io.StringIO(), time.perf_counter()
    try:
        with (
            tempfile.TemporaryDirectory() as folder,
            contextlib.chdir(folder),
            contextlib.redirect_stdout(printed),
        ):
            SECTIONS[name](options)
    except (Exception, SystemExit):
        traceback.print_exc()
        return False
    finally:
        print(printed.getvalue(), flush=True)
        print(f"Section {name} took {time.perf_counter() - start:.0f} s.", file=sys.stderr)
    if options.write:
        page.fill(options.write, name, printed.getvalue())
    return True


def main() -> None:
    options = _options()
    options.data = options.data.absolute()
    torch.set_num_threads(options.threads)
    with contextlib.ExitStack() as stack:
        options.trees = {name: stack.enter_context(checked_out(name)) for name in options.against}
        failed = [name for name in options.only if not _run(name, options)]
    if failed:
        sys.exit(f"Some sections failed. Run them again with: --only {' '.join(failed)}")


if __name__ == "__main__":
    main()
