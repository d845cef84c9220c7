"""The learned noise estimate off the CPU: whether it may use its Triton kernels."""

import functools
import math

import torch
from torch import Tensor

from torchdiff.core.image import Image
from torchdiff.core.runtime import choose_backend
from torchdiff.kernels.trials import may_launch, random_like
from torchdiff.measure.noise import estimator
from torchdiff.measure.noise.cells import BLOCK_SIDES, plan
from torchdiff.measure.noise.sampling import Voxels, find_repeats, select, voxels_of
from torchdiff.measure.noise.wavelet import white_noise


def with_kernels(voxels: Voxels, backend: str) -> Voxels:
    """The voxels, marked `by_triton` if the kernels may be used on a layer's `backend`."""
    if not _has_kernels(voxels, backend):
        return voxels
    masked = voxels.pick([slice(None)] * len(voxels.shape[2:]))  # once, and not in every pick
    return voxels._replace(pick=functools.partial(select, masked), by_triton=True)


def _has_kernels(voxels: Voxels, backend: str) -> bool:
    if voxels.image is None or voxels.image.values.dtype != torch.float32:
        return False
    x, rank = voxels.image.values, len(voxels.axes)
    backend = choose_backend(backend, x) if backend in ("auto", "triton") else backend

    def trial(backend: str) -> list[Tensor]:
        # Whole numbers leave no decision to rounding. There is air, a gap and a repeated plane.
        shape = (1, 2, *[2 * BLOCK_SIDES[rank] + axis + 1 for axis in range(rank)])
        image = (64 * random_like(x, shape, 0)).round()
        image[..., BLOCK_SIDES[rank] :] += 900
        image[:, 0, 3] = image[:, 0, 2]
        image.view(-1)[7] = math.nan
        small = voxels_of(Image(image, (1.0,) * rank, None, x.dtype))
        small = small._replace(by_triton=backend == "triton")
        repeats = find_repeats(small, two_paddings=True)
        cells = plan(shape[2:], small.axes).take(small, repeats)
        blocks = estimator.blocks_of(cells, estimator.VERSIONS[-1], small.by_triton)
        skipped = x.new_zeros(shape[:2], dtype=torch.bool)
        found = (*blocks, white_noise(small, repeats, skipped=skipped))
        return [each.float() for each in found if each is not None]

    return may_launch(backend, x, "the noise estimate", rank, trial)
