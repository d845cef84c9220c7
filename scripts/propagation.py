"""From a few labelled slices of a hippocampus scan to all of them, with and without the solver.

The networks train on the first 20 scans, the hand-set conductances are chosen on those, and the
last eight are scored. With --development, 16 scans train and the next six are scored.
"""

import functools
import itertools
import random
import statistics
from collections.abc import Callable
from pathlib import Path

import sizes
import torch
import torch.nn.functional as F
from common import parser, table, volume
from torch import Tensor, nn

import torchdiff as td

Cases = list[tuple[Tensor, Tensor]]
Model = Callable[[Tensor, Tensor], Tensor]
"""From an image and its seeds, the probabilities of the background and the two structures."""

CORONAL, AXIAL, STEPS = 3, 4, sizes.count(600)
DENSITIES = {
    "Every 8th, as trained": (8, CORONAL),
    "Every 4th": (4, CORONAL),
    "Every 16th": (16, CORONAL),
    "Every 8th axial": (8, AXIAL),
}


def _cases(data: Path) -> Cases:
    cases = []
    for path in sorted((data / "hippocampus/images").glob("*.nii.gz")):
        image, labels = volume(path), volume(data / "hippocampus/labels" / path.name)
        cases.append(((image - image.mean()) / image.std(), labels.long()))
    return cases


def _seeds(labels: Tensor, every: int, dim: int, first: int) -> Tensor:
    is_labelled = torch.arange(labels.shape[dim]) % every == first
    return (labels + 1) * is_labelled.reshape(-1, *[1] * (4 - dim))


def _network(inputs: int) -> nn.Module:
    """Five layers of 12 channels, with three outputs."""
    widths, layers = (inputs, 12, 12, 12, 12, 3), []
    for (before, after), dilation in zip(itertools.pairwise(widths), (1, 2, 4, 2, 1), strict=True):
        layers += [
            nn.Conv3d(before, after, 3, padding=dilation, dilation=dilation),
            nn.LeakyReLU(0.1),
        ]
    return nn.Sequential(*layers[:-1]).to(memory_format=torch.channels_last_3d)


class Learned(nn.Module):
    """The network sees the image alone, and gives a conductance for each axis."""

    def __init__(self) -> None:
        super().__init__()
        self.network = _network(1)
        self.quick, self.walker = (
            td.RandomWalker(labels=3, iterations=10, tolerance=None),
            td.RandomWalker(),
        )

    def forward(self, image: Tensor, seeds: Tensor) -> Tensor:
        w = torch.exp(5 * torch.tanh(self.network(image) / 2))
        return (self.quick if self.training else self.walker)(seeds, conductance=w)


class Direct(nn.Module):
    """No solver: the same network sees the image and the seeds, and gives the labels."""

    def __init__(self) -> None:
        super().__init__()
        self.network = _network(4)

    def forward(self, image: Tensor, seeds: Tensor) -> Tensor:
        marks = [(seeds == label).float() for label in (1, 2, 3)]
        return self.network(torch.cat([image, *marks], 1)).softmax(1)


def _batch(cases: Cases, chance: random.Random) -> tuple[Tensor, Tensor]:
    """Random crops of two scans, each of 25 coronal slices."""
    chosen = chance.sample(cases, 2)
    sides = [min(image.shape[dim] for image, _ in chosen) for dim in (2, 4)]
    crops = []
    for pair in chosen:
        for dim, size in zip((2, AXIAL, CORONAL), (*sides, 25), strict=True):
            start = chance.randint(0, pair[0].shape[dim] - size)
            pair = [each.narrow(dim, start, size) for each in pair]
        crops.append(pair)
    images, labels = zip(*crops, strict=True)
    return torch.cat(images), torch.cat(labels)


