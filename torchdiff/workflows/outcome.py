"""What `denoise`, `denoise_pair` and `upsample` return on request."""

import dataclasses
from typing import Any

from torch import nn


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """A result with all that was chosen on the way to it. Ask for it with ``details=True``.

    Args:
        image: The result, of the kind that was given.
        layer: The filter as it ran. Apply it to other images, or `save` it.
        description: Which filter that is and why, such as ``"preset mri (no sign of CT)"``.
        spacing: The steps that the filter took along the spatial axes; infinite across slices that
            were filtered one by one. After `upsample`, those of the result.
        noise: The noise's standard deviation before filtering, as an image like `image`. It is
            flat where the filter uses one level, and None after `upsample`.
        sigma: The same as one figure for each volume and channel.
        notes: What was assumed, and why the filter did little, if it did.
    """

    image: Any = dataclasses.field(repr=False)
    layer: nn.Module
    description: str
    spacing: tuple[float, ...]
    noise: Any = dataclasses.field(default=None, repr=False)
    sigma: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()
