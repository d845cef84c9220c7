"""Whether a call may use a Triton kernel. This module does not import Triton."""

import functools
import importlib.util
import os
import warnings
from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

from torchdiff.core.runtime import is_checkpointed, is_fake

SWITCH = "TORCHDIFF_NO_TRITON"
"""The environment variable that keeps "auto" to tensor operations."""

Trial = Callable[[str], Sequence[Tensor]]
"""The results of one small job on the backend that is named."""

_TOLERANCE = 1e-4  # of a result's largest value; TF32 would be off by ten times as much

_passed: set[tuple[tuple[str, torch.device], torch.dtype, Hashable]] = set()
_failed: set[tuple[str, torch.device]] = set()


@functools.cache
def has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def is_gpu(x: Tensor) -> bool:
    return x.is_cuda


def may_launch(backend: str, x: Tensor, name: str, variant: Hashable, trial: Trial) -> bool:
    """Whether the Triton kernel `name` may run on x.

    With backend "auto", each `variant` must first match the tensor operations in a small trial on
    x's device. One failure disables all the kernel's variants on that device.
    """
    if not is_checkpointed(backend) or is_fake(x) or not x.numel():
        return False
    if backend == "triton":
        if not has_triton():
            raise ImportError(
                'backend="triton" needs Triton: run pip install triton, or use backend="auto".'
            )
        return True
    if not is_gpu(x) or os.environ.get(SWITCH, "0") not in ("", "0"):
        return False
    kernel = (name, x.device)
    if kernel in _failed or not has_triton():
        return False
    if (kernel, x.dtype, variant) not in _passed:
        if (fault := _fault_of(trial)) is not None:
            _failed.add(kernel)
            warnings.warn(
                f"the Triton kernel of {name} {fault} on {x.device}, so slower tensor operations "
                f"are used: run torchdiff doctor --device {x.device}, or set {SWITCH}=1.",
                stacklevel=2,
            )
            return False
        _passed.add((kernel, x.dtype, variant))
    return True


def verdicts(device: torch.device) -> dict[str, str]:
    """The outcome, "passed" or "FAILED", of each kernel that has been tried on this device."""
    found = {name: "passed" for (name, where), _, _ in _passed if where == device}
    return found | {name: "FAILED" for name, where in _failed if where == device}


def _fault_of(trial: Trial) -> str | None:
    # The caller's hooks must not see the trial's tensors: a checkpoint counts them.
    own_hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)
    with torch.inference_mode(False), torch.enable_grad(), own_hooks:
        expected = trial("shift")
        try:
            found = trial("triton")
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            return f"failed ({type(error).__name__}: {' '.join(str(error).split())[-200:]})"
    for ours, theirs in zip(found, expected, strict=True):
        apart, size = (each.detach().abs().max() for each in (ours - theirs, theirs))
        if not apart <= _TOLERANCE * size.clamp_min(1):
            return "gave other values than tensor operations"
    return None


def random_like(x: Tensor, shape: Sequence[int], seed: int) -> Tensor:
    """Values from 1 to 2 for a trial. The user's random state stays as it is."""
    generator = torch.Generator().manual_seed(seed)
    return (1 + torch.rand(tuple(shape), generator=generator, device="cpu")).to(x)


def small_sizes(sizes: Sequence[int]) -> list[int]:
    """Small, odd and unequal sizes for a trial, with 1 where the image has 1."""
    return [small if size > 1 else 1 for size, small in zip(sizes, (5, 7, 9), strict=False)]