def _trained(kind: type[nn.Module], cases: Cases, seed: int) -> nn.Module:
    """Return a model trained with every eighth coronal slice as seeds, cached in `results`.

    The loss is cross-entropy plus soft Dice.
    """
    torch.manual_seed(seed)
    model, chance = kind(), random.Random(seed)
    kept = Path("results", f"propagation-{kind.__name__}-{len(cases)}-{seed}.pt")
    if not kept.exists():
        optimiser = torch.optim.Adam(model.parameters())
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 8e-3, STEPS, pct_start=0.1)
        for _ in range(STEPS):
            image, labels = _batch(cases, chance)
            seeds = _seeds(labels, 8, CORONAL, chance.randrange(8))
            p = model(image * chance.uniform(0.8, 1.2), seeds)
            truth, free = F.one_hot(labels[:, 0], 3).movedim(-1, 1), seeds == 0
            sums = [(each * free).sum((0, 2, 3, 4))[1:] for each in (2 * p * truth, p + truth)]
            entropy = -(p.gather(1, labels) + 1e-3).log()[free].mean()
            optimiser.zero_grad()
            (entropy + 1 - (sums[0] / (sums[1] + 1)).mean()).backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimiser.step()
            schedule.step()
        kept.parent.mkdir(exist_ok=True)
        torch.save(model.state_dict(), kept)
    model.load_state_dict(torch.load(kept))
    return model.eval()


@torch.no_grad()
def _dice(model: Model, cases: Cases, every: int = 8, dim: int = CORONAL) -> float:
    """Return the mean Dice on the unlabelled slices, over the cases and the two structures."""
    scores = []
    for image, labels in sizes.cases(cases):
        seeds = _seeds(labels, every, dim, every // 2)
        found, truth = (
            model(image, seeds).max(1, keepdim=True).indices[seeds == 0],
            labels[seeds == 0],
        )
        for a, b in ((found == k, truth == k) for k in (1, 2)):
            scores.append(float(2 * (a & b).sum() / (a.sum() + b.sum())))
    return statistics.mean(scores)


def _hand_set(edge_stop: str, kappa: float, across: float, image: Tensor, seeds: Tensor) -> Tensor:
    """`across` multiplies the conductances from one labelled slice towards the next."""
    w = td.conductance(image, kappa, edge_stop=edge_stop, floor=1e-6)
    is_coronal = (seeds > 0).all(AXIAL).any()
    w[:, (CORONAL if is_coronal else AXIAL) - 2] *= across
    return td.RandomWalker(tolerance=1e-3)(seeds, conductance=w)


def _best_hand_set(cases: Cases) -> Model:
    grid = [("exponential", kappa) for kappa in (0.05, 0.08, 0.12, 0.18, 0.27)]
    grid += [("rational", kappa) for kappa in (0.003, 0.01, 0.03)]
    models = [functools.partial(_hand_set, *each, across) for each in grid for across in (1, 3)]
    best = max(models, key=lambda model: _dice(model, cases))
    print(f"The best edge stop, kappa and factor across the slices: {best.args}")
    return best


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--development", action="store_true")
    arguments.add_argument("--seeds", type=int, default=3)
    options = arguments.parse_args()
    cases = _cases(options.data)
    training, scored = (
        (cases[:16], cases[16:22]) if options.development else (cases[:20], cases[22:])
    )
    seeds = sizes.cases(range(options.seeds))
    models = {
        "The best hand-set conductances": [_best_hand_set(training)],
        "Learned conductances": [_trained(Learned, training, seed) for seed in seeds],
        "The network without the solver": [_trained(Direct, training, seed) for seed in seeds],
    }

    def cell(each: list[Model], density: tuple[int, int]) -> str:
        found = [_dice(model, scored, *density) for model in each]
        spread = f" ({min(found):.3f} to {max(found):.3f})" if len(found) > 1 else ""
        return f"{statistics.mean(found):.3f}{spread}"

    rows = ((name, *[cell(each, d) for d in DENSITIES.values()]) for name, each in models.items())
    table("Dice on the unlabelled slices", ["Labelled slices", *DENSITIES], rows)


if __name__ == "__main__":
    main()
