"""Fit the classifier behind the verdict, on simulated scans of the training anatomy.

The development anatomy sets its threshold. No real repeat takes part, so those can score it.
"""

import logging
import math
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import torch.nn.functional as F
from common import parser, table
from presets.scanner import Scanner
from presets.sources import load_sources
from torch import Tensor

import torchdiff as td
from torchdiff.measure import removal
from torchdiff.workflows.pipeline.source import Source
from torchdiff.workflows.review import samples
from torchdiff.workflows.settings import METHODS

SCANS, SEEDS, FILTERS, HIDDEN = {False: 1100, True: 150}, (1, 2), 5, 32
ODDS = (0.36, 0.16, 0.1, 0.14, 0.16, 0.05, 0.03)
"""Of each method. The slow ones are drawn less often."""
FALSE_ALARMS = 0.045
"""The share of the development results that gain over 1 dB, and are flagged all the same."""
HARM, HARMLESS = -1.0, -0.35
"""In decibels. Results between the two teach nothing."""


def some_filter(scanner: Scanner, ct: bool) -> dict:
    strength = 1.0 if scanner.chance(0.35) else scanner.between(0.6, 10)
    if scanner.chance(0.55):
        choice = {"preset": "mri-fast" if scanner.chance(0.4) else "ct" if ct else "mri"}
    else:
        method = scanner.random.choice(list(METHODS), p=ODDS)
        choice, strength = {"method": method}, min(strength, 4)
    kept = scanner.random.uniform(0.1, 0.5) if scanner.chance(0.08) else 0.0
    return choice | {"strength": strength, "keep_noise": kept}


def examples(scanner: Scanner, count: int) -> tuple[Tensor, Tensor]:
    """The signs of many results, and what each gained in decibels."""
    found, gains = [], []
    for _ in range(count):
        slices, ct = scanner.chance(0.6), scanner.chance(0.15)
        shape, spacing = ((96, 96, 4), (1, 1, 4)) if slices else ((64, 64, 12), (1, 1, 1))
        if not ct and scanner.chance(0.25):
            example = scanner.plain_scan(shape, 4 if slices else 1)
        else:
            example = scanner.scan(shape, ct=ct, slices=slices)
        x, truth = example.noisy, torch.hypot(example.clean, example.floor) * example.clean.sign()
        for _ in range(FILTERS * bool(example.tissue.sum() > 500)):
            with mock.patch.object(removal, "score", return_value=0.0):  # it is not fitted yet
                y = td.denoise(x, spacing, **some_filter(scanner, ct))
            images = (Source.of(td.io.Scan(each[None, None])) for each in (x, y))
            if (signs := removal.signs(*samples(*images, spacing)[0])) is not None:
                before, after = ((each - truth)[example.tissue].square().mean() for each in (x, y))
                found.append(signs)
                gains.append(10 * math.log10((before + 1e-12) / (after + 1e-12)))
    return torch.stack(found), torch.tensor(gains)


def examples_of(seed: int, data: Path, work: Path) -> dict[bool, tuple[Tensor, Tensor]]:
    """For training and for development. They take minutes to make, so they are kept in `work`."""
    kept = work / f"verdict-{seed}.pt"
    if not kept.exists():
        scanners = {k: Scanner(load_sources(data, work, development=k), seed=seed) for k in SCANS}
        torch.save({kind: examples(scanners[kind], count) for kind, count in SCANS.items()}, kept)
    return torch.load(kept)


def fitted(found: Tensor, gains: Tensor) -> dict[str, Tensor]:
    teaches = (gains < HARM) | (gains > HARMLESS)
    found, is_harm = found[teaches], (gains[teaches] < HARM).float()
    shapes = {
        "hidden": (HIDDEN, found.shape[1]),
        "hidden_bias": (HIDDEN,),
        "output": (1, HIDDEN),
        "output_bias": (1,),
    }
    weights = {name: (0.1 * torch.randn(shape)).requires_grad_() for name, shape in shapes.items()}
    optimiser = torch.optim.Adam(weights.values(), 0.01, weight_decay=4e-4)
    for _ in range(2000):
        optimiser.zero_grad()
        logits = removal.logit(found + 0.05 * torch.randn_like(found), weights)
        F.binary_cross_entropy_with_logits(logits, is_harm).backward()
        optimiser.step()
    return {name: weight.detach() for name, weight in weights.items()}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--work", type=Path, default=Path("results"))
    arguments.add_argument("--output", type=Path, default=removal.WEIGHTS)
    options = arguments.parse_args()
    logging.getLogger("torchdiff").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    parts = [examples_of(seed, options.data, options.work) for seed in SEEDS]
    sets = {
        kind: [torch.cat(each) for each in zip(*[part[kind] for part in parts], strict=True)]
        for kind in SCANS
    }
    weights, (found, gains) = fitted(*sets[False]), sets[True]
    weights["output_bias"] -= removal.logit(found[gains > 1], weights).quantile(1 - FALSE_ALARMS)
    np.savez(options.output, **{name: weight.numpy() for name, weight in weights.items()})
    rows = []
    for development, (found, gains) in sets.items():
        flagged = removal.logit(found, weights).sigmoid() > removal.THRESHOLD
        groups = (gains < HARM, (gains > HARMLESS) & (gains < 1), gains > 1)
        cells = [f"{int(flagged[group].sum())} of {int(group.sum())}" for group in groups]
        rows.append(("Development" if development else "Training", *cells))
    table(
        "Results that are flagged", ["", "Lose over 1 dB", "Change little", "Gain over 1 dB"], rows
    )


if __name__ == "__main__":
    main()
