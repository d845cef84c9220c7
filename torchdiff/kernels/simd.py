"""Short vectors and raw pointers for Numba.

LLVM's auto-vectoriser gives up on loops with an inner channel loop, a run-time option or a
possible alias. With explicit vectors a kernel may have all three. LLVM splits each vector into
the registers of whatever processor it compiles for. No operation here assumes finite values:
the kernels mark absent voxels with NaN.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, overload_method, register_model

from torchdiff.core.selection import outer_thirds, select

LANES = 32
"""Several registers' worth, so that long dependency chains such as `exp` overlap."""

HALF = 16
"""For four arcs side by side: 8 would leave the processor idle, and 32 outgrow its registers."""

NARROW = 8
"""One register's worth, for loops that hold many values at once."""

_FUSE = ("contract",)
_INDEX = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _constant(like: Any, value: float) -> Any:
    return ir.Constant(like, [value] * like.count)


def _pick(builder: Any, a: Any, b: Any, lanes: Sequence[int]) -> Any:
    """Lanes of a and b, counted through both."""
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes)))


def _widen(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    scalar = context.cast(builder, value, given, vector.dtype)
    first = builder.insert_element(empty, scalar, _INDEX(0))
    return builder.shuffle_vector(first, empty, _constant(ir.VectorType(_INDEX, vector.lanes), 0))


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *[_widen(context, builder, *p, signature.return_type) for p in pairs])

    return lower


def _operator(function: Any, emit: Callable[..., Any], arity: int = 2) -> None:
    """Make `function` work lane by lane on vectors, and on a vector with a number."""

    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, args: Any, keywords: Any) -> Any:
            vectors = [arg for arg in args if isinstance(arg, Vector)]
            return vectors[0](*args) if vectors and len(args) == arity else None

    mixes = [(Vector, Vector), (Vector, types.Number), (types.Number, Vector)]
    for mix in mixes if arity == 2 else [(Vector,)]:
        lower_builtin(function, *mix)(_lowering(emit))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *args: Any) -> Any:
        vector = args[0].type
        bits = 32 if vector.element == ir.FloatType() else 64
        kind = ir.FunctionType(vector, [vector] * len(args))
        function = cgutils.get_or_insert_function(
            builder.module, kind, f"llvm.{name}.v{vector.count}f{bits}"
        )
        return builder.call(function, args)

    return emit


def _exp(builder: Any, x: Any) -> Any:
    """exp(x) for x <= 0, as 2^n times a polynomial; a library call would go lane by lane."""
    single = x.type.element == ir.FloatType()
    bits, mantissa, bias = (32, 23, 127) if single else (64, 52, 1023)
    # 2^f on [-1/2, 1/2]: minimax to 3e-6 in single precision, the Taylor series in double.
    terms = (
        [1.0, 0.693124193, 0.240240986, 0.055906425, 0.009582853]
        if single
        else [math.log(2) ** k / math.factorial(k) for k in range(13)]
    )

    def constant(value: float) -> Any:
        return _constant(x.type, value)

    # The floor keeps products with the result clear of denormal numbers.
    # Working on -x lets the caller's own negation cancel.
    x = _smaller(builder, builder.fneg(x), constant(60.0))
    fused, log2e = _llvm("fmuladd"), constant(-math.log2(math.e))
    # Adding this rounds to a whole number and leaves the biased exponent in the lowest bits.
    rounder = constant(1.5 * 2**mantissa + bias)
    rounded = fused(builder, x, log2e, rounder)
    fraction = fused(builder, x, log2e, builder.fsub(rounder, rounded))
    result = constant(terms[-1])
    for term in reversed(terms[:-1]):
        result = fused(builder, result, fraction, constant(term))
    integers = ir.VectorType(ir.IntType(bits), x.type.count)
    exponent = builder.shl(builder.bitcast(rounded, integers), _constant(integers, mantissa))
    return builder.fmul(result, builder.bitcast(exponent, x.type), flags=_FUSE)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, *args: getattr(builder, name)(*args, flags=_FUSE)


