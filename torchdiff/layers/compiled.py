"""A whole call as one torch operator, so that `torch.compile` keeps the CPU kernels.

Compiled tensor operations are slower than those kernels, and take minutes to build. The operator
makes the call eagerly. It keeps that call's autograd graph, and returns a token by which its
backward pass finds the graph again.
"""

import contextlib
import itertools
import json
import sys
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdiff.core.interface import Filter, filter_of
from torchdiff.core.runtime import is_exporting

_functions: list[Callable[..., Tensor]] = []
_graphs: dict[int, tuple[Tensor, list[Tensor]]] = {}
"""For each token, a call's result and the arguments whose gradients are wanted."""
_tokens = itertools.count(1)

# `Library`, unlike `custom_op`, does not import the compiler on the first call.
_library = torch.library.Library("torchdiff", "FRAGMENT")
_library.define(
    "call(Tensor[] tensors, int function, str layout, bool[] wanted, SymInt[] shape) "
    "-> (Tensor, Tensor)"
)
_library.define("call_backward(Tensor incoming, Tensor token, Tensor[] tensors) -> Tensor[]")


def enlisted(function: Callable[..., Tensor]) -> int:
    """Register a function, and return the number by which `as_operator` finds it."""
    _functions.append(function)
    return len(_functions) - 1


def compiling_for_cpu(x: Tensor) -> bool:
    """Whether `torch.compile` is tracing a CPU call, outside any export or functorch transform."""
    if not torch.compiler.is_dynamo_compiling() or is_exporting() or not x.is_cpu:
        return False
    is_dual = torch.autograd.forward_ad._current_level >= 0
    return not is_dual and not torch._C._are_functorch_transforms_active()


def as_operator(
    function: int, args: Sequence[Any], keywords: dict[str, Any], x: Tensor, shape: Sequence[int]
) -> Tensor | None:
    """Make a call through the operator, or return None if that cannot carry an argument."""
    tensors = [x]  # the first gives the result's type
    layout = _encoded([list(args), keywords], tensors)
    if _UNKNOWN in layout:
        return None
    wanted = [torch.is_grad_enabled() and tensor.requires_grad for tensor in tensors]
    return torch.ops.torchdiff.call(tensors, function, layout, wanted, list(shape))[0]


_UNKNOWN = "<unknown>"


def _encoded(value: Any, tensors: list[Tensor]) -> str:
    """`value` as JSON, with its tensors appended to `tensors` and referred to by index.

    Floats become tensors too, so that a new value needs no new graph.
    """
    if value is None or isinstance(value, bool | int):
        return "null" if value is None else f"{value}".lower()
    if isinstance(value, str):
        return f'"{value}"' if value.isidentifier() else _UNKNOWN
    if isinstance(value, float):
        return f'["float", {_encoded(torch.ones((), dtype=torch.float64) * value, tensors)}]'
    if type(value) in (Tensor, nn.Parameter):
        if value is not tensors[0]:
            tensors.append(value)
        return f'["tensor", {0 if value is tensors[0] else len(tensors) - 1}]'
    if type(value) in (list, tuple):
        items = ", ".join([_encoded(item, tensors) for item in value])
        return f'["{type(value).__name__}", [{items}]]'
    if type(value) is dict:
        return f'["dict", {_encoded(list(value.items()), tensors)}]'
    if isinstance(value, Filter) and value.handle is not None and value.runs_as_operator():
        state = dict(value.named_parameters()) | dict(value.named_buffers())
        return f'["layer", {_encoded([value.handle, list(state.values())], tensors)}]'
    if hasattr(value, "__dataclass_fields__") and type(value).__module__.startswith("torchdiff."):
        fields = {name: getattr(value, name) for name in value.__dataclass_fields__}
        kind = f'"{type(value).__module__}", "{type(value).__name__}"'
        return f'["dataclass", [{kind}, {_encoded(fields, tensors)}]]'
    return _UNKNOWN


