"""A window's low and high level, for the kernels."""

import functools
from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from torchdiff.kernels.aliases import Intrinsic
from torchdiff.kernels.selection import select
from torchdiff.kernels.simd import NARROW, vector_at
from torchdiff.kernels.vectors import VectorType, larger, smaller
from torchdiff.schemes.reverse.equations import outer_thirds


@intrinsic
def window_ranks(
    typing: Context, rows: types.Type, index: types.Type, across: types.Type
) -> Intrinsic | None:
    """`outer_thirds` of the values at `index` in a tuple of rows.

    If the literal `across` is 1, each row's values on either side of `index` join them.
    """
    if not isinstance(across, types.IntegerLiteral):
        return None
    vector = VectorType(rows.dtype.dtype, NARROW)
    shifts = range(-across.literal_value, across.literal_value + 1)

    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        kind = context.get_value_type(vector)
        places = [builder.add(args[1], args[1].type(shift)) for shift in shifts]
        values = [
            builder.load(vector_at(builder, kind, (row, place)), align=4, typ=kind)
            for row in cgutils.unpack_tuple(builder, args[0])
            for place in places
        ]
        lesser, greater = (functools.partial(f, builder) for f in (smaller, larger))
        found = select(values, outer_thirds(len(values)), lesser, greater)
        return context.make_tuple(builder, signature.return_type, found)

    return types.UniTuple(vector, 2)(rows, types.intp, across), lower
