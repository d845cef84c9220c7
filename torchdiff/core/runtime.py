"""Where a call runs: eagerly on real CPU memory, or on a device or under a tracer."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

BACKENDS = ("auto", "fused", "triton", "shift", "conv")
"""The backends that a user may ask for. Off the CPU, "auto" resolves to "checkpointed": "shift"
with gradient checkpointing, and with those Triton kernels that have passed their trial."""

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Result = TypeVar("_Result")


def tracing() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def any_size(sizes: Sequence[Any]) -> bool:
    """Whether a graph is being recorded that must serve other sizes too."""
    return not all(isinstance(size, int) for size in sizes)


def size_tensor(size: Any) -> Tensor:
    """A size as a tensor, for graphs of dynamic shape, in which Python cannot branch on it."""
    return (
        size
        if isinstance(size, Tensor)
        else torch.scalar_tensor(size, dtype=torch.long, device="cpu")
    )


def eager() -> bool:
    """Whether operations run eagerly, with no tracer, functorch transform or forward-mode AD."""
    if tracing() or torch._C._are_functorch_transforms_active():
        return False
    if torch.autograd.forward_ad._current_level >= 0:
        return False
    if not torch._C._len_torch_dispatch_stack():
        return True
    modes = torch._C._TorchDispatchModeKey
    return all(torch._C._get_dispatch_mode(key) is None for key in (modes.PROXY, modes.FUNCTIONAL))


def is_fake(value: object) -> bool:
    return isinstance(value, torch._subclasses.FakeTensor)


def concrete(*values: object) -> bool:
    """Whether every tensor is plain CPU memory that may be read without a sync or a graph break."""
    if not eager() or torch._C._len_torch_dispatch_stack():
        return False
    return all(value.is_cpu and not is_fake(value) for value in values if isinstance(value, Tensor))


def widest(x: Tensor) -> torch.dtype:
    """The most precise dtype to use with x: float64 on the CPU, and x's own on other devices."""
    return torch.float64 if x.is_cpu else x.dtype


def needs_grad(*values: object) -> bool:
    return torch.is_grad_enabled() and any(
        isinstance(value, Tensor) and value.requires_grad for value in values
    )


def choose_backend(backend: str, x: Tensor, *, no_kernel_for: str | None = None) -> str:
    """Resolve ``"auto"``. `no_kernel_for` names what the fused kernels lack for this call."""
    if backend not in BACKENDS:
        raise ValueError(f"backend={backend!r} is unknown: choose from {', '.join(BACKENDS)}.")
    if backend == "auto":
        if no_kernel_for is None and concrete(x):
            return "fused"
        return "checkpointed" if eager() else "shift"
    if backend in ("fused", "triton") and (no_kernel_for is not None or not _serves(backend, x)):
        lacking = no_kernel_for or f"tensors on {x.device}"
        raise ValueError(f'backend="{backend}" has no kernel for {lacking}: use backend="auto".')
    return "shift" if backend == "triton" and not eager() else backend


def _serves(backend: str, x: Tensor) -> bool:
    if backend == "fused":
        return x.is_cpu
    return x.is_cuda or x.is_meta or (x.is_cpu and os.environ.get("TRITON_INTERPRET") == "1")


def is_checkpointed(backend: str) -> bool:
    """Whether a resolved backend's tensor operations are computed again for the gradient."""
    return backend in ("checkpointed", "triton")


def full_precision(x: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Suspend autocast: half precision cannot hold differences of CT values."""
    if x.device.type == "meta":
        return contextlib.nullcontext()
    if not torch.is_autocast_enabled(x.device.type):
        return contextlib.nullcontext()
    return torch.autocast(x.device.type, enabled=False)


def cached(function: _Function) -> _Function:
    """An `lru_cache` that is bypassed under `torch.compile`, which cannot trace through one."""
    remembered = functools.lru_cache(maxsize=256)(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return function(*args) if torch.compiler.is_compiling() else remembered(*args)

    return cast(_Function, call)


def choose_eager_backend(backend: str, x: Tensor, *values: object) -> str:
    """`choose_backend` for kernels that cannot be traced: "shift" replaces "fused" in a trace."""
    backend = choose_backend(backend, x)
    return "shift" if backend == "fused" and not (concrete(x, *values) and x.numel()) else backend


def recomputed(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Call `function` with gradient checkpointing: the backward pass runs it again."""
    if not torch.is_grad_enabled():
        return function(*arguments)
    from torch.utils.checkpoint import checkpoint

    return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)


def recomputed_if_eager(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Call `function`, checkpointed if it runs eagerly and an argument needs a gradient."""
    if eager() and needs_grad(*arguments):
        return recomputed(function, *arguments)
    return function(*arguments)


def recomputed_if_checkpointed(
    backend: str, function: Callable[..., _Result], *arguments: Any
) -> _Result:
    """Call `function`, checkpointed as by `recomputed_if_eager` if the backend asks for that."""
    return (
        recomputed_if_eager(function, *arguments)
        if is_checkpointed(backend)
        else function(*arguments)
    )


def number(value: float | Tensor) -> float:
    if isinstance(value, Tensor) and value.ndim:
        raise ValueError(
            f"a tensor of shape {tuple(value.shape)} is no single value: give a 0-d one."
        )
    return float(value.detach() if isinstance(value, Tensor) else value)


def _is_capturing(device: torch.device) -> bool:
    """Whether a CUDA graph is recording the work that is sent to this device."""
    if device.type != "cuda":
        return False
    with torch.cuda.device(device):
        return torch.cuda.is_current_stream_capturing()


def device_cache(size: int) -> Callable[[_Function], _Function]:
    """An `lru_cache` for a function that makes tensors on the device that is its last argument.

    Every cache of such tensors must be one of these. A CUDA graph records only a tensor's address,
    and may be replayed at any time. So an entry that is read during a capture is never evicted.
    """

    def decorate(function: _Function) -> _Function:
        captured: dict[tuple[Any, ...], Any] = {}

        @functools.lru_cache(maxsize=size)
        def recent(*arguments: Any) -> Any:
            if arguments in captured:
                return captured[arguments]
            with torch.inference_mode(False):  # a later call may need a gradient
                return function(*arguments)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            found = recent(*arguments)
            if _is_capturing(arguments[-1]):
                captured[arguments] = found
            return found

        return cast(_Function, call)

    return decorate


@device_cache(1024)
def _on_device(values: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=dtype, device=device)


def may_keep_constants(like: Tensor) -> bool:
    """Whether a tensor that is made now can serve later calls on that device."""
    return eager() and not is_fake(like)


def constant(values: Any, like: Tensor) -> Tensor:
    """A cached tensor of `values`, with the dtype and device of `like`. Do not change it.

    A copy from the host in every call would prevent capture in a CUDA graph.
    """
    if not may_keep_constants(like):
        return torch.tensor(values, dtype=like.dtype, device=like.device)
    return _on_device(values, like.dtype, like.device)


def is_exporting() -> bool:
    """Whether `torch.export` is tracing.

    In torch 2.8, torch's own test is true in `compile` too.
    """
    return bool(getattr(torch.compiler, "_is_exporting_flag", False))
