"""Atomic counters with which the threads in a kernel divide their work and wait for each other."""

from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from torchdiff.kernels.aliases import Intrinsic


@intrinsic
def read(typing: Context, counter: types.Type) -> Intrinsic:
    """Return the counter, with acquire ordering: what was written before it rose is visible too."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.load_atomic(args[0], "acquire", 8, typ=ir.IntType(64))

    return types.int64(counter), lower


@intrinsic
def claim(typing: Context, counter: types.Type, expected: types.Type) -> Intrinsic:
    """Add 1 if the count is as expected, and return whether it was. Only one thread succeeds."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        raised = builder.add(args[1], args[1].type(1))
        return builder.extract_value(builder.cmpxchg(*args, raised, "acq_rel", "acquire"), 1)

    return types.boolean(counter, types.int64), lower


@intrinsic
def increment(typing: Context, counter: types.Type) -> Intrinsic:
    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.atomic_rmw("add", args[0], ir.IntType(64)(1), "acq_rel")

    return types.int64(counter), lower
