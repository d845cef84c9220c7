"""Matrix products in 16-bit integers, on batches of voxels that need not be adjacent.

x86 processors multiply two pairs of 16-bit integers and add both products to a 32-bit sum in the
time of one float32 product. So a lane of 32 bits holds a pair of values from two rows of a matrix.
Pairs travel in vectors and buffers of float32, whose bits they borrow. Integer sums are exact, and
so they are the same on every processor.
"""

import platform
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from torchdiff.kernels.aliases import Intrinsic
from torchdiff.kernels.simd import FULL, HALF, sources, vector_at
from torchdiff.kernels.vectors import FUSE, INDEX, VectorType, filled, pick, widen

_ADDS_PAIRS = platform.machine().lower() in ("x86_64", "amd64")

SEGMENT = HALF
"""Adjacent voxels that are loaded together."""
SEGMENTS = 8 if FULL == 16 else 2 if _ADDS_PAIRS else 1
"""The number of segments in a batch: the most for which two rows' sums fit in registers."""
BATCH = SEGMENTS * SEGMENT

load_batch, splat_batch = sources(BATCH)

_FLOATS, _SUMS = VectorType(types.float32, BATCH), VectorType(types.int32, BATCH)
_SHORT = ir.IntType(16)
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest whole number in a float32's lowest bits


