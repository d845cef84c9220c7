"""Two images of one object with independent noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.image import Image, Spacing, admit, keep, mean_of


class Pair(NamedTuple):
    mean: Image
    valid: Tensor | None
    first: Tensor
    """Centred, in units of the mean's noise, and 0 where not valid; `second` likewise."""
    second: Tensor
    unit: Tensor
    """That noise, by sample and channel. In its units a fixed epsilon suits any scan."""

    def restore(self, change: Tensor) -> Tensor:
        """The mean with a change, given in the pair's units."""
        values = self.mean.values
        return keep(self.valid, torch.addcmul(values, change, self.unit), values)


def admit_pair(u1: Tensor, u2: Tensor, spacing: Spacing, mask: Tensor | None) -> Pair:
    image, other = admit(u1, spacing, mask), admit(u2)
    a, b = image.values, other.values
    if a.shape != b.shape or a.device != b.device:
        raise ValueError(
            f"the first image is {tuple(a.shape)} on {a.device} and the second {tuple(b.shape)} "
            f"on {b.device}: give two images of one grid, on one device."
        )
    mean = Image(
        (a + b) / 2, image.lengths, image.mask, torch.promote_types(image.dtype, other.dtype)
    )
    valid = mean.valid()
    noise = mean_of(((a - b).detach() / 2).square(), valid).sqrt()
    unit, centre = torch.where(noise > 0, noise, 1.0), mean_of(mean.values, valid)
    first, second = (keep(valid, (half - centre) / unit) for half in (a, b))
    return Pair(mean, valid, first, second, unit)
