"""Fit the "mri-fast" preset, one Perona-Malik schedule for slices and one for volumes.

Patches come from the back of Colin27, outside the crop on which quality is reported, with Rician
noise of 1.5 to 12% of the peak. The loss is the mean of each patch's error in decibels, so that
every noise level counts alike.
"""

from pathlib import Path

import torch
from common import FITTING, PEAK, colin27, parser
from torch import Tensor
from tqdm import trange

import torchdiff as td
from torchdiff.phantoms import add_noise
from torchdiff.schemes.per_dimension import PerDimension

STEPS = 8


def patches(head: Tensor, shape: tuple[int, ...], count: int) -> Tensor:
    found: list[Tensor] = []
    while len(found) < count:
        turned = head.permute(*torch.randperm(3).tolist())
        corner = [
            int(torch.randint(n - s + 1, ())) for n, s in zip(turned.shape, shape, strict=True)
        ]
        patch = turned[tuple(slice(c, c + s) for c, s in zip(corner, shape, strict=True))]
        if (patch > 0).float().mean() > 0.98:
            found.append(patch)
    return torch.stack(found)[:, None]


def fit(
    head: Tensor, shape: tuple[int, ...], count: int, connectivity: int, updates: int
) -> td.PeronaMalik:
    layer = td.PeronaMalik(
        kappa=td.NoiseScaled([0.3] * (STEPS - 1) + [1.0]),
        iterations=STEPS,
        time_step=[0.12] * STEPS,
        presmooth=[0.6] * STEPS,
        edge_stop="rational",
        connectivity=connectivity,
        learn=("kappa", "time_step", "presmooth"),
    )
    optimiser = torch.optim.Adam(layer.parameters(), 0.04)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, updates)
    for _ in trange(updates, disable=None):
        clean = patches(head, shape, count)
        sigma = PEAK * 0.015 * 8 ** torch.rand(count, 1)
        result = layer(add_noise(clean, sigma, kind="rician"), sigma=sigma)
        error = td.remove_rician_bias(result, sigma) - clean
        optimiser.zero_grad()
        error.square().flatten(1).mean(1).log().mean().backward()
        optimiser.step()
        schedule.step()

    def rounded(values: Tensor) -> list[float]:
        return [int(value * 1000) / 1000 for value in values.tolist()]

    return td.PeronaMalik(
        kappa=td.NoiseScaled(rounded(layer.kappa.factor)),
        iterations=STEPS,
        time_step=rounded(layer.time_step),
        presmooth=rounded(layer.presmooth),
        edge_stop="rational",
        connectivity=connectivity,
        coupled=False,
    )


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--updates", type=int, default=300)
    default = Path(__file__).parents[1] / "torchdiff/presets/mri-fast.json"
    options.add_argument("--output", type=Path, default=default)
    arguments = options.parse_args()
    torch.manual_seed(0)
    head = colin27(arguments.data)[FITTING][0, 0]
    preset = PerDimension(
        slices=fit(head, (48, 48, 1), 32, 2, arguments.updates),
        volumes=fit(head, (32, 32, 32), 8, 1, arguments.updates),
    )
    td.save(preset, arguments.output)
    print(preset)


if __name__ == "__main__":
    main()
