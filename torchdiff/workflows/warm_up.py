"""Compiling the kernels before anyone waits for them."""

import torch

import torchdiff as td
from torchdiff.core.interface import Filter
from torchdiff.kernels.cache import folders, share_entries
from torchdiff.workflows.listener import Listener
from torchdiff.workflows.settings import PRESETS


def every_layer() -> list[Filter]:
    """The presets, and each kind of layer at its defaults."""
    kinds = [getattr(td, name) for name in dir(td) if name[0].isupper()]
    layers = [kind() for kind in kinds if issubclass(kind, Filter)]
    return [*map(td.pretrained, PRESETS), *layers]


def fill_cache(listener: Listener) -> None:
    """In float32, for slices and volumes, with and without gradients."""
    for layer in listener.counted("layer", every_layer()):
        for shape in ((40, 40), (16, 16, 16)):
            images = torch.rand(1 + layer.traits.takes_pair, 1, 1, *shape)
            layer(*images)
            layer(*images.requires_grad_()).sum().backward()
    if (folder := share_entries()) is None:
        raise OSError(
            f"{folders()[0]} cannot be written: point NUMBA_CACHE_DIR at a folder that can."
        )
    listener.say("Cache", folder)
