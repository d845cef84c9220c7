"""What learning achieves: thresholds, tuning without clean data, CT pairs and segmentation."""

import copy
import statistics
import time
from pathlib import Path

import torch
import torch.nn.functional as F
from common import medians, parser, psnr, quality_case, table, volume
from monai.losses import DiceCELoss
from monai.networks.nets import UNet
from papers import mayer
from torch import Tensor, nn

import torchdiff as td
from torchdiff.phantoms import add_noise, ct_phantom, simulate_ct
from torchdiff.training import SURE, PatchData, Segmentation, Supervised
from torchdiff.workflows.denoiser import TUNING_STEPS
from torchdiff.workflows.listener import Silent
from torchdiff.workflows.settings import Training
from torchdiff.workflows.trainer import train


def fitted(module: nn.Module, data: PatchData, steps: int) -> nn.Module:
    train(module, data, Training(steps=steps), Silent())
    return module


def threshold(data: Path, output: Path) -> None:
    clean, noisy, sigma = quality_case(data, 5)

    def score(kappa: float) -> float:
        return psnr(td.PeronaMalik(kappa=kappa)(noisy), clean)

    best = max((sigma * 2 ** (k / 16) for k in range(-16, 48)), key=score)
    rows = [("Grid search", best, score(best))]
    for name, start in (("a quarter of", 0.25), ("four times", 4)):
        module = Supervised(td.PeronaMalik(kappa=start * best, learn="kappa"))
        kappa = fitted(module, PatchData(noisy, targets=clean), 100).layer.kappa.item()
        rows.append((f"Learned from {name} that", kappa, score(kappa)))
    table("Learning K on the quality case at 5% noise", ["", "K", "PSNR, dB"], rows)


def tuning(data: Path, output: Path) -> None:
    clean, noisy, _ = quality_case(data, 5)
    rows = []
    for name, start in (
        ("mri-fast", td.pretrained("mri-fast", version=1, ndim=3)),
        ("PeronaMalik()", td.PeronaMalik()),
    ):
        row = [name, psnr(start(noisy), clean)]
        for kind, targets in ((Supervised, clean), (SURE, None)):
            began = time.perf_counter()
            module = fitted(
                kind(start.learning_copy()), PatchData(noisy, targets=targets), TUNING_STEPS
            )
            row.append(psnr(module(noisy), clean))
        rows.append([*row, time.perf_counter() - began])
    header = [
        "Start",
        "PSNR, dB",
        "Tuned on the truth",
        "Tuned on the noisy scan alone",
        "Seconds for that",
    ]
    table("Tuning on the quality case at 5% noise", header, rows)


def ct(data: Path, output: Path) -> None:
    def scans(seeds: range) -> list:
        return [simulate_ct(ct_phantom(contrasts=(), details=120, seed=s), seed=s) for s in seeds]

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


def _network() -> nn.Module:
    return UNet(3, 1, 3, channels=(16, 32, 64), strides=(2, 2), num_res_units=1)


def _dice(model: nn.Module, cases: list[tuple[Tensor, Tensor]], sigma: float) -> float:
    """The mean over the cases and the two structures."""
    scores = []
    for seed, (image, labels) in enumerate(cases):
        with torch.no_grad():
            found = model.eval()(add_noise(image, sigma, seed=seed)).argmax(1, keepdim=True)
        for a, b in ((found == k, labels == k) for k in (1, 2)):
            scores.append(float(2 * (a & b).sum() / (a.sum() + b.sum())))
    return statistics.mean(scores)


def _hippocampus(data: Path) -> list[tuple[Tensor, Tensor]]:
    cases = []
    for path in sorted((data / "hippocampus/images").glob("*.nii.gz")):
        image, labels = volume(path), volume(data / "hippocampus/labels" / path.name)
        # The network needs sides that are multiples of 4.
        pad = [side for size in image.shape[:1:-1] for side in (0, -size % 4)]
        image = (image - image.mean()) / image.std()
        cases.append((F.pad(image, pad, "replicate"), F.pad(labels, pad)))
    return cases


def segmentation(data: Path, output: Path) -> None:
    cases, loss = _hippocampus(data), DiceCELoss(to_onehot_y=True, softmax=True)
    images, labels = map(list, zip(*cases[:20], strict=True))
    scores: dict[str, list[tuple[float, float]]] = {}
    for seed in range(3):
        torch.manual_seed(seed)
        patches = PatchData(
            images, targets=labels, patch_size=(32, 48, 32), batch_size=1, validation=0, seed=seed
        )
        plain, hardened = (
            fitted(
                Segmentation(
                    nn.Identity(), _network(), loss=loss, sigma=sigma, network_learning_rate=5e-3
                ),
                patches,
                600,
            )
            for sigma in (0.0, 1.0)
        )
        fixed = td.pretrained("mri-fast", version=1, ndim=3)
        learned = Segmentation(
            fixed.learning_copy(), copy.deepcopy(plain.network), frozen=True, loss=loss, sigma=1.0
        )
        models = {
            "No filter": plain,
            "A fixed filter: PeronaMalik()": nn.Sequential(td.PeronaMalik(), plain),
            "A fixed filter: mri-fast": nn.Sequential(fixed, plain),
            "mri-fast, learned through the frozen network": fitted(learned, patches, 100),
            "No filter, network trained on noise": hardened,
        }
        for name, model in models.items():
            scores.setdefault(name, []).append(
                (_dice(model, cases[20:], 0), _dice(model, cases[20:], 1))
            )
    means = {name: torch.tensor(runs).mean(0).tolist() for name, runs in scores.items()}
    clean, noisy = means["No filter"]
    rows = []
    for name, runs in scores.items():
        cells = [
            f"{statistics.mean(c):.3f} ({min(c):.3f} to {max(c):.3f})"
            for c in zip(*runs, strict=True)
        ]
        rows.append((name, *cells, f"{(means[name][1] - noisy) / (clean - noisy):.0%}"))
    header = ["", "Clean", "With noise of one image SD", "Loss won back"]
    table("Dice on 10 hippocampus cases: mean and range over three seeds", header, rows)


def overhead(data: Path, output: Path) -> None:
    image, labels = _hippocampus(data)[0]
    loss = DiceCELoss(to_onehot_y=True, softmax=True)

    def job(layer: nn.Module) -> object:
        model = nn.Sequential(layer, _network())
        optimiser = torch.optim.Adam(model.parameters())

        def step() -> None:
            optimiser.zero_grad()
            loss(model(image), labels).backward()
            optimiser.step()

        return step

    layers = {
        "The network alone": nn.Identity(),
        "With a fixed PeronaMalik()": td.PeronaMalik(),
        "With PeronaMalik(kappa=1, learn='kappa')": td.PeronaMalik(kappa=1.0, learn="kappa"),
        "With PeronaMalik(learn='kappa'), which estimates the noise": td.PeronaMalik(learn="kappa"),
    }
    times = medians({name: job(layer) for name, layer in layers.items()}, 99)
    rows = [(name, 1e3 * t, t / times["The network alone"]) for name, t in times.items()]
    table("One training step of that network", ["", "ms", "Ratio"], rows)


def main() -> None:
    sections = {f.__name__: f for f in (threshold, tuning, ct, segmentation, overhead)}
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    arguments.add_argument("--output", type=Path, default=Path("results"))
    options = arguments.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        sections[name](options.data, options.output)


if __name__ == "__main__":
    main()