for _functions, _name in (
    ((operator.add, operator.iadd), "fadd"),
    ((operator.sub, operator.isub), "fsub"),
    ((operator.mul, operator.imul), "fmul"),
    ((operator.truediv, operator.itruediv), "fdiv"),
):
    for _function in _functions:
        _operator(_function, _arithmetic(_name))
_operator(operator.neg, _arithmetic("fneg"), arity=1)
# Like the processor's own instructions, these two return their second operand for a NaN.
_operator(max, _larger)
_operator(min, _smaller)
_operator(abs, _llvm("fabs"), arity=1)
_operator(math.sqrt, _llvm("sqrt"), arity=1)
_operator(math.exp, _exp, arity=1)
_operator(math.pow, _llvm("pow"))


def _method(name: str, implementation: Callable[..., Any]) -> None:
    def choose(*args: Any) -> Any:
        return implementation

    choose.__wrapped__ = implementation  # type: ignore[attr-defined]  # lends it the signature
    overload_method(Vector, name, jit_options={"forceinline": True})(choose)


_method("exp", lambda v: math.exp(v))
_method("sqrt", lambda v: math.sqrt(v))
_method("abs", lambda v: abs(v))
_method("pow", lambda v, exponent: math.pow(v, exponent))
_method("clamp_min", lambda v, least: max(v, least))
_method("clamp_max", lambda v, most: min(v, most))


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
            return _widen(context, builder, args[1], value, signature.return_type)

        return Vector(like.dtype, lanes)(like, value), lower

    return load, splat


load, splat = _sources(LANES)
load_double, _ = _sources(2 * LANES)
load_half, splat_half = _sources(HALF)
load_narrow, splat_narrow = _sources(NARROW)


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
        builder.store(builder.fadd(held, args[2], flags=_FUSE), address, align=4)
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
        lesser, greater = (functools.partial(f, builder) for f in (_smaller, _larger))
        found = select(values, outer_thirds(len(values)), lesser, greater)
        return context.make_tuple(builder, signature.return_type, found)

    return types.UniTuple(vector, 2)(rows, types.intp, across), lower


@intrinsic
def where_less(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a < b, which no NaN is, and `otherwise` in the rest."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return a(a, b, then, otherwise), _lowering(emit)


@intrinsic
def present(typing: Any, value: Any) -> Any:
    """`value`, with 0 for NaN."""

    def emit(builder: Any, value: Any) -> Any:
        is_number = builder.fcmp_ordered("ord", value, value)
        return builder.select(is_number, value, _constant(value.type, 0.0))

    return value(value), _lowering(emit)


@intrinsic
def delayed(typing: Any, earlier: Any, value: Any) -> Any:
    """`value` one lane later, led by the last lane of `earlier`."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _pick(builder, args[0], args[1], range(value.lanes - 1, 2 * value.lanes - 1))

    return value(value, value), lower


@intrinsic
def join(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Four vectors as one."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        low, high = (_pick(builder, args[k], args[k + 1], range(2 * a.lanes)) for k in (0, 2))
        return _pick(builder, low, high, range(4 * a.lanes))

    return Vector(a.dtype, 4 * a.lanes)(a, a, a, a), lower


@intrinsic
def quarters(typing: Any, value: Any) -> Any:
    """Undo `join`."""
    size = value.lanes // 4

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (whole,) = args
        parts = [_pick(builder, whole, whole, range(k * size, (k + 1) * size)) for k in range(4)]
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
                vector = combine(builder, vector, _pick(builder, vector, vector, partners))
            return builder.extract_element(vector, _INDEX(0))

        return value.dtype(value), lower

    return reduce


total = _reduction(lambda builder, a, b: builder.fadd(a, b))
least = _reduction(_smaller)
