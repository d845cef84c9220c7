"""Raw pointers for Numba, and moving short vectors through memory and between lanes.

LLVM's auto-vectoriser gives up on loops with an inner channel loop, a run-time option or a
possible alias. With explicit vectors a kernel may have all three. LLVM splits each vector into
the registers of whatever processor it compiles for. No operation here assumes finite values:
the kernels mark absent voxels with NaN.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import codegen, config
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from torchdiff.kernels.aliases import Intrinsic
from torchdiff.kernels.vectors import (
    FUSE,
    INDEX,
    VectorType,
    filled,
    lowering,
    pick,
    smaller,
    widen,
)

LANES = 32
"""A vector's length: several registers, so that long dependency chains such as `exp` overlap."""

HALF = 16
"""The length for four arcs at once: 8 would idle the processor, and 32 outgrow its registers."""

NARROW = 8
"""The length of one register, for loops that hold many values at once."""

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
FULL = 16 if "+avx512f" in _FEATURES else 8
"""The length of this processor's widest register, for matrix products."""


@intrinsic
def pointer(typing: Context, memory: types.Type, offset: types.Type) -> Intrinsic:
    """The address `offset` elements into a contiguous array, or past another pointer."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        start = args[0]
        if isinstance(memory, types.Array):
            start = context.make_array(memory)(context, builder, start).data
        return builder.gep(start, [args[1]])

    return types.CPointer(memory.dtype)(memory, types.intp), lower


@intrinsic
def address(typing: Context, memory: types.Type) -> Intrinsic:
    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.ptrtoint(args[0], context.get_value_type(types.intp))

    return types.intp(memory), lower


@intrinsic
def pointer_at(typing: Context, like: types.Type, place: types.Type) -> Intrinsic:
    """Undo `address`, for elements such as `like` has."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.inttoptr(args[1], context.get_value_type(signature.return_type))

    return types.CPointer(like.dtype)(like, types.intp), lower


def vector_at(builder: ir.IRBuilder, vector: ir.VectorType, args: Sequence[ir.Value]) -> ir.Value:
    return builder.bitcast(builder.gep(args[0], [args[1]]), vector.as_pointer())


def sources(lanes: int) -> tuple[Any, Any]:
    """Return `load` and `splat` for vectors with this number of lanes."""

    @intrinsic
    def load(typing: Context, memory: types.Type, index: types.Type) -> Intrinsic:
        def lower(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            args: Sequence[ir.Value],
        ) -> ir.Value:
            vector = context.get_value_type(signature.return_type)
            return builder.load(vector_at(builder, vector, args), align=4, typ=vector)

        return VectorType(memory.dtype, lanes)(memory, types.intp), lower

    @intrinsic
    def splat(typing: Context, like: types.Type, value: types.Type) -> Intrinsic:
        """`value` in every lane, in the precision of the array or pointer `like`."""

        def lower(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            args: Sequence[ir.Value],
        ) -> ir.Value:
            return widen(context, builder, args[1], value, signature.return_type)

        return VectorType(like.dtype, lanes)(like, value), lower

    return load, splat


load, splat = sources(LANES)
load_double, _ = sources(2 * LANES)
load_half, splat_half = sources(HALF)
load_narrow, splat_narrow = sources(NARROW)
load_full, splat_full = sources(FULL)


@intrinsic
def store(typing: Context, memory: types.Type, index: types.Type, value: types.Type) -> Intrinsic:
    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        builder.store(args[2], vector_at(builder, args[2].type, args), align=4)
        return context.get_dummy_value()

    return types.none(memory, types.intp, VectorType(memory.dtype, value.lanes)), lower


@intrinsic
def add(typing: Context, memory: types.Type, index: types.Type, value: types.Type) -> Intrinsic:
    """Add to what is in memory."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        address = vector_at(builder, args[2].type, args)
        held = builder.load(address, align=4, typ=args[2].type)
        builder.store(builder.fadd(held, args[2], flags=FUSE), address, align=4)
        return context.get_dummy_value()

    return types.none(memory, types.intp, VectorType(memory.dtype, value.lanes)), lower


@intrinsic
def where_less(
    typing: Context, a: types.Type, b: types.Type, then: types.Type, otherwise: types.Type
) -> Intrinsic:
    """`then` in the lanes where a < b, which no NaN is, and `otherwise` in the rest."""

    def emit(
        builder: ir.IRBuilder, a: ir.Value, b: ir.Value, then: ir.Value, otherwise: ir.Value
    ) -> ir.Value:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return a(a, b, then, otherwise), lowering(emit)


@intrinsic
def present(typing: Context, value: types.Type) -> Intrinsic:
    """`value`, with 0 for NaN."""

    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        is_number = builder.fcmp_ordered("ord", value, value)
        return builder.select(is_number, value, filled(value.type, 0.0))

    return value(value), lowering(emit)


@intrinsic
def delayed(typing: Context, earlier: types.Type, value: types.Type) -> Intrinsic:
    """`value` shifted up by one lane, with the last lane of `earlier` shifted in."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return pick(builder, args[0], args[1], range(value.lanes - 1, 2 * value.lanes - 1))

    return value(value, value), lower


@intrinsic
def join(typing: Context, a: types.Type, b: types.Type, c: types.Type, d: types.Type) -> Intrinsic:
    """Four vectors as one."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        low, high = (pick(builder, args[k], args[k + 1], range(2 * a.lanes)) for k in (0, 2))
        return pick(builder, low, high, range(4 * a.lanes))

    return VectorType(a.dtype, 4 * a.lanes)(a, a, a, a), lower


@intrinsic
def quarters(typing: Context, value: types.Type) -> Intrinsic:
    """Undo `join`."""
    size = value.lanes // 4

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        (whole,) = args
        parts = [pick(builder, whole, whole, range(k * size, (k + 1) * size)) for k in range(4)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(VectorType(value.dtype, size), 4)(value), lower


def _reduction(combine: Callable[..., Any]) -> Any:
    """Combine the lanes, in a fixed order."""

    @intrinsic
    def reduce(typing: Context, value: types.Type) -> Intrinsic:
        def lower(
            context: BaseContext,
            builder: ir.IRBuilder,
            signature: Signature,
            args: Sequence[ir.Value],
        ) -> ir.Value:
            vector, count = args[0], value.lanes
            while count > 1:
                count //= 2
                partners = [i ^ count for i in range(value.lanes)]
                vector = combine(builder, vector, pick(builder, vector, vector, partners))
            return builder.extract_element(vector, INDEX(0))

        return value.dtype(value), lower

    return reduce


total = _reduction(lambda builder, a, b: builder.fadd(a, b))
least = _reduction(smaller)
