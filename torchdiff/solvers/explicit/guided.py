"""Explicit steps in which a guide sets g. It diffuses too, as the leading channels of the image."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdiff.core.checks import Scalar
from torchdiff.core.guide import joined
from torchdiff.core.image import Image
from torchdiff.core.runtime import concrete, needs_grad
from torchdiff.kernels.threads import as_array
from torchdiff.solvers.explicit.equations import Network, Step, has_fidelity
from torchdiff.solvers.explicit.run import advance, in_numbers, problem_of


class Moving(NamedTuple):
    now: Image
    source: Tensor
    """The input image, for the data-fidelity term."""


def advance_guided(
    guide: Moving,
    image: Moving,
    scale: Scalar,
    steps: Sequence[Step],
    network: Network,
    backend: str,
    *,
    is_last: bool,
) -> tuple[Tensor, Tensor]:
    """The guide and the image after the steps. After the last ones, the guide may be stale."""
    shape, leading = image.source.shape, guide.source.shape[1]
    if leading == shape[1] > 1 and not network.coupled:
        guide, image = (_as_samples(part) for part in (guide, image))
        if isinstance(scale, Tensor) and scale.ndim:
            scale = _folded(scale, shape)
        found = advance_guided(guide, image, scale, steps, network, backend, is_last=is_last)
        return found[0].reshape(shape), found[1].reshape(shape)

    network = network._replace(coupled=True, leading=leading)
    if isinstance(scale, Tensor) and scale.ndim and scale.shape[1] > 1:
        scale = F.pad(scale, [0, 0] * (scale.ndim - 2) + [0, shape[1]], value=1.0)  # never read
    with_fidelity = any(map(has_fidelity, steps))
    operands = [guide.now.values, image.now.values, scale, *[v for step in steps for v in step]]
    mask = image.now.mask
    one_mask = mask is guide.now.mask and (mask is None or mask.shape[1] == 1)
    is_simple = is_last and one_mask and not with_fidelity and len(steps) > 0 and shape[0] > 0
    if backend == "fused" and is_simple and concrete(*operands) and not needs_grad(*operands):
        return guide.source, _without_joining(guide.now, image.now, scale, steps, network)
    both = joined(guide.now, image.now)
    source = torch.cat([guide.source, image.source], 1) if with_fidelity else both.values
    result = advance(both, source, scale, steps, network, backend)
    new_guide, new_image = result.split([leading, shape[1]], 1)
    return new_guide, new_image.contiguous()


def _without_joining(
    guide: Image, image: Image, scale: Scalar, steps: Sequence[Step], network: Network
) -> Tensor:
    from torchdiff.solvers.explicit.cpu import forward

    u, problem = as_array(image.values), problem_of(image, scale, network)
    return torch.from_numpy(forward(u, u, in_numbers(steps), problem, as_array(guide.values)))


def _folded(values: Tensor, shape: Sequence[int]) -> Tensor:
    return values.expand(*shape[:2], *values.shape[2:]).flatten(0, 1).unsqueeze(1)


def _as_samples(part: Moving) -> Moving:
    """Each channel as a sample of its own."""
    now, shape = part.now, part.source.shape
    mask = None if now.mask is None else _folded(now.mask, shape)
    image = Image(_folded(now.values, shape), now.lengths, mask, now.dtype)
    return Moving(image, _folded(part.source, shape))
