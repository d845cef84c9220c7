"""Counting what a job asks of a device, without one: launches, bytes moved, and peak memory."""

import contextlib
import dataclasses
import weakref
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# Beside views, these start no work on a device.
_FREE = ("empty", "new_empty", "_unsafe_view", "scalar_tensor", "lift_fresh", "_local_scalar")


@dataclasses.dataclass
class Counts:
    launches: int = 0
    moved: int = 0
    """Bytes moved, if each launch reads or writes each of its tensors once."""
    peak: int = 0
    held: int = 0
    dtypes: set[torch.dtype] = dataclasses.field(default_factory=set)
    kernels: list[tuple[Any, tuple, dict]] = dataclasses.field(default_factory=list)
    """Each Triton launch's kernel, arguments and constants; tensors are given by their type."""

    def note_launch(self, tensors: list[Tensor]) -> None:
        self.launches += 1
        self.dtypes |= {tensor.dtype for tensor in tensors}
        for tensor in tensors:
            self.moved += min(tensor.nbytes, tensor.untyped_storage().nbytes())


class _Counter(TorchDispatchMode):
    def __init__(self, counts: Counts, device: str) -> None:
        super().__init__()
        self._counts, self._device, self._known = counts, device, weakref.WeakSet()

    def __torch_dispatch__(
        self, operator: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = operator(*args, **(kwargs or {}))
        tensors = [
            leaf
            for leaf in tree_leaves((args, kwargs, result))
            if isinstance(leaf, Tensor) and leaf.device.type == self._device
        ]
        if tensors and not operator.is_view and not operator.__name__.startswith(_FREE):
            self._counts.note_launch(tensors)
        for storage in (tensor.untyped_storage() for tensor in tensors):
            if storage not in self._known:
                self._known.add(storage)
                self._hold(storage.nbytes())
                weakref.finalize(storage, self._hold, -storage.nbytes())
        return result

    def _hold(self, size: int) -> None:
        self._counts.held += size
        self._counts.peak = max(self._counts.peak, self._counts.held)


@contextlib.contextmanager
def _noting_kernels(counts: Counts) -> Iterator[None]:
    from torchdiff.kernels import gpu

    def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
        counts.note_launch([each for each in arguments if isinstance(each, Tensor)])
        plain = tuple(each.dtype if isinstance(each, Tensor) else each for each in arguments)
        counts.kernels.append((kernel, plain, constants | {"WIDE": gpu.is_wide(arguments)}))

    with mock.patch.object(gpu, "launch", launch):
        yield


def count(job: Callable[[], object], *, triton: bool = False, device: str = "meta") -> Counts:
    """Run a job and return its counts. With `triton`, its kernels are counted and not run."""
    counts = Counts()
    with _noting_kernels(counts) if triton else contextlib.nullcontext(), _Counter(counts, device):
        job()
    return counts


def call_of(
    layer: torch.nn.Module, shape: tuple[int, ...], backward: bool, **keywords: Any
) -> Callable[[], None]:
    """One call on meta tensors. With `backward`, the images and all that is learned get
    gradients."""
    layer = layer.to("meta")
    images = [
        torch.empty(shape, device="meta", requires_grad=backward)
        for _ in range(1 + layer.traits.takes_pair)
    ]

    def job() -> None:
        with torch.set_grad_enabled(backward):
            result = layer(*images, **keywords)
        if backward:
            result.backward(torch.empty_like(result))

    return job