def _decoded(node: Any, tensors: Sequence[Tensor], stack: contextlib.ExitStack) -> Any:
    """Undo `_encoded`. Until `stack` closes, each layer holds the tensors that came with it."""
    if not isinstance(node, list):
        return node
    kind, inside = node
    if kind == "tensor":
        return tensors[inside]
    if kind in ("list", "tuple"):
        items = [_decoded(item, tensors, stack) for item in inside]
        return items if kind == "list" else tuple(items)
    if kind == "dataclass":
        value = object.__new__(getattr(sys.modules[inside[0]], inside[1]))
        vars(value).update(_decoded(inside[2], tensors, stack))
        return value
    value = _decoded(inside, tensors, stack)
    if kind == "layer":
        layer = filter_of(value[0])
        own = dict(layer.named_parameters()) | dict(layer.named_buffers()) if value[1] else {}
        state = {name: new for name, new in zip(own, value[1], strict=True) if new is not own[name]}
        if state:
            stack.enter_context(nn.utils.stateless._reparametrize_module(layer, state, True))
        return layer
    return float(value) if kind == "float" else dict(value)


@contextlib.contextmanager
def _autograd_restored() -> Iterator[None]:
    """Turn autograd's dispatch back on, which is off inside an operator's implementation."""
    keys, excluded = torch._C.DispatchKey, torch._C._dispatch_tls_local_exclude_set()
    for key in (keys.AutogradFunctionality, keys.AutogradOther, keys.ADInplaceOrView):
        excluded = excluded.remove(key)
    with torch._C._ForceDispatchKeyGuard(torch._C._dispatch_tls_local_include_set(), excluded):
        yield


def _call(
    tensors: list[Tensor], function: int, layout: str, wanted: list[bool], shape: list[int]
) -> tuple[Tensor, Tensor]:
    number = next(_tokens)
    token = torch.tensor(number, device="cpu")
    with _autograd_restored(), torch.set_grad_enabled(any(wanted)), contextlib.ExitStack() as stack:
        if any(wanted):  # copies, since compiled code writes over a buffer that it is done with
            pairs = zip(tensors, wanted, strict=True)
            tensors = [tensor.detach().clone().requires_grad_(want) for tensor, want in pairs]
        args, keywords = _decoded(json.loads(layout), tensors, stack)
        result = _functions[function](*args, **keywords)
        if any(wanted):
            _graphs[number] = result, list(itertools.compress(tensors, wanted))
            weakref.finalize(token.untyped_storage(), _graphs.pop, number)
        return result.detach().contiguous(), token


def _call_backward(incoming: Tensor, token: Tensor, tensors: list[Tensor]) -> list[Tensor]:
    result, leaves = _graphs[int(token)]
    if not result.requires_grad:
        return _fake_backward(incoming, token, tensors)
    with _autograd_restored():
        found = torch.autograd.grad(
            result, leaves, incoming, retain_graph=True, materialize_grads=True
        )
    # An operator's results must be laid out as promised, and share no memory.
    return [each.clone(memory_format=torch.contiguous_format) for each in found]


def _fake_call(
    tensors: list[Tensor], function: int, layout: str, wanted: list[bool], shape: list[int]
) -> tuple[Tensor, Tensor]:
    x = tensors[0]
    dtype = x.dtype if x.is_floating_point() else torch.float32
    return x.new_empty(shape, dtype=dtype), x.new_empty((), dtype=torch.long)


def _fake_backward(incoming: Tensor, token: Tensor, tensors: list[Tensor]) -> list[Tensor]:
    return [tensor.new_zeros(tensor.shape) for tensor in tensors]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.wanted = inputs[3]
    ctx.save_for_backward(output[1], *itertools.compress(inputs[0], ctx.wanted))


def _differentiate(ctx: Any, incoming: Tensor, _: Tensor) -> tuple[Any, ...]:
    token, *tensors = ctx.saved_tensors
    found = iter(torch.ops.torchdiff.call_backward(incoming, token, tensors))
    return [next(found) if want else None for want in ctx.wanted], None, None, None, None


_library.impl("call", _call, "CPU")
_library.impl("call_backward", _call_backward, "CPU")
torch.library.register_fake("torchdiff::call", _fake_call, lib=_library)
torch.library.register_fake("torchdiff::call_backward", _fake_backward, lib=_library)
torch.library.register_autograd(
    "torchdiff::call", _differentiate, setup_context=_save, lib=_library
)
