"""Repeat the papers' experiments, and print our results beside theirs.

The papers' scans are not public, so Colin27 and phantoms replace them: compare orderings and
ratios, not absolute values. Pictures go to the output folder.
"""

from pathlib import Path

from common import parser
from papers import bajla, gerig, mayer, palma, salvado

PAPERS = {
    module.__name__.removeprefix("papers."): module
    for module in (gerig, bajla, palma, mayer, salvado)
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=PAPERS, default=list(PAPERS))
    arguments.add_argument("--output", type=Path, default=Path("results"))
    options = arguments.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        print(f"\n## {name.title()}")
        PAPERS[name].reproduce(options.data, options.output)


if __name__ == "__main__":
    main()
