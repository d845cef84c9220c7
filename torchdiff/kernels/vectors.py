"""A vector type for Numba, on which operators, `math` and tensor methods work lane by lane."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, overload_method, register_model

FUSE = ("contract",)
INDEX = ir.IntType(32)


class VectorType(types.Type):
    def __init__(self, dtype: types.Type, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: VectorType) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def filled(like: ir.VectorType, value: float) -> ir.Value:
    return ir.Constant(like, [value] * like.count)


def pick(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, lanes: Sequence[int]) -> ir.Value:
    """The chosen lanes of the concatenation of a and b."""
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(INDEX, len(lanes)), list(lanes)))


def widen(
    context: BaseContext,
    builder: ir.IRBuilder,
    value: ir.Value,
    given: types.Type,
    vector: VectorType,
) -> ir.Value:
    if isinstance(given, VectorType):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    scalar = context.cast(builder, value, given, vector.dtype)
    first = builder.insert_element(empty, scalar, INDEX(0))
    return builder.shuffle_vector(first, empty, filled(ir.VectorType(INDEX, vector.lanes), 0))


def lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *[widen(context, builder, *p, signature.return_type) for p in pairs])

    return lower


def _operator(function: Any, emit: Callable[..., Any], arity: int = 2) -> None:
    """Make `function` work lane by lane on vectors, and on a vector with a number."""

    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, args: Sequence[types.Type], keywords: Any) -> Any:
            vectors = [arg for arg in args if isinstance(arg, VectorType)]
            return vectors[0](*args) if vectors and len(args) == arity else None

    mixes = [(VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)]
    for mix in mixes if arity == 2 else [(VectorType,)]:
        lower_builtin(function, *mix)(lowering(emit))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: ir.IRBuilder, *args: ir.Value) -> ir.Value:
        vector = args[0].type
        bits = 32 if vector.element == ir.FloatType() else 64
        kind = ir.FunctionType(vector, [vector] * len(args))
        function = cgutils.get_or_insert_function(
            builder.module, kind, f"llvm.{name}.v{vector.count}f{bits}"
        )
        return builder.call(function, args)

    return emit


def _exp(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """exp(x) for x <= 0, as 2^n times a polynomial; a library call would go lane by lane."""
    single = x.type.element == ir.FloatType()
    bits, mantissa, bias = (32, 23, 127) if single else (64, 52, 1023)
    # 2^f on [-1/2, 1/2]: minimax to 3e-6 in single precision, the Taylor series in double.
    terms = (
        [1.0, 0.693124193, 0.240240986, 0.055906425, 0.009582853]
        if single
        else [math.log(2) ** k / math.factorial(k) for k in range(13)]
    )

    def constant(value: float) -> ir.Value:
        return filled(x.type, value)

    # The floor keeps products with the result clear of denormal numbers.
    # Working on -x lets the caller's own negation cancel.
    x = smaller(builder, builder.fneg(x), constant(60.0))
    fused, log2e = _llvm("fmuladd"), constant(-math.log2(math.e))
    # Adding this rounds to a whole number and leaves the biased exponent in the lowest bits.
    rounder = constant(1.5 * 2**mantissa + bias)
    rounded = fused(builder, x, log2e, rounder)
    fraction = fused(builder, x, log2e, builder.fsub(rounder, rounded))
    result = constant(terms[-1])
    for term in reversed(terms[:-1]):
        result = fused(builder, result, fraction, constant(term))
    integers = ir.VectorType(ir.IntType(bits), x.type.count)
    exponent = builder.shl(builder.bitcast(rounded, integers), filled(integers, mantissa))
    return builder.fmul(result, builder.bitcast(exponent, x.type), flags=FUSE)


def larger(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def smaller(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _exceeds(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
    """1 or 0, to multiply by as a tensor of truth values would."""
    return builder.select(builder.fcmp_ordered(">", a, b), filled(a.type, 1.0), filled(a.type, 0.0))


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, *args: getattr(builder, name)(*args, flags=FUSE)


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
_operator(max, larger)
_operator(min, smaller)
_operator(operator.gt, _exceeds)
_operator(abs, _llvm("fabs"), arity=1)
_operator(math.sqrt, _llvm("sqrt"), arity=1)
_operator(math.exp, _exp, arity=1)
_operator(math.pow, _llvm("pow"))


def _method(name: str, implementation: Callable[..., Any]) -> None:
    def choose(*args: types.Type) -> Any:
        return implementation

    choose.__wrapped__ = implementation  # type: ignore[attr-defined]  # lends it the signature
    overload_method(VectorType, name, jit_options={"forceinline": True})(choose)


_method("exp", lambda v: math.exp(v))
_method("sqrt", lambda v: math.sqrt(v))
_method("abs", lambda v: abs(v))
_method("pow", lambda v, exponent: math.pow(v, exponent))
_method("clamp_min", lambda v, least: max(v, least))
_method("clamp_max", lambda v, most: min(v, most))
