"""MONAI's transforms. Without MONAI they still work on tensors and arrays."""

from collections.abc import Hashable, Iterable, Mapping
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdiff.core.former_names import with_former_name
from torchdiff.core.interface import Filter
from torchdiff.core.subclasses import NOISE_KEY, as_tensor, is_subclass, like, own_spacing, plain
from torchdiff.layers.scan_noise import as_note, scan_noise
from torchdiff.transforms.reduction import changes_grid, reduced

if TYPE_CHECKING or find_spec("monai"):
    from monai.transforms import InvertibleTransform, MapTransform
else:
    InvertibleTransform, MapTransform = (type(name, (), {}) for name in ("Invertible", "Map"))

Sample = Mapping[Hashable, Any]


def _as_batch(image: Any) -> Tensor:
    batch = plain(as_tensor(image)).unsqueeze(0)
    if not is_subclass(image):
        return batch
    batch = batch.as_subclass(type(image))
    vars(batch).update(vars(image))
    return batch


def _spacing(layer: nn.Module, batch: Tensor) -> Any:
    given = layer.call_defaults.spacing if isinstance(layer, Filter) else None
    rows = None if given else own_spacing(batch)
    return given or (rows[0] if rows else (1.0,) * (batch.ndim - 2))


def _as_image(result: Tensor, batch: Tensor) -> Any:
    """The one sample of `result`, with the class and metadata of `batch` and an updated affine."""
    dressed = like(result, batch)
    image = result[0].as_subclass(type(dressed))
    vars(image).update(vars(dressed))
    return image


@with_former_name
class Diffuse(InvertibleTransform):
    """MONAI's array form: filters a (C, *spatial) `MetaTensor`, tensor or array.

    Datasets cache its result, as it is not random. Its `inverse` undoes an upsampling layer, and
    leaves a denoised image as it is.

    Args:
        layer: A filter of single images.
    """

    def __init__(self, layer: nn.Module) -> None:
        self.layer = layer

    @torch.no_grad()
    def __call__(self, image: Any, guide: Any = None) -> Any:
        batch = _as_batch(image)
        call = {} if guide is None else {"guide": _as_batch(guide)}
        result = _as_image(
            plain(self.layer(batch, spacing=_spacing(self.layer, batch), **call)), batch
        )
        if changes_grid(self.layer) and hasattr(result, "applied_operations"):
            self.push_transform(result, orig_size=batch.shape[2:], extra_info={"mode": "area"})
        return result.numpy() if isinstance(image, np.ndarray) else result

    def inverse(self, image: Any) -> Any:
        """Downsample to the original grid by averaging, or by nearest neighbour if `Invertd`
        asks."""
        if not changes_grid(self.layer):
            return image
        record, batch = self.pop_transform(image), _as_batch(image)
        fine, mode = plain(batch), record["extra_info"]["mode"]
        sizes = [int(size) for size in record["orig_size"]]
        return _as_image(reduced(self.layer, fine, sizes, as_labels=mode != "area"), batch)


class _Keyed(MapTransform):
    def __init__(self, keys: str | Iterable[Hashable], allow_missing_keys: bool) -> None:
        self.keys = (keys,) if isinstance(keys, str) else tuple(keys)
        self.allow_missing_keys = allow_missing_keys

    def _present(self, sample: Sample) -> list[Hashable]:
        return [key for key in self.keys if not self.allow_missing_keys or key in sample]


def _entry(sample: Sample, key: Hashable) -> Any:
    if key not in sample:
        raise KeyError(f"the sample has no {key!r}: its keys are {list(sample)}.")
    return sample[key]


@with_former_name
class DiffuseDict(_Keyed, InvertibleTransform):
    """MONAI's dictionary form of `Diffuse`.

    Args:
        keys: The entries to filter.
        layer: A filter of single images.
        guide: The key of an image from which to take the edges, such as the CT of a PET scan.
        allow_missing_keys: Pass over keys that a sample lacks.
    """

    guide: Hashable | None = None

    def __init__(
        self,
        keys: str | Iterable[Hashable],
        layer: nn.Module,
        *,
        guide: Hashable | None = None,
        allow_missing_keys: bool = False,
    ) -> None:
        super().__init__(keys, allow_missing_keys)
        self.guide, self._filter = guide, Diffuse(layer)

    def __call__(self, sample: Sample) -> dict[Hashable, Any]:
        guide = None if self.guide is None else _entry(sample, self.guide)
        found = {key: self._filter(_entry(sample, key), guide) for key in self._present(sample)}
        return {**sample, **found}

    def inverse(self, sample: Sample) -> dict[Hashable, Any]:
        found = {key: self._filter.inverse(_entry(sample, key)) for key in self._present(sample)}
        return {**sample, **found}


class MeasureNoise(_Keyed):
    """Estimate a scan's noise once, for the layers that later get patches of it.

    The estimate travels with the `MetaTensor`, and is in the intensity units that the image has at
    this step. So put this after every step that rescales them or adds noise, and before the crop.

    Args:
        keys: The entries to measure.
        layer: The filter that will get them, which decides the kind of estimate.
        allow_missing_keys: Pass over keys that a sample lacks.
    """

    def __init__(
        self, keys: str | Iterable[Hashable], layer: Filter, *, allow_missing_keys: bool = False
    ) -> None:
        if not (isinstance(layer, Filter) and layer.traits.follows_noise):
            raise ValueError(f"{type(layer).__name__} takes no noise level: leave this step out.")
        super().__init__(keys, allow_missing_keys)
        self.layer = layer

    def __call__(self, sample: Sample) -> dict[Hashable, Any]:
        return {
            **sample,
            **{key: self._noted(_entry(sample, key)) for key in self._present(sample)},
        }

    def _noted(self, image: Any) -> Any:
        if not hasattr(image, "meta"):
            raise TypeError(
                f"a {type(image).__name__} cannot carry the estimate: give a MetaTensor, as "
                "LoadImaged and EnsureTyped make."
            )
        batch = _as_batch(image)
        noise = scan_noise(self.layer, plain(batch), _spacing(self.layer, batch), None)
        noted = _as_image(plain(batch), batch)
        noted.meta[NOISE_KEY] = as_note(noise)
        return noted
