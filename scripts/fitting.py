"""What `fit` and `--tune` gain or lose against the default, on data that they did not see."""

import logging
import math
from argparse import Namespace
from pathlib import Path

import sizes
import torch
from common import CROP, colin27, parser, table
from odd_noise import KINDS
from quality.repeats import SCANS, read, scored
from torch import Tensor

import torchdiff as td
from torchdiff.workflows.survey.score import Repeats


def _halves(repeats: Repeats) -> list[Repeats]:
    """Split a pair of repeats in two along its slices, or along its rows if it has few slices."""
    dim = 4 if repeats.second.shape[-1] >= 8 else 2
    parts = [x.tensor_split(2, dim) for x in (repeats.scan.image, repeats.second, repeats.scored)]
    return [
        repeats._replace(scan=td.io.Scan(a, repeats.scan.affine), second=b, scored=inside)
        for a, b, inside in zip(*parts, strict=True)
    ]


def never_worse(options: Namespace) -> None:
    def row(name: str) -> list[object]:
        seen, unseen = _halves(read(options.data, name))
        other, brief = (
            seen.scan.with_image(seen.second),
            {"minutes": sizes.minutes(options.minutes)},
        )

        def gain(**how: object) -> float:
            return scored(unseen, td.denoise(unseen.scan, **how).image)

        def fitted(**how: object) -> str:
            try:
                return f"{gain(layer=td.fit(seen.scan, **brief, **how)) - default:+.2f}"
            except ValueError:
                return "refused"

        default = gain()
        tuned = gain(tune=True, **brief) - default
        return [Path(name).name, default, f"{tuned:+.2f}", fitted(), fitted(second=other)]

    header = ["Scan", "Default", "--tune", "fit", "fit --second"]
    table("Gain in dB, and what fitting adds", header, map(row, SCANS))


def transfer(options: Namespace) -> None:
    t1, flair = (read(options.data, f"repeats/{name}_brain_m4raw") for name in ("t1", "flair"))
    layer = td.fit(t1.scan, second=t1.scan.with_image(t1.second), minutes=sizes.minutes(5))
    gains = [scored(flair, td.denoise(flair.scan, layer=each).image) for each in (None, layer)]
    table("The FLAIR, after five minutes of fit --second on the T1", ["Default", "Fitted"], [gains])


def odd_noise(options: Namespace) -> None:
    """Fit on two noisy pairs from Colin27, and score on another person's T2."""
    head, other = colin27(options.data)[CROP], td.io.read(options.data / "ms07_T2.nii.gz").image
    other = other[..., *[slice(max(n // 2 - 40, 0), n // 2 + 40) for n in other.shape[2:]]]
    rows = []
    for name, kind in sizes.cases(KINDS.items()):
        torch.manual_seed(0)

        def noisy(clean: Tensor, kind: object = kind) -> Tensor:
            return (clean + 0.1 * clean.quantile(0.99) * kind(clean))[0, 0]

        first, second = ([noisy(part) for part in head.tensor_split(2, 4)] for _ in range(2))
        layer, x = (
            td.fit(first, second=second, minutes=sizes.minutes(10 * options.minutes)),
            noisy(other),
        )
        errors = [
            (y - other).square().mean() for y in (x, td.denoise(x), td.denoise(x, layer=layer))
        ]
        rows.append((name, *[10 * math.log10(errors[0] / error) for error in errors[1:]]))
    table("Gain on noise that the presets never saw, dB", ["", "Default", "Fitted"], rows)


def main() -> None:
    sections = {f.__name__: f for f in (never_worse, transfer, odd_noise)}
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    arguments.add_argument("--minutes", type=float, default=0.1, help="for each of the many fits")
    options = arguments.parse_args()
    logging.getLogger("torchdiff").setLevel(logging.ERROR)
    for name in options.only:
        sections[name](options)


if __name__ == "__main__":
    main()
