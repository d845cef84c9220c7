"""Raw pointers for Numba, and moving short vectors through memory and between lanes.

LLVM's auto-vectoriser gives up on loops with an inner channel loop, a run-time option or a
possible alias. With explicit vectors a kernel may have all three. LLVM splits each vector into
the registers of whatever processor it compiles for. No operation here assumes finite values:
the kernels mark absent voxels with NaN.
"""

import functools
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic

from torchdiff.core.selection import outer_thirds, select
from torchdiff.kernels.vectors import (
    FUSE,
    INDEX,
    Vector,
    filled,
    larger,
    lowering,
    pick,
    smaller,
    widen,
)

LANES = 32
"""Several registers' worth, so that long dependency chains such as `exp` overlap."""

HALF = 16
"""For four arcs side by side: 8 would leave the processor idle, and 32 outgrow its registers."""

NARROW = 8
"""One register's worth, for loops that hold many values at once."""

FULL = 16 if "+avx512f" in (config.CPU_FEATURES or codegen.get_host_cpu_features()) else 8
"""The same in this processor's widest register, for matrix products."""


@intrinsic
def pointer(typing: Any, memory: Any, offset: Any) -> Any:
    """The address `offset` elements into a contiguous array, or past another pointer."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = args[0]
        if isinstance(memory, types.Array):
            start = context.make_array(memory)(context, builder, start).data
        return builder.gep(start, [args[1]])

    return types.CPointer(memory.dtype)(memory, types.intp), lower


@intrinsic
def address(typing: Any, memory: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(args[0], context.get_value_type(types.intp))

    return types.intp(memory), lower


@intrinsic
def pointer_at(typing: Any, like: Any, place: Any) -> Any:
    """Undo `address`, for elements such as `like` has."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[1], context.get_value_type(signature.return_type))

    return types.CPointer(like.dtype)(like, types.intp), lower


def _vector_at(builder: Any, vector: Any, args: Any) -> Any:
    return builder.bitcast(builder.gep(args[0], [args[1]]), vector.as_pointer())


def _sources(lanes: int) -> tuple[Any, Any]:
    @intrinsic
    def load(typing: Any, memory: Any, index: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            vector = context.get_value_type(signature.return_type)
            return builder.load(_vector_at(builder, vector, args), align=4, typ=vector)

        return Vector(memory.dtype, lanes)(memory, types.intp), lower

    @intrinsic
    def splat(typing: Any, like: Any, value: Any) -> Any:
        """`value` in every lane, in the precision of the array or pointer `like`."""

        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return widen(context, builder, args[1], value, signature.return_type)

        return Vector(like.dtype, lanes)(like, value), lower

    return load, splat


load, splat = _sources(LANES)
load_double, _ = _sources(2 * LANES)
load_half, splat_half = _sources(HALF)
load_narrow, splat_narrow = _sources(NARROW)
load_full, splat_full = _sources(FULL)


@intrinsic
def store(typing: Any, memory: Any, index: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _vector_at(builder, args[2].type, args), align=4)
        return context.get_dummy_value()

    return types.none(memory, types.intp, Vector(memory.dtype, value.lanes)), lower


@intrinsic
def add(typing: Any, memory: Any, index: Any, value: Any) -> Any:
    """Add to what is in memory."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _vector_at(builder, args[2].type, args)
        held = builder.load(address, align=4, typ=args[2].type)
        builder.store(builder.fadd(held, args[2], flags=FUSE), address, align=4)
        return context.get_dummy_value()

    return types.none(memory, types.intp, Vector(memory.dtype, value.lanes)), lower


@intrinsic
def window_ranks(typing: Any, rows: Any, index: Any, across: Any) -> Any:
    """`core.selection.outer_thirds` of the values at `index` in a tuple of rows.

    If the literal `across` is 1, each row's values on either side of `index` join them.
    """
    if not isinstance(across, types.IntegerLiteral):
        return None
    vector = Vector(rows.dtype.dtype, NARROW)
    shifts = range(-across.literal_value, across.literal_value + 1)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(vector)
        places = [builder.add(args[1], args[1].type(shift)) for shift in shifts]
        values = [
            builder.load(_vector_at(builder, kind, (row, place)), align=4, typ=kind)
            for row in cgutils.unpack_tuple(builder, args[0])
            for place in places
        ]
        lesser, greater = (functools.partial(f, builder) for f in (smaller, larger))
        found = select(values, outer_thirds(len(values)), lesser, greater)
        return context.make_tuple(builder, signature.return_type, found)

    return types.UniTuple(vector, 2)(rows, types.intp, across), lower


@intrinsic
def where_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b, which no NaN is, and `otherwise` in the rest."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return a(a, b, then, otherwise), lowering(emit)


@intrinsic
def present(typing: Any, value: Any) -> Any:
    """`value`, with 0 for NaN."""

    def emit(builder: Any, value: Any) -> Any:
        is_number = builder.fcmp_ordered("ord", value, value)
        return builder.select(is_number, value, filled(value.type, 0.0))

    return value(value), lowering(emit)


@intrinsic
def delayed(typing: Any, earlier: Any, value: Any) -> Any:
    """`value` one lane later, led by the last lane of `earlier`."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return pick(builder, args[0], args[1], range(value.lanes - 1, 2 * value.lanes - 1))

    return value(value, value), lower


@intrinsic
def join(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Four vectors as one."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        low, high = (pick(builder, args[k], args[k + 1], range(2 * a.lanes)) for k in (0, 2))
        return pick(builder, low, high, range(4 * a.lanes))

    return Vector(a.dtype, 4 * a.lanes)(a, a, a, a), lower


@intrinsic
def quarters(typing: Any, value: Any) -> Any:
    """Undo `join`."""
    size = value.lanes // 4

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (whole,) = args
        parts = [pick(builder, whole, whole, range(k * size, (k + 1) * size)) for k in range(4)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(Vector(value.dtype, size), 4)(value), lower


def _reduction(combine: Callable[..., Any]) -> Any:
    """Combine the lanes, in a fixed order."""

    @intrinsic
    def reduce(typing: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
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
