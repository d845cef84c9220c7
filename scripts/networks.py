"""A filter beside a segmentation network: what it gains, what it costs, and sliding windows."""

import copy
import functools
import itertools
import statistics
from collections.abc import Callable
from pathlib import Path

import sizes
import torch
import torch.nn.functional as F
from common import medians, parser, table, volume
from learning import fitted
from monai.inferers import sliding_window_inference
from monai.losses import DiceCELoss
from monai.networks.nets import UNet
from odd_noise import KINDS
from quality.thin_slices import cubic
from scipy import ndimage
from torch import Tensor, nn

import torchdiff as td
from torchdiff.phantoms import add_noise
from torchdiff.training import PatchData, Segmentation

Cases = list[tuple[Tensor, Tensor]]
LOSS, SEEDS = DiceCELoss(to_onehot_y=True, softmax=True), sizes.cases(range(3))


def _network() -> nn.Module:
    return UNet(3, 1, 3, channels=(16, 32, 64), strides=(2, 2), num_res_units=1)


@functools.cache
def _hippocampus(data: Path) -> Cases:
    cases = []
    for path in sorted((data / "hippocampus/images").glob("*.nii.gz")):
        image, labels = volume(path), volume(data / "hippocampus/labels" / path.name)
        # The network needs sides that are multiples of 4.
        pad = [side for size in image.shape[:1:-1] for side in (0, -size % 4)]
        image = (image - image.mean()) / image.std()
        cases.append((F.pad(image, pad, "replicate"), F.pad(labels, pad)))
    return cases


@functools.cache
def _trained(data: Path, seed: int, sigma: float = 0.0) -> nn.Module:
    """Return a network trained on the first 20 cases, and cache it in `results`.

    `sigma` is the white noise added in training, in standard deviations of the image.
    """
    torch.manual_seed(seed)
    network, kept = _network(), Path("results", f"hippocampus-{seed}-{sigma:g}.pt")
    if not kept.exists():
        images, labels = map(list, zip(*_hippocampus(data)[:20], strict=True))
        patches = PatchData(
            images,
            targets=labels,
            patch_size=sizes.grid(32, 48, 32),
            batch_size=1,
            validation=0,
            seed=seed,
        )
        module = Segmentation(
            nn.Identity(), network, loss=LOSS, sigma=sigma, network_learning_rate=5e-3
        )
        kept.parent.mkdir(exist_ok=True)
        torch.save(fitted(module, patches, 600).network.state_dict(), kept)
    network.load_state_dict(torch.load(kept))
    return network.eval().requires_grad_(False)


def _with_noise(cases: Cases, sigma: float, width: float = 0.0) -> Cases:
    """Return the cases with noise. `width` blurs the noise, as zero-filling does."""
    noisy = []
    for seed, (image, labels) in enumerate(cases):
        noise = add_noise(0 * image, 1.0, seed=seed).numpy()
        noise = torch.from_numpy(ndimage.gaussian_filter(noise, (0, 0, width, width, width)))
        noisy.append((image + sigma * noise / noise.std(), labels))
    return noisy


@torch.no_grad()
def _dice(model: Callable[[Tensor], Tensor], cases: Cases) -> float:
    """Return the mean Dice score over the cases and the two structures."""
    scores = []
    for image, labels in sizes.cases(cases):
        found = model(image).argmax(1, keepdim=True)
        for a, b in ((found == k, labels == k) for k in (1, 2)):
            scores.append(float(2 * (a & b).sum() / (a.sum() + b.sum())))
    return statistics.mean(scores)


def _fine_tuned(model: nn.Module, cases: Cases, rate: float, steps: int = 30) -> nn.Module:
    """Return the model after `steps` steps of Adam on its parameters that are not frozen."""
    optimiser = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], rate)
    for step in range(sizes.count(steps)):
        image, labels = cases[step % len(cases)]
        optimiser.zero_grad()
        LOSS(model(image), labels).backward()
        optimiser.step()
    return model


def _report(title: str, scores: dict[str, dict[str, list[float]]]) -> None:
    rows = [
        (name, *[f"{statistics.mean(s):.3f} ({min(s):.3f} to {max(s):.3f})" for s in row.values()])
        for name, row in scores.items()
    ]
    table(title, ["", *next(iter(scores.values()))], rows)


def unseen_noise(data: Path) -> None:
    """Two of the ten other cases may be learned from, and eight are scored."""
    kinds = {
        "Clean": (0,),
        "White, 1 SD": (1,),
        "White, 1.6 SD": (1.6,),
        "Correlated, 0.6 SD": (0.6, 0.8),
    }
    scores: dict[str, dict[str, list[float]]] = {}
    for seed in SEEDS:
        plain, hardened = _trained(data, seed), _trained(data, seed, 1.0)
        for kind, noise in sizes.cases(kinds.items()):
            cases = _with_noise(_hippocampus(data)[20:], *noise)
            models = {
                "The network": plain,
                "Behind PeronaMalik()": nn.Sequential(td.PeronaMalik(), plain),
                "Behind mri-fast": nn.Sequential(td.pretrained("mri-fast"), plain),
            }
            for count, scans in ((1, "one scan"), (2, "two scans")):
                layer = td.PeronaMalik(
                    iterations=8, edge_stop="rational", presmooth=0.5, learn=("kappa", "presmooth")
                )
                models[f"Behind a filter learned from {scans}"] = _fine_tuned(
                    nn.Sequential(layer, plain), cases[:count], 0.1
                )
            models["Itself tuned on two scans"] = _fine_tuned(
                copy.deepcopy(plain).requires_grad_(), cases[:2], 5e-4
            )
            models["Trained on white noise of 1 SD"] = hardened
            for name, model in models.items():
                scores.setdefault(name, {}).setdefault(kind, []).append(_dice(model, cases[2:]))
    _report("Dice under noise: mean and range over three seeds", scores)


