"""Where a call runs: eagerly on real CPU memory, or on a device or under a tracer."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

BACKENDS = ("auto", "fused", "shift", "conv")

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Result = TypeVar("_Result")
_Class = TypeVar("_Class", bound=type)


def tracing() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def any_size(sizes: Sequence[Any]) -> bool:
    """Whether a graph is being recorded that must serve other sizes too."""
    return not all(isinstance(size, int) for size in sizes)


def size_tensor(size: Any) -> Tensor:
    """A size as a value in such a graph, where Python cannot branch on it."""
    return size if isinstance(size, Tensor) else torch.scalar_tensor(size, dtype=torch.long)


def concrete(*values: object) -> bool:
    """Whether every tensor is plain CPU memory that may be read without a sync or a graph break."""
    if tracing() or torch._C._are_functorch_transforms_active():
        return False
    if torch.autograd.forward_ad._current_level >= 0 or torch._C._len_torch_dispatch_stack():
        return False
    return all(
        value.is_cpu and not isinstance(value, torch._subclasses.FakeTensor)
        for value in values
        if isinstance(value, Tensor)
    )


def needs_grad(*values: object) -> bool:
    return torch.is_grad_enabled() and any(
        isinstance(value, Tensor) and value.requires_grad for value in values
    )


def choose_backend(backend: str, x: Tensor, *, no_kernel_for: str | None = None) -> str:
    """Resolve ``"auto"``. `no_kernel_for` names what the fused kernels lack for this call."""
    if backend not in BACKENDS:
        raise ValueError(f"backend={backend!r} is unknown: choose from {', '.join(BACKENDS)}.")
    if backend == "auto":
        return "fused" if no_kernel_for is None and concrete(x) else "shift"
    if backend == "fused" and (no_kernel_for is not None or not x.is_cpu):
        lacking = no_kernel_for or f"tensors on {x.device}"
        raise ValueError(f'backend="fused" has no kernel for {lacking}: use backend="auto".')
    return backend


def full_precision(x: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Suspend autocast: half precision cannot hold differences of CT values."""
    if x.device.type == "meta":
        return contextlib.nullcontext()
    if not torch.is_autocast_enabled(x.device.type):
        return contextlib.nullcontext()
    return torch.autocast(x.device.type, enabled=False)


def cached(function: _Function) -> _Function:
    """An `lru_cache` that steps aside for the compiler, which cannot trace through one."""
    remembered = functools.lru_cache(maxsize=256)(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return function(*args) if torch.compiler.is_compiling() else remembered(*args)

    return cast(_Function, call)


def choose_eager_backend(backend: str, x: Tensor, *values: object) -> str:
    """For schemes whose kernels are no torch operators, so that no tracer can follow them."""
    backend = choose_backend(backend, x)
    return "shift" if backend == "fused" and not (concrete(x, *values) and x.numel()) else backend


def recomputed(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """Call `function`, keeping only its arguments for the backward pass, which calls it again."""
    if not torch.is_grad_enabled():
        return function(*arguments)
    from torch.utils.checkpoint import checkpoint

    return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)


def number(value: float | Tensor) -> float:
    if isinstance(value, Tensor) and value.ndim:
        raise ValueError(
            f"a tensor of shape {tuple(value.shape)} is no single value: give a 0-d one."
        )
    return float(value.detach() if isinstance(value, Tensor) else value)


def formerly_in(module: str, name: str | None = None) -> Callable[[_Class], _Class]:
    """Mark a class that older pickles look for in another module.

    `torch.load` compares names, so it would refuse the old one even if the user allowed the class.
    """

    def mark(kind: _Class) -> _Class:
        torch.serialization.add_safe_globals([(kind, f"{module}.{name or kind.__name__}")])
        return kind

    return mark
