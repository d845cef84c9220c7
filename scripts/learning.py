"""What learning achieves: thresholds, tuning without clean data, and CT pairs."""

from pathlib import Path

import sizes
import torch
from common import parser, psnr, quality_case, table
from papers import mayer
from torch import nn

import torchdiff as td
from torchdiff.phantoms import ct_phantom, simulate_ct
from torchdiff.training import PatchData, Supervised
from torchdiff.workflows.fit.trainer import train
from torchdiff.workflows.reporter import Silent
from torchdiff.workflows.settings import Training


def fitted(module: nn.Module, data: PatchData, steps: int) -> nn.Module:
    train(module, data, Training(steps=sizes.count(steps)), Silent())
    return module


def threshold(data: Path, output: Path) -> None:
    clean, noisy, sigma = quality_case(data, 5)

    def score(kappa: float) -> float:
        return psnr(td.PeronaMalik(kappa=kappa)(noisy), clean)

    best = max((sigma * 2 ** (k / 16) for k in sizes.cases(range(-16, 48))), key=score)
    rows = [("Grid search", best, score(best))]
    for name, start in (("a quarter of", 0.25), ("four times", 4)):
        module = Supervised(td.PeronaMalik(kappa=start * best, learn="kappa"))
        kappa = fitted(module, PatchData(noisy, targets=clean), 100).layer.kappa.item()
        rows.append((f"Learned from {name} that", kappa, score(kappa)))
    table("Learning K on the quality case at 5% noise", ["", "K", "PSNR, dB"], rows)


def ct(data: Path, output: Path) -> None:
    def scans(seeds: range) -> list:
        return [
            simulate_ct(ct_phantom(contrasts=(), details=120, seed=s), seed=s)
            for s in sizes.cases(seeds)
        ]

    first, second, truth = map(list, zip(*scans(range(1, 7)), strict=True))
    patches = PatchData(first, second=second, targets=truth, validation=0)
    learned = fitted(Supervised(td.CorrelationDiffusion(learn=True)), patches, 100).layer
    unseen, edges, rows = scans(range(100, 104)), mayer.scan(output), []
    body = (..., slice(50, 206), slice(50, 206))
    with torch.no_grad():
        for name, layer in (("Defaults", td.CorrelationDiffusion()), ("Fitted", learned)):
            errors = torch.cat([(layer(a, b) - clean)[body] for a, b, clean in unseen])
            result = layer(*edges[:2], spacing=mayer.SLICES)
            values = [float(value) for value in (layer.tau or 0.4, layer.beta, layer.gamma)]
            rows.append(
                (
                    name,
                    *values,
                    errors.square().mean().sqrt().item(),
                    mayer.relative_rho50(edges, result),
                )
            )
    header = ["", "tau", "beta", "gamma", "RMSE, HU", "rho50 at 20 / 40 / 60 / 100 HU"]
    table("CorrelationDiffusion on unseen simulated CT with fine detail", header, rows)


def main() -> None:
    sections = {f.__name__: f for f in (threshold, ct)}
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    arguments.add_argument("--output", type=Path, default=Path("results"))
    options = arguments.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        sections[name](options.data, options.output)


if __name__ == "__main__":
    main()
