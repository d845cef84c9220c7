"""A second image, from which a filter takes its edges."""

import torch
from torch import Tensor

from torchdiff.core.image import Image, checked_image


def checked_guide(image: Image, guide: Tensor) -> tuple[Image, Image]:
    """Check a guide, and return the image and the guide, both masked where it is not finite."""
    x = image.values
    if not isinstance(guide, Tensor):
        raise TypeError(f"the guide is a {type(guide).__name__}: give a tensor.")
    fits = guide.ndim == x.ndim and guide.shape[2:] == x.shape[2:] and len(guide) in (1, len(x))
    if not fits or guide.device != x.device:
        raise ValueError(
            f"the guide is {tuple(guide.shape)} on {guide.device} and the image {tuple(x.shape)} "
            f"on {x.device}: only their channels may differ, so resample one to the other's grid."
        )
    values, mask = (
        checked_image(guide).values.to(x.dtype).expand(len(x), *guide.shape[1:]),
        image.mask,
    )
    if mask is not None and mask.shape[1] not in (1, values.shape[1]):
        mask = mask.any(1, keepdim=True)
    edges = Image(values, image.lengths, mask, image.dtype)
    known = Image(values, image.lengths, None, image.dtype).valid()
    if known is None:
        return image, edges
    edges = Image(values, image.lengths, known if mask is None else known & mask, image.dtype)
    return within(image, edges), edges


def within(image: Image, guide: Image) -> Image:
    """The image restricted to the guide's mask, which must lie within the image's own mask."""
    mask = guide.mask
    if mask is None:
        return image
    if mask.shape[1] not in (1, image.values.shape[1]):
        mask = mask.all(1, keepdim=True)
    if image.mask is not None and image.mask.shape[1] > 1:
        mask = mask & image.mask
    return Image(image.values, image.lengths, mask, image.dtype)


def joined(guide: Image, image: Image) -> Image:
    """The guide and the image as one image, with the guide's channels first."""
    mask = None
    if guide.mask is not None or image.mask is not None:
        everywhere = torch.ones_like(image.values.narrow(1, 0, 1), dtype=torch.bool)
        masks = [
            (everywhere if p.mask is None else p.mask).expand_as(p.values) for p in (guide, image)
        ]
        mask = torch.cat(masks, 1)
    return Image(torch.cat([guide.values, image.values], 1), image.lengths, mask, image.dtype)
