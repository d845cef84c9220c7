"""Reading and restoring the metadata of `Tensor` subclasses, such as MONAI's `MetaTensor`."""

import copy
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

NOISE_KEY = "torchdiff_noise"
"""Where a `MetaTensor` keeps the noise of the scan that it was cut from."""

_DIGITS = 5  # of a spacing over the finest; the rest is the rounding of a rotated affine


def is_subclass(value: Any) -> bool:
    """Whether `value` is a subclass with metadata; not a parameter, fake or distributed tensor."""
    if type(value) is Tensor or not isinstance(value, Tensor) or isinstance(value, nn.Parameter):
        return False
    return type(value).__torch_dispatch__ is Tensor.__torch_dispatch__


def plain(value: Any) -> Any:
    return value.as_subclass(Tensor) if is_subclass(value) else value


def as_tensor(value: Any, **options: Any) -> Tensor:
    """`torch.as_tensor`, which also takes reversed, byte-swapped and read-only NumPy arrays."""
    if not torch.compiler.is_compiling() and isinstance(value, np.ndarray):
        has_odd_strides = any(step < 0 or step % value.itemsize for step in value.strides)
        if has_odd_strides or not (value.dtype.isnative and value.flags.writeable):
            value = np.array(value, value.dtype.newbyteorder("="), order="C")
    return torch.as_tensor(value, **options)


def like(result: Tensor, x: Tensor) -> Tensor:
    """The result as x's class, with its attributes. The affine is updated if the shape changed."""
    if not is_subclass(x):
        return result
    dressed: Any = result.as_subclass(type(x))
    vars(dressed).update({name: copy.copy(value) for name, value in vars(x).items()})
    if (affine := _affine(x)) is not None:
        dressed.meta.pop(NOISE_KEY, None)  # the filter has changed the noise
        if result.shape[2:] != x.shape[2:]:
            dressed.affine = affine @ _finer(x, result, affine)
    return dressed


def noted_noise(x: Any) -> Tensor | None:
    return None if _affine(x) is None else x.meta.get(NOISE_KEY)


def own_spacing(x: Any) -> list[tuple[float, ...]] | None:
    """The steps of a `MetaTensor` over its finest: one tuple for all samples, or one for each."""
    affine, rank = _affine(x), x.ndim - 2
    if affine is None or not 1 <= rank < affine.shape[-1]:
        return None
    if x.pending_operations:
        raise ValueError("the image has lazy transforms pending: put ApplyPending before this one.")
    steps = affine[..., :-1, :rank].cpu().double().norm(dim=-2).reshape(-1, rank)
    steps = (steps / steps.amin(1, keepdim=True)).round(decimals=_DIGITS)
    rows = [tuple(row) for row in steps.tolist()]
    if steps.isfinite().all() and (len(set(rows)) == 1 or len(rows) == len(x)):
        return rows
    warnings.warn(
        f"the image's affine, shaped {tuple(affine.shape)}, gives no spacing for its {len(x)} "
        "samples, so equal steps are assumed: pass spacing=.",
        stacklevel=4,
    )
    return None


def _affine(x: Any) -> Tensor | None:
    return getattr(x, "affine", None) if is_subclass(x) and hasattr(x, "meta") else None


def _finer(x: Tensor, result: Tensor, affine: Tensor) -> Tensor:
    """The affine map from the result's voxel indices to x's, for the same field of view."""
    change = torch.eye(affine.shape[-1]).to(affine)
    sizes = zip(x.shape[2 : 1 + len(change)], result.shape[2:], strict=False)
    for axis, (before, after) in enumerate(sizes):
        change[axis, axis], change[axis, -1] = before / after, (before / after - 1) / 2
    return change
