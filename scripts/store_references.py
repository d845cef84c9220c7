"""Store what a release's presets give, for the test that pinned versions never change.

The release's own code makes the results: `store_references.py 4c923cc mri@4 ct@3 mri-fast@3` runs
that commit, and writes `tests/data/presets-4c923cc.npz`. Give a version, such as 0.4.0, for the
code in this folder.
"""

import subprocess
import sys
from pathlib import Path

from commits import ROOT, checked_out
from common import parser

import torchdiff as td

PROGRAM = """
import runpy, sys
import numpy as np
import torchdiff as td

references, results = runpy.run_path(sys.argv[1]), {}
for preset in sys.argv[3:]:
    name, version = preset.split("@")
    has_versions = "version" in td.pretrained.__code__.co_varnames
    layer = td.pretrained(name, backend="shift", **({"version": int(version)} if has_versions else {}))
    for case, values in references["results_of"](layer).items():
        if has_versions or "given" in case:  # the first release's estimate was corrected since
            results[f"{preset} {case}"] = values
np.savez_compressed(sys.argv[2], **results)
"""


def main() -> None:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("release")
    arguments.add_argument("presets", nargs="+")
    arguments.add_argument("--output", type=Path, default=ROOT / "tests" / "data")
    options = arguments.parse_args()
    output = options.output.absolute() / f"presets-{options.release}.npz"
    command = [
        sys.executable,
        "-c",
        PROGRAM,
        ROOT / "tests/references.py",
        output,
        *options.presets,
    ]
    if options.release == td.__version__:
        subprocess.run(command, cwd=ROOT, check=True)
        return
    with checked_out(options.release) as folder:
        subprocess.run(command, cwd=folder, check=True)  # `-c` imports from there first


if __name__ == "__main__":
    main()