def odd_noise(data: Path) -> None:
    """The learned stencils learn through the frozen network, from two labelled scans."""
    scores: dict[str, dict[str, list[float]]] = {}
    for seed, (kind, noise) in itertools.product(SEEDS, KINDS.items()):
        network = _trained(data, seed)
        torch.manual_seed(seed)
        cases = [(x + 1.2 * noise(x), labels) for x, labels in _hippocampus(data)[20:]]
        models = {"The network": network}
        for name in ("mri-fast", "mri", "ct"):
            models[f"Behind {name}"] = nn.Sequential(td.pretrained(name), network)
        layer = td.pretrained("mri", ndim=3, learn=True)
        models["Behind mri, learned"] = _fine_tuned(
            nn.Sequential(layer, network), cases[:2], 3e-3, 40
        )
        for name, model in models.items():
            scores.setdefault(name, {}).setdefault(kind, []).append(_dice(model, cases[2:]))
    _report("Dice under noise that the presets never saw", scores)


def thick_slices(data: Path) -> None:
    thin, scores = _hippocampus(data)[20:], dict[str, dict[str, list[float]]]()
    for seed, axis in itertools.product(SEEDS, (1, 2)):
        network, factor = _trained(data, seed), [4 if k == axis else 1 for k in range(3)]
        cases = [(F.avg_pool3d(x, factor), labels) for x, labels in thin]
        learned = nn.Sequential(td.LearnedUpsampling(factor=factor, learn=True), network)
        found = {
            "The thin slices": _dice(network, thin[2:]),
            "Cubic": _dice(network, [(cubic(x, labels.shape), labels) for x, labels in cases[2:]]),
            "The preset": _dice(learned, cases[2:]),
            "Learned through the network": _dice(
                _fine_tuned(learned, cases[:2], 1e-4, 20), cases[2:]
            ),
        }
        for name, dice in found.items():
            scores.setdefault(name, {}).setdefault(("", "Coronal", "Axial")[axis], []).append(dice)
    _report("Dice on slices of 4 mm", scores)


class _Refined(nn.Module):
    def __init__(self, network: nn.Module, layer: nn.Module) -> None:
        super().__init__()
        self.logits, self.layer = functools.cache(network.forward), layer  # it is frozen

    def forward(self, image: Tensor) -> Tensor:
        return self.layer(self.logits(image), guide=image)


def guided(data: Path) -> None:
    scores: dict[str, dict[str, list[float]]] = {}
    for seed in SEEDS:
        for kind, sigma in (("Clean", 0.0), ("White, 1 SD", 1.0)):
            network = _trained(data, seed, sigma)
            cases = _with_noise(_hippocampus(data)[20:], sigma)
            models = {"The network's logits": network}
            for name, kappa, learn in (
                ("Smoothed, with no edges", 1e6, ["time_step"]),
                ("Guided by the image", 0.5, ["kappa", "time_step"]),
            ):
                layer = td.PeronaMalik(
                    kappa=kappa, edge_stop="rational", time_step=0.05, learn=learn
                )
                models[name] = _fine_tuned(_Refined(network, layer), cases[:2], 0.1)
            for name, model in models.items():
                scores.setdefault(name, {}).setdefault(kind, []).append(_dice(model, cases[2:]))
    _report("Dice after refining the logits", scores)


@torch.no_grad()
def windows(data: Path) -> None:
    scan, rows = td.io.read(data / "ct_abdomen_3mm_HU.nii.gz").image, []
    layers = {
        "PeronaMalik()": td.PeronaMalik(),
        "mri-fast": td.pretrained("mri-fast"),
        "ct": td.pretrained("ct"),
    }
    for name, layer in layers.items():

        def apart(mode: str, layer: nn.Module = layer) -> float:
            whole, tiled = (
                layer(scan),
                sliding_window_inference(scan, sizes.length(64), 1, layer, 0.25, mode),
            )
            return float(100 * (tiled - whole).norm() / (whole - scan).norm())

        alone = apart("gaussian")
        with td.whole_scan(layer, scan):
            rows.append((name, alone, apart("gaussian"), apart("constant")))
    header = ["", "An estimate per window", "With whole_scan", "The same, unweighted"]
    table("Windows against the whole scan, in percent of the filter's change", header, rows)


def overhead(data: Path) -> None:
    image, labels = _hippocampus(data)[0]

    def job(layer: nn.Module) -> object:
        torch.manual_seed(0)  # every layer gets the same network
        model = nn.Sequential(layer, _network())
        optimiser = torch.optim.Adam(model.parameters())

        def step() -> None:
            optimiser.zero_grad()
            LOSS(model(image), labels).backward()
            optimiser.step()

        return step

    layers = {
        "The network alone": nn.Identity(),
        "With a fixed PeronaMalik()": td.PeronaMalik(),
        "With PeronaMalik(kappa=1, learn='kappa')": td.PeronaMalik(kappa=1.0, learn="kappa"),
        "With PeronaMalik(learn='kappa'), which estimates the noise": td.PeronaMalik(learn="kappa"),
    }
    times = medians({name: job(layer) for name, layer in layers.items()}, 61)
    rows = [(name, 1e3 * t, t / times["The network alone"]) for name, t in times.items()]
    table("One training step of that network", ["", "ms", "Ratio"], rows)


def main() -> None:
    sections = {
        f.__name__: f for f in (unseen_noise, odd_noise, thick_slices, guided, windows, overhead)
    }
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    options = arguments.parse_args()
    for name in options.only:
        sections[name](options.data)


if __name__ == "__main__":
    main()
