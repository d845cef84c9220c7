"""A tissue segmenter that others trained, on noisy copies of Colin27 behind each filter.

It is brainchop's MeshNet. The reference is its own segmentation of the clean head.
"""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
import sizes
import torch
import torch.nn.functional as F
from common import PEAK, parser, table
from scipy import ndimage
from torch import Tensor, nn

import torchdiff as td
from torchdiff.phantoms import add_noise

DILATIONS = (1, 2, 4, 8, 16, 8, 4, 2, 1)
WHITE, GREY = 1, 2
AIR = sizes.length(8)  # the voxels of air that are added on each side, since the network needs some


def _network(data: Path) -> nn.Module:
    layers: list[nn.Module] = []
    for index, step in enumerate(DILATIONS):
        layers += [
            nn.Conv3d(20 if index else 1, 20, 3, padding=step, dilation=step),
            nn.ELU(inplace=True),
        ]
    layers.append(nn.Conv3d(20, 3, 1))
    stored = np.load(data / "networks/meshnet_tissues.npz")
    for index, layer in enumerate(layers[::2]):
        layer.load_state_dict(
            {name: torch.from_numpy(stored[f"{index}.{name}"]) for name in ("weight", "bias")}
        )
    return nn.Sequential(*layers).to(memory_format=torch.channels_last_3d)


def _head(data: Path) -> Tensor:
    """Colin27 in the axis order LIA, which the network expects."""
    debian = data / "ch2.nii.gz"
    scan = nib.load(debian if debian.exists() else data / "t1_colin27_clean.nii.gz")
    orientations = nib.io_orientation(scan.affine), nib.orientations.axcodes2ornt("LIA")
    voxels = scan.as_reoriented(nib.orientations.ornt_transform(*orientations)).get_fdata()
    return F.pad(torch.from_numpy(np.ascontiguousarray(voxels, np.float32)), [AIR] * 6)[None, None]


def _segment(network: nn.Module, image: Tensor) -> Tensor:
    low, high = np.percentile(image.numpy(), (5, 95))
    return network(((image - low) / (high - low)).clamp(0, 1)).max(1).indices


def _blur(width: float, image: Tensor) -> Tensor:
    return torch.from_numpy(ndimage.gaussian_filter(image.numpy(), width, axes=(2, 3, 4)))


def _scores(found: Tensor, reference: Tensor) -> str:
    """The mean Dice of grey and white matter, and the error of each one's volume."""
    masks = [(found == k, reference == k) for k in (GREY, WHITE)]
    dice = sum(float((a & b).sum() / (a.sum() + b.sum())) for a, b in masks)
    grey, white = (100 * float(a.sum() / b.sum() - 1) for a, b in masks)
    return f"{dice:.3f} ({grey:+.1f}%, {white:+.1f}%)"


@torch.no_grad()
def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "--noise", type=float, nargs="+", default=sizes.cases([3, 9]), help="in percent"
    )
    arguments.add_argument("--presets", nargs="*", default=sizes.cases(["mri-fast", "mri", "ct"]))
    arguments.add_argument("--widths", type=float, nargs="*", default=[0.7], help="in voxels")
    options = arguments.parse_args()
    network, clean = _network(options.data), _head(options.data)
    filters: dict[str, Callable[[Tensor], Tensor]] = {"No filter": nn.Identity()}
    filters |= {f"Gaussian blur of {w:g} mm": functools.partial(_blur, w) for w in options.widths}
    filters |= {f"`{name}`": td.pretrained(name) for name in options.presets}
    reference = _segment(network, clean)
    print(
        "Millilitres of grey and white matter:",
        *[int((reference == k).sum()) // 1000 for k in (GREY, WHITE)],
    )
    noisy = [
        add_noise(clean, PEAK * percent / 100, kind="rician", seed=0) for percent in options.noise
    ]

    def rows() -> Iterator[list[str]]:
        for name, apply in filters.items():
            yield [name, *[_scores(_segment(network, apply(x)), reference) for x in noisy]]

    header = ["", *[f"{percent:g}% noise" for percent in options.noise]]
    table("Dice (error of the volume of grey matter, and of white)", header, rows())


if __name__ == "__main__":
    main()
