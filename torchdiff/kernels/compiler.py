"""Decorators that compile CPU kernels with Numba, cache them on disk and log each compilation."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, event
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, register_jitable

from torchdiff.kernels.aliases import Intrinsic
from torchdiff.kernels.cache import Cache

# Callers own every buffer, so kernels need no allocator and no reference counts.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_kernels: list[Any] = []
_routines: list[Any] = []


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small function into its callers."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def shared(*functions: Callable[..., Any]) -> None:
    """Make plain arithmetic functions callable from kernels. They still work on tensors."""
    for function in functions:
        register_jitable(forceinline=True, error_model="numpy", _nrt=False)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point on its first call, and keep the machine code on disk."""
    compiled = numba.njit(nogil=True, **_OPTIONS)(function)
    compiled._cache = Cache(function)
    _kernels.append(compiled)
    return compiled


def routine(function: Callable[..., Any], signature: Signature, variant: tuple[Any, ...]) -> int:
    """Compile one variant of an inner loop, keep it on disk, and return its address for `call`."""
    function.__qualname__ += f"_{'_'.join(map(str, variant))}"  # each needs a symbol of its own
    options = {"error_model": "numpy", "_nrt": False}
    compiled = CFunc(function, (signature.args, signature.return_type), {}, options)
    compiled._cache = Cache(function)
    compiled.compile()
    _routines.append(compiled)  # the code lives as long as its object
    return int(compiled.address)


@intrinsic
def call(typing: Context, address: types.Type, arguments: types.Type) -> Intrinsic:
    """Call a routine with a tuple of exactly the types in its signature."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        values = cgutils.unpack_tuple(builder, args[1])
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)
        return context.get_dummy_value()

    return numba.none(address, arguments), lower


class _Announcer(event.Listener):
    def on_start(self, started: event.Event) -> None:
        dispatcher = started.data["dispatcher"]
        if dispatcher in _kernels:
            logging.getLogger("torchdiff").warning(
                "Compiling the %s kernel for this processor: a few seconds, this once.",
                dispatcher.py_func.__name__.replace("_", " "),
            )

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())
