"""TorchIO's transform."""

from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import nn

from torchdiff.core.former_names import with_former_name
from torchdiff.core.interface import Filter
from torchdiff.io.scan import Scan
from torchdiff.transforms.reduction import reduced

_OLD_SHAPE = "torchdiff_shape"

_Base: Any = object
if find_spec("torchio"):
    from torchio import IntensityTransform

    _Base = IntensityTransform


@with_former_name
class DiffuseSubject(_Base):
    """TorchIO's form: filters an image, or a subject's intensity images and not its labels.

    After an upsampling layer, ``transform.inverse()(subject)`` gives each image its old grid back.

    Args:
        layer: A filter of single images.
        **options: Those of every TorchIO transform, such as ``p`` and ``include``.
    """

    def __init__(self, layer: nn.Module, **options: Any) -> None:
        super().__init__(**options)
        self.layer, self.invert_transform = layer, False

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle holds the layer alone."""
        super().__init__()
        self.__dict__.update({"invert_transform": False} | state)

    @torch.no_grad()
    def apply_transform(self, subject: Any) -> Any:
        given = self.layer.call_defaults.spacing if isinstance(self.layer, Filter) else None
        for image in self.get_images(subject):
            scan = Scan(image.data[None], np.asarray(image.affine, np.float64))
            with np.errstate(all="warn", under="ignore"):  # TorchIO makes NumPy raise on a NaN
                if self.invert_transform:
                    sizes = image.pop(_OLD_SHAPE, scan.image.shape[2:])
                    result = reduced(self.layer, scan.image, sizes, as_labels=False)
                else:
                    result = self.layer(scan.image, spacing=given or scan.spacing)
            if result.shape != scan.image.shape and not self.invert_transform:
                image[_OLD_SHAPE] = tuple(scan.image.shape[2:])
            image.set_data(result[0])
            image.affine = scan.with_image(result).affine
        return subject

    def _add_transform_to_subject_history(self, subject: Any) -> None:
        """TorchIO rebuilds a history from its own classes, and would fail on this one."""