def _lower(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return emit(builder, *args)

    return lower


def _parts(builder: ir.IRBuilder, vector: ir.Value, size: int) -> list[ir.Value]:
    starts = range(0, vector.type.count, size)
    return [pick(builder, vector, vector, range(start, start + size)) for start in starts]


def _joined(builder: ir.IRBuilder, parts: Sequence[ir.Value]) -> ir.Value:
    """Undo `_parts`. Their number is a power of two: LLVM moves other vectors lane by lane."""
    while len(parts) > 1:
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [pick(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
    return parts[0]


def _shorts(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    return builder.bitcast(vector, ir.VectorType(_SHORT, 2 * vector.type.count))


def _widened(builder: ir.IRBuilder, pairs: ir.Value) -> ir.Value:
    return builder.sext(_shorts(builder, pairs), ir.VectorType(INDEX, 2 * pairs.type.count))


def _pair_sums(builder: ir.IRBuilder, values: ir.Value) -> ir.Value:
    lanes = values.type.count
    return builder.add(*[pick(builder, values, values, range(k, lanes, 2)) for k in (0, 1)])


@intrinsic
def two_rows(typing: Context, matrix: types.Type, values: types.Type, n: types.Type) -> Intrinsic:
    """Two rows of a matrix times `n` batches of pairs. The rows' pairs alternate in `matrix`.

    LLVM recognises this arithmetic, and picks `pmaddwd` or `vpdpwssd` where they exist.
    """

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        register = ir.VectorType(INDEX, FULL)
        # Other processors have a widening multiply-add, so their pairs are added at the end.
        zero = filled(register if _ADDS_PAIRS else ir.VectorType(INDEX, 2 * FULL), 0)
        starts = range(0, BATCH, FULL)
        sums = [[cgutils.alloca_once_value(builder, zero) for _ in starts] for _ in range(2)]
        builder.assume(builder.icmp_signed(">", args[2], args[2].type(0)))
        with cgutils.for_range(builder, args[2]) as loop:
            pairs = builder.gep(args[0], [builder.mul(loop.index, loop.index.type(2))])
            batch = builder.gep(args[1], [builder.mul(loop.index, loop.index.type(BATCH))])
            weights = [builder.load(builder.gep(pairs, [INDEX(row)])) for row in range(2)]
            kind = VectorType(types.int32, FULL)
            weights = [widen(context, builder, each, types.int32, kind) for each in weights]
            for start, *totals in zip(starts, *sums, strict=True):
                place = vector_at(builder, register, (batch, INDEX(start)))
                value = _widened(builder, builder.load(place, align=4, typ=register))
                for weight, total in zip(weights, totals, strict=True):
                    product = builder.mul(value, _widened(builder, weight))
                    product = _pair_sums(builder, product) if _ADDS_PAIRS else product
                    builder.store(builder.add(builder.load(total), product), total)
        rows = [_joined(builder, [builder.load(total) for total in row]) for row in sums]
        rows = rows if _ADDS_PAIRS else [_pair_sums(builder, row) for row in rows]
        return context.make_tuple(builder, signature.return_type, rows)

    return types.UniTuple(_SUMS, 2)(matrix, values, types.intp), lower


@intrinsic
def as_float(typing: Context, sums: types.Type) -> Intrinsic:
    floats = ir.VectorType(ir.FloatType(), BATCH)
    return _FLOATS(sums), _lower(lambda builder, sums: builder.sitofp(sums, floats))


def _paired(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, half: int) -> ir.Value:
    """The lower (0) or the upper (1) 16 bits of each lane of a and b, side by side."""
    lanes = [2 * lane + half + other for lane in range(FULL) for other in (0, 2 * FULL)]
    parts = zip(_parts(builder, a, FULL), _parts(builder, b, FULL), strict=True)
    return _joined(
        builder, [pick(builder, _shorts(builder, a), _shorts(builder, b), lanes) for a, b in parts]
    )


@intrinsic
def rounded_pair(typing: Context, a: types.Type, b: types.Type) -> Intrinsic:
    """Return two vectors rounded to whole numbers, which must fit into 16 bits, as packed pairs."""

    def emit(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
        a, b = (builder.fadd(each, filled(a.type, _ROUNDER), flags=FUSE) for each in (a, b))
        return builder.bitcast(_paired(builder, a, b, 0), a.type)

    return _FLOATS(a, b), _lower(emit)


@intrinsic
def rectified_pair(typing: Context, a: types.Type, b: types.Type) -> Intrinsic:
    """Two sums divided by 65536 and rounded down, or 0 where they are negative."""

    def emit(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
        pairs = _paired(builder, a, b, 1)
        zero = filled(pairs.type, 0)
        pairs = builder.select(builder.icmp_signed(">", pairs, zero), pairs, zero)
        return builder.bitcast(pairs, ir.VectorType(ir.FloatType(), BATCH))

    return _FLOATS(a, b), _lower(emit)


@intrinsic
def batch_at(typing: Context, starts: types.Type) -> Intrinsic:
    """The starts of a batch's segments, read from a list of them."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        values = [builder.load(builder.gep(args[0], [INDEX(k)])) for k in range(SEGMENTS)]
        return context.make_tuple(builder, signature.return_type, values)

    return types.UniTuple(starts.dtype, SEGMENTS)(starts), lower


def _segments(builder: ir.IRBuilder, memory: ir.Value, batch: ir.Value) -> list[ir.Value]:
    segment = ir.VectorType(ir.FloatType(), SEGMENT)
    return [
        vector_at(builder, segment, (memory, at)) for at in cgutils.unpack_tuple(builder, batch)
    ]


def _load_segment(builder: ir.IRBuilder, place: ir.Value) -> ir.Value:
    return builder.load(place, align=4, typ=ir.VectorType(ir.FloatType(), SEGMENT))


@intrinsic
def gather(typing: Context, memory: types.Type, batch: types.Type) -> Intrinsic:
    """Load a batch, whose segments start at the given offsets from `memory`."""

    def emit(builder: ir.IRBuilder, memory: ir.Value, batch: ir.Value) -> ir.Value:
        places = _segments(builder, memory, batch)
        return _joined(builder, [_load_segment(builder, place) for place in places])

    return _FLOATS(memory, batch), _lower(emit)


@intrinsic
def scatter(typing: Context, memory: types.Type, batch: types.Type, value: types.Type) -> Intrinsic:
    """Undo `gather`."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        places = _segments(builder, args[0], args[1])
        for place, part in zip(places, _parts(builder, args[2], SEGMENT), strict=True):
            builder.store(part, place, align=4)
        return context.get_dummy_value()

    return types.none(memory, batch, value), lower


@intrinsic
def where_present(typing: Context, voxels: types.Type, value: types.Type) -> Intrinsic:
    """`value`, with 0 in the lanes where `voxels` has NaN."""

    def emit(builder: ir.IRBuilder, voxels: ir.Value, value: ir.Value) -> ir.Value:
        is_number = builder.fcmp_ordered("ord", voxels, voxels)
        return builder.select(is_number, value, filled(value.type, 0.0))

    return value(voxels, value), _lower(emit)


@intrinsic
def prefetch(typing: Context, memory: types.Type, batch: types.Type) -> Intrinsic:
    """Have a batch brought into the second-level cache, without waiting for it."""

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, INDEX, INDEX, INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for place in _segments(builder, *args):
            address = builder.bitcast(place, cgutils.voidptr_t)
            builder.call(function, [address, INDEX(0), INDEX(2), INDEX(1)])  # read, level 2, data
        return context.get_dummy_value()

    return types.none(memory, batch), lower
