"""TorchIO's transform."""

import pickle
from importlib.util import find_spec
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchdiff.core.former_names import with_former_name
from torchdiff.core.interface import Filter
from torchdiff.io.scan import regrid
from torchdiff.transforms.reduction import changes_grid, reduced

_HISTORY = "torchdiff_history"  # an attribute of an image that is transformed without a subject
_RELEASED_KEY = "torchdiff_shape"  # where earlier releases kept an image's old shape

_Intensity: Any = object
_Spatial: Any = object
if find_spec("torchio"):
    import torchio

    _Intensity, _Spatial = torchio.IntensityTransform, torchio.SpatialTransform

Shape = tuple[int, ...]


class _Change(NamedTuple):
    """An image's spatial shape before and after a layer."""

    old: Shape
    new: Shape


class _SharedLayer:
    """A layer in a subject's history, which TorchIO copies at every step."""

    def __init__(self, layer: nn.Module) -> None:
        self.layer = layer

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> bytes:
        """As bytes, since a loader's worker would send each tensor through a file of its own."""
        return pickle.dumps(self.layer)

    def __setstate__(self, state: bytes) -> None:
        self.layer = pickle.loads(state)


@with_former_name
class DiffuseSubject(_Intensity):
    """TorchIO's form: filters an image, or a subject's intensity images and not its labels.

    A layer that changes the grid enters the subject's history. ``apply_inverse_transform()`` and
    ``transform.inverse()`` then give the images their old grid back, and also take back a
    prediction that was added on the new grid. The inverse leaves a denoised image as it is.

    Args:
        layer: A filter of single images.
        **options: Those of every TorchIO transform, such as ``p`` and ``include``.
    """

    def __init__(self, layer: nn.Module, **options: Any) -> None:
        super().__init__(**options)
        self.layer, self.invert_transform = layer, False

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. One from an earlier release holds only the layer."""
        super().__init__()
        self.__dict__.update({"invert_transform": False} | state)

    def __call__(self, data: Any) -> Any:
        if not (isinstance(data, torchio.Image) and changes_grid(self.layer)):
            return super().__call__(data)
        subject = torchio.Subject({(self.include or ["image"])[0]: data})
        subject.applied_transforms = list(getattr(data, _HISTORY, []))
        subject = super().__call__(subject)
        image = subject.get_first_image()
        setattr(image, _HISTORY, subject.applied_transforms)
        return image

    def inverse(self) -> Any:
        """The inverse transform. It always runs, and undoes this one only where that was
        applied."""
        inverse = super().inverse()
        inverse.probability = 1
        return inverse

    def apply_transform(self, subject: Any) -> Any:
        if not self.invert_transform:
            return _apply(self, self.layer, subject)
        history = subject.applied_transforms
        if ours := [k for k, entry in enumerate(history) if self._made(entry)]:
            _undo(self, self.layer, subject, history.pop(ours[-1])[1]["changes"])
        for image in self.get_images(subject):
            if (sizes := image.pop(_RELEASED_KEY, None)) is not None:
                _set_voxels(image, reduced(self.layer, image.data[None], sizes, as_labels=False))
        return subject

    def _made(self, entry: tuple[str, dict[str, Any]]) -> bool:
        name, arguments = entry
        return (
            name == LayerResampling.__name__
            and repr(arguments["layer"].layer) == repr(self.layer)
            and (arguments["include"], arguments["exclude"]) == (self.include, self.exclude)
        )

    def _add_transform_to_subject_history(self, subject: Any) -> None:
        """Do nothing: `_apply` adds the history's entry if the grid changes."""


class LayerResampling(_Spatial):
    """What TorchIO builds from the history's entry, to repeat or invert a change of grid."""

    def __init__(self, layer: _SharedLayer, changes: dict[str, _Change], **options: Any) -> None:
        super().__init__(**options)
        self.layer, self.changes, self.invert_transform = layer, changes, False

    def apply_transform(self, subject: Any) -> Any:
        if self.invert_transform:
            return _undo(self, self.layer.layer, subject, self.changes)
        return _apply(self, self.layer.layer, subject)

    def _add_transform_to_subject_history(self, subject: Any) -> None:
        """Do nothing: `_apply` adds the history's entry."""


def _images(transform: Any, subject: Any, *, intensity_only: bool) -> dict[str, Any]:
    return dict(subject.get_images_dict(intensity_only, transform.include, transform.exclude))


def _set_voxels(image: Any, batch: Tensor) -> None:
    """Replace an image's voxels by those of `batch`, and keep its field of view."""
    affine = image.affine @ regrid(tuple(image.spatial_shape), tuple(batch.shape[2:]))
    image.set_data(batch[0])
    image.affine = affine


@torch.no_grad()
def _apply(transform: Any, layer: nn.Module, subject: Any) -> Any:
    given = layer.call_defaults.spacing if isinstance(layer, Filter) else None
    changes = {
        name: _Change(*[tuple(image.spatial_shape)] * 2)
        for name, image in subject.get_images_dict(False).items()
        if changes_grid(layer)
    }
    for name, image in _images(transform, subject, intensity_only=True).items():
        steps, old = np.linalg.norm(image.affine[:3, :3], axis=0), tuple(image.spatial_shape)
        with np.errstate(all="warn", under="ignore"):  # TorchIO makes NumPy raise on a NaN
            _set_voxels(image, layer(image.data[None], spacing=given or tuple(steps.tolist())))
        changes[name] = _Change(old, tuple(image.spatial_shape))
    if changes_grid(layer) or any(each.old != each.new for each in changes.values()):
        options = {name: getattr(transform, name) for name in ("include", "exclude", "copy")}
        arguments = {"layer": _SharedLayer(layer), "changes": changes, **options}
        subject.applied_transforms.append((LayerResampling.__name__, arguments))
    return subject


@torch.no_grad()
def _undo(transform: Any, layer: nn.Module, subject: Any, changes: dict[str, _Change]) -> Any:
    """Return the images to their old grids. One added or replaced since is matched by its shape."""
    for name, image in _images(transform, subject, intensity_only=False).items():
        shape = tuple(image.spatial_shape)
        own = [changes[name]] if name in changes else []
        made = [change for change in changes.values() if change.old != change.new]
        change = next((change for change in (*own, *made) if change.new == shape), None)
        if change is not None and change.old != shape:
            as_labels = image.type == torchio.LABEL
            _set_voxels(image, reduced(layer, image.data[None], change.old, as_labels=as_labels))
    return subject
