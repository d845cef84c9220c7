"""Two images of one object with independent noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdiff.core.image import Image, Spacing, checked_image, keep, mean_of
from torchdiff.core.piecewise import piecewise


class Pair(NamedTuple):
    mean: Image
    valid: Tensor | None
    halves: Tensor
    """Both images, shaped (N * C, 2, *spatial): centred, in units of the mean's noise, and 0 where
    not valid.
    """
    unit: Tensor
    """The mean's noise, for each sample and channel.

    In this unit a fixed epsilon suits any scan.
    """

    @property
    def apart(self) -> list[Tensor]:
        """The two halves, each shaped like the mean."""
        return [half.reshape(self.mean.values.shape) for half in self.halves.unbind(1)]

    def restore(self, change: Tensor) -> Tensor:
        """The mean plus a `change` that is given in units of its noise."""

        def changed(mean: Tensor, change: Tensor, valid: Tensor | None) -> Tensor:
            return keep(valid, torch.addcmul(mean, change, self.unit), mean)

        return piecewise(changed, self.mean.values, change, self.valid)


def checked_pair(u1: Tensor, u2: Tensor, spacing: Spacing, mask: Tensor | None) -> Pair:
    image, other = checked_image(u1, spacing, mask), checked_image(u2)
    a, b = image.values, other.values
    if a.shape != b.shape or a.device != b.device:
        raise ValueError(
            f"the first image is {tuple(a.shape)} on {a.device} and the second {tuple(b.shape)} "
            f"on {b.device}: give two images of one grid, on one device."
        )
    dtype = torch.promote_types(image.dtype, other.dtype)
    mean = Image(piecewise(lambda p, q: (p + q) / 2, a, b), image.lengths, image.mask, dtype)
    valid = mean.valid()
    squares = piecewise(lambda p, q: ((p - q) / 2).square(), a.detach(), b.detach())
    noise, centre = mean_of(squares, valid).sqrt(), mean_of(mean.values, valid)
    del squares
    unit = torch.where(noise > 0, noise, 1.0)

    def centred(a: Tensor, b: Tensor, valid: Tensor | None) -> Tensor:
        return torch.cat([folded(keep(valid, (half - centre) / unit)) for half in (a, b)], 1)

    return Pair(mean, valid, piecewise(centred, a, b, valid), unit)


def folded(x: Tensor) -> Tensor:
    """x with its channels folded into the batch, which frees that axis for the two images."""
    return x.flatten(0, 1).unsqueeze(1)
