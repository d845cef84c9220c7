"""Layers as preprocessing steps for MONAI and TorchIO. Neither library is imported.

All three take the spacing from the image's affine, compute no gradient, and leave their input as
it was. After an upsampling layer the affine describes the finer grid.
"""

import copy
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

from torchdiff.io.objects import monai_affine, monai_like
from torchdiff.io.scan import Scan

__all__ = ["Diffuse", "DiffuseDict", "DiffuseSubject"]


@torch.no_grad()
def _filtered(layer: nn.Module, data: Any, affine: Any) -> Scan:
    scan = Scan(torch.as_tensor(data)[None], np.asarray(affine, np.float64))
    result = layer(scan.image, spacing=scan.spacing)
    return Scan(result, scan.with_image(result).affine)


class Diffuse:
    """MONAI's array form: filters a (C, *spatial) `MetaTensor`, tensor or array.

    Args:
        layer: A filter of single images.
    """

    def __init__(self, layer: nn.Module) -> None:
        self.layer = layer

    def __call__(self, image: Any) -> Any:
        if not hasattr(image, "as_tensor"):
            result = _filtered(self.layer, image, np.eye(4)).image[0]
            return result.numpy() if isinstance(image, np.ndarray) else result
        scan = _filtered(self.layer, image.as_tensor(), monai_affine(image))
        return monai_like(image, scan.image[0], scan.affine)


class DiffuseDict:
    """MONAI's dictionary form.

    Args:
        keys: The entries to filter.
        layer: A filter of single images.
        allow_missing_keys: Pass over keys that a sample lacks.
    """

    def __init__(
        self, keys: str | Iterable[Hashable], layer: nn.Module, *, allow_missing_keys: bool = False
    ) -> None:
        self.keys = (keys,) if isinstance(keys, str) else tuple(keys)
        self.allow_missing_keys, self._filter = allow_missing_keys, Diffuse(layer)

    def __call__(self, sample: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        for key in self.keys:
            if key not in sample and not self.allow_missing_keys:
                raise KeyError(f"the sample has no {key!r}: its keys are {list(sample)}.")
        return {k: self._filter(value) if k in self.keys else value for k, value in sample.items()}


class DiffuseSubject:
    """TorchIO's form: filters an image, or a subject's intensity images and not its labels.

    Args:
        layer: A filter of single images.
    """

    def __init__(self, layer: nn.Module) -> None:
        self.layer = layer

    def __call__(self, subject: Any) -> Any:
        subject = copy.deepcopy(subject)
        whole = hasattr(subject, "get_images")
        for image in subject.get_images(intensity_only=True) if whole else [subject]:
            scan = _filtered(self.layer, image.data, image.affine)
            image.set_data(scan.image[0])
            image.affine = scan.affine
        return subject
