"""Compiling the kernels before anyone waits for them."""

import torch

import torchdiff as td
from torchdiff.core.interface import Filter
from torchdiff.kernels.cache import folders, share_entries
from torchdiff.workflows.reporter import Reporter
from torchdiff.workflows.settings import PRESETS

_SERIES = 10  # volumes; with up to eight, JointDiffusion searches for no local signals


def every_layer(backend: str = "auto") -> dict[str, Filter]:
    """The presets, and each kind of layer at its defaults, by name."""
    kinds = [getattr(td, name) for name in dir(td) if name[0].isupper()]
    layers = {name: td.pretrained(name, backend=backend) for name in PRESETS}
    for kind in kinds:
        if issubclass(kind, Filter) and kind is not td.Layer:
            options = {"factor": 2} if kind is td.LearnedUpsampling else {}
            layers[kind.__name__] = kind(backend=backend, **options)
    # The random walker runs on the kernels of WeightedDiffusion.
    return {name: layer for name, layer in layers.items() if not layer.traits.takes_seeds}


def sample_images(layer: Filter, shape: tuple[int, ...], volumes: int = 1) -> torch.Tensor:
    """The one or two test images that a layer takes, stacked: tissue and air with Rician noise."""
    tissue = 100.0 * (torch.arange(shape[-1]) >= shape[-1] // 2).expand(1, volumes, *shape)
    seeds = range(1 + layer.traits.takes_pair)
    return torch.stack([td.phantoms.add_noise(tissue, 5.0, kind="rician", seed=s) for s in seeds])


def fill_cache(reporter: Reporter) -> None:
    """Compile every layer's float32 kernels, for slices and volumes, forward and backward."""
    for layer in reporter.counted("layer", list(every_layer().values())):
        for shape in ((40, 64), (16, 16, 32)):
            images = sample_images(layer, shape, _SERIES if layer.traits.takes_series else 1)
            layer(*images)
            layer(*images.requires_grad_()).sum().backward()
    if (folder := share_entries()) is None:
        raise OSError(
            f"{folders()[0]} cannot be written: point NUMBA_CACHE_DIR at a folder that can."
        )
    reporter.say("Cache", folder)
