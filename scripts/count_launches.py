"""Count what each layer asks of a GPU on 256^3 voxels. It needs none, as the tensors are meta."""

from collections.abc import Callable
from functools import partial

import sizes
import torch
from common import parser, table
from counting import Counts, call_of, count

import torchdiff as td
from torchdiff.phantoms import tissue_phantom

SHAPE = (1, 1, 256, 256, 256)
Make = Callable[..., torch.nn.Module]

WITH_KERNELS: dict[str, Make] = {
    "PeronaMalik(kappa=20)": partial(td.PeronaMalik, kappa=20.0),
    "PeronaMalik()": td.PeronaMalik,
    "mri-fast": partial(td.pretrained, "mri-fast"),
    "mri, with a given sigma": partial(td.pretrained, "mri", sigma=5.0),
    "mri": partial(td.pretrained, "mri"),
    "ImplicitDiffusion": td.ImplicitDiffusion,
    "CorrelationDiffusion": td.CorrelationDiffusion,
    "The same, anisotropic": partial(td.CorrelationDiffusion, anisotropic=True),
    "WeightedDiffusion": td.WeightedDiffusion,
}
WITHOUT: dict[str, tuple[Make, tuple[int, ...]]] = {
    "CorrelationWavelet": (td.CorrelationWavelet, SHAPE),
    "GradientDiffusion": (td.GradientDiffusion, SHAPE),
    "CurvatureDiffusion": (td.CurvatureDiffusion, SHAPE),
    "CurvatureFlow": (td.CurvatureFlow, SHAPE),
    "TensorDiffusion": (td.TensorDiffusion, SHAPE),
    "ReverseDiffusion, ten steps up to 256^3": (
        partial(td.ReverseDiffusion, iterations=10),
        (1, 1, 128, 128, 128),
    ),
    "JointDiffusion, 16 volumes of 128x128x64": (td.JointDiffusion, (1, 16, 128, 128, 64)),
}


def _counts(make: Make, shape: tuple[int, ...], **options: str) -> list[Counts]:
    """Count a forward pass, and a pass with gradients to the image and the parameters."""
    learn = "kappa" if isinstance(make(), td.PeronaMalik) else True
    layers = (make(**options), make(learn=learn, **options))
    return [
        count(call_of(layer, shape, bool(layer_index)), triton=True)
        for layer_index, layer in enumerate(layers)
    ]


def _row(name: str, path: str, counts: list[Counts], scale: int = 1) -> tuple:
    cells = [(each.launches, f"{scale * each.moved / 1e9:.1f}") for each in counts]
    return name, path, *cells[0], *cells[1], f"{scale * counts[1].peak / 1e9:.1f}"


def _by_the_data(kind: Make) -> list[Counts]:
    """Layers that stop by themselves need real values. While counted, the CPU takes a device's
    path."""
    x = td.phantoms.add_noise(tissue_phantom((64, 64, 64)), 8.0, seed=0)
    with torch.no_grad():
        forward = count(lambda: kind()(x), device="cpu")
    return [
        forward,
        count(lambda: kind(learn=True)(x.requires_grad_()).sum().backward(), device="cpu"),
    ]


def main() -> None:
    options = parser(__doc__, data=False)
    options.add_argument("--only", default="", help="a part of the names in the first column")
    only, launches = options.parse_args().only, {}

    def rows() -> object:
        for name, make in sizes.cases(WITH_KERNELS.items()):
            if only in name:
                counts = _counts(make, SHAPE, backend="triton")
                launches[name] = counts[0].launches
                yield _row(name, "Triton", counts)
                yield _row("", "Tensors", _counts(make, SHAPE))
        for name, (make, shape) in sizes.cases(WITHOUT.items()):
            if only in name:
                yield _row(name, "Tensors", _counts(make, shape))
        for kind in sizes.cases((td.AdaptiveDiffusion, td.OperationalDiffusion)):
            if only in kind.__name__:
                yield _row(f"{kind.__name__}, scaled from 64^3", "Tensors", _by_the_data(kind), 64)

    header = ["Launches", "GB moved", "With the backward pass: launches", "GB moved", "Peak, GB"]
    table("One call on 256^3 voxels", ["", "Path", *header], rows())
    if {"mri", "mri, with a given sigma"} <= launches.keys():
        added = launches["mri"] - launches["mri, with a given sigma"]
        print(f"\nThe blind estimate and all that depends on it add {added} launches to mri.")


if __name__ == "__main__":
    main()
