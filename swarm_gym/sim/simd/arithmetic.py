"""Operators, selections, polynomials, reductions and roots of packs."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, type_callable

from swarm_gym.sim.compiling import inline
from swarm_gym.sim.simd.pack import (
    FUSE,
    HAS_AVX,
    HAS_AVX512,
    Pack,
    PackType,
    call,
    lanewise,
    result_type,
    sum_of,
)


def _define_operator(instruction: str, *functions: Any) -> None:
    generate = lanewise(lambda b, _, x, y: getattr(b, instruction)(x, y, flags=FUSE))
    for function in functions:
        type_callable(function)(lambda _: lambda left, right: result_type(left, right))
        for operands in [(PackType, PackType), (PackType, types.Number), (types.Number, PackType)]:
            lower_builtin(function, *operands)(generate)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul, operator.imul)
_define_operator("fdiv", operator.truediv)


def _typed(emit: Callable[..., Any], *operands: Any) -> Any:
    pack = result_type(*operands)
    return pack and (pack(*operands), lanewise(emit))


def _select_less(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)


@intrinsic
def if_less(_: Any, left: Any, right: Any, value: Any) -> Any:
    """`value` where left < right, and zero elsewhere."""
    return _typed(
        lambda b, p, x, y, v: _select_less(b, x, y, v, p.vector(None)), left, right, value
    )


def _of_numbers(typing: Any, comparison: str, left: Any, right: Any) -> Any:
    """Numba would compile its own `min` and `max` anew, and slowly, for each pair of types."""
    kind = typing.unify_types(left, right)

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        compare = builder.fcmp_ordered if isinstance(kind, types.Float) else builder.icmp_signed
        return builder.select(compare(comparison, values[1], values[0]), values[1], values[0])

    return kind(kind, kind), generate


@intrinsic
def minimum(typing: Any, left: Any, right: Any) -> Any:
    if not result_type(left, right):
        return _of_numbers(typing, "<", left, right)
    return _typed(lambda b, _, x, y: _select_less(b, x, y, x, y), left, right)


@intrinsic
def maximum(typing: Any, left: Any, right: Any) -> Any:
    if not result_type(left, right):
        return _of_numbers(typing, ">", left, right)
    return _typed(lambda b, _, x, y: _select_less(b, y, x, x, y), left, right)


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, term: Any) -> Any:
    """left * right + term, kept fused even where another sum needs the same product."""

    def emit(builder: Any, pack: PackType, *vectors: Any) -> Any:
        return call(builder, f"llvm.fmuladd.{pack.suffix}", pack.vector, *vectors)

    return _typed(emit, left, right, term)


def horner(builder: Any, pack: PackType, x: Any, coefficients: Sequence[float]) -> Any:
    value = pack.constant(coefficients[-1])
    for term in coefficients[-2::-1]:
        product = builder.fmul(value, x, flags=FUSE)
        value = builder.fadd(product, pack.constant(term), flags=FUSE)
    return value


def polynomial(double: Sequence[float], single: Sequence[float] = ()) -> Any:
    """A function of packs, from rising coefficients for float64 and, if fewer do, for float32."""

    def emit(builder: Any, pack: PackType, x: Any) -> Any:
        return horner(builder, pack, x, double if pack.dtype == types.float64 else single or double)

    return intrinsic(lambda _, x: _typed(emit, x))


@intrinsic
def dot_plus(_: Any, left: Any, right: Any, term: Any) -> Any:
    """dot(left, right) + term, for the price of the dot product."""
    pack = PackType(left.dtype, 3, max(left.depth, right.depth))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(signature.args, values, strict=True)
        a, b, terms = (pack.vectors_of(context, builder, kind, value) for kind, value in operands)
        products = [builder.fmul(*pair, flags=FUSE) for pair in zip(a, b, strict=True)]
        layers = [sum_of(builder, [terms[n], *products[n : n + 3]]) for n in range(0, len(a), 3)]
        return cgutils.pack_array(builder, layers)

    return PackType(pack.dtype, 1, pack.depth)(left, right, term), generate


@inline
def dot(left: Pack, right: Pack) -> Pack:
    return dot_plus(left, right, -0.0)  # Adding -0.0 compiles to nothing.


def _reduce(builder: Any, pack: PackType, how: str, vector: Any) -> Any:
    start = [pack.vector.element(-0.0)] if how == "fadd" else []
    name = f"llvm.vector.reduce.{how}.{pack.suffix}"
    return call(builder, name, pack.vector.element, *start, vector, fastmath=("reassoc", "nnan"))


def _reduction(how: str) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pack = signature.args[0]
        layers = cgutils.unpack_tuple(builder, values[0])
        result = _reduce(builder, pack, how, sum_of(builder, layers))
        return context.cast(builder, result, pack.dtype, types.float64)

    return intrinsic(lambda _, value: (types.float64(value), generate) if value.rows == 1 else None)


total, smallest, largest = _reduction("fadd"), _reduction("fmin"), _reduction("fmax")


@intrinsic
def less_bits(_: Any, left: Any, right: Any) -> Any:
    """An integer whose bit n says whether left < right in lane n."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (x,), (y,) = (
            left.vectors_of(context, builder, kind, value)
            for kind, value in zip(signature.args, values, strict=True)
        )
        bits = builder.bitcast(builder.fcmp_ordered("<", x, y), ir.IntType(left.lanes))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(left, right), generate


@intrinsic
def all_less(_: Any, values: Any, limit: Any) -> Any:
    """Whether every lane of every layer is below a number."""

    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        layers = cgutils.unpack_tuple(builder, operands[0])
        most = functools.reduce(lambda x, y: _select_less(builder, y, x, x, y), layers)
        bound = values.vectors_of(context, builder, limit, operands[1])[0]
        bits = builder.bitcast(builder.fcmp_ordered("<", most, bound), ir.IntType(values.lanes))
        return builder.icmp_unsigned("==", bits, bits.type(-1))

    return types.boolean(values, limit), generate


@intrinsic
def spread_total(_: Any, value: Any) -> Any:
    """Each row's sum over lanes, in every lane."""

    def emit(builder: Any, pack: PackType, x: Any) -> Any:
        return pack.broadcast(builder, _reduce(builder, pack, "fadd", x))

    return _typed(emit, value)


def _estimate(builder: Any, pack: PackType, x: Any) -> Any:
    """The processor's own 1 / sqrt, which is several times quicker than its divider.

    It is good to 14 bits with AVX-512, and to 11 with AVX.
    """
    double = pack.dtype == types.float64
    if HAS_AVX512:
        name = f"llvm.x86.avx512.rsqrt14.{'pd' if double else 'ps'}.512"
        return call(builder, name, x.type, x, x, ir.IntType(pack.lanes)(-1))
    if not double:
        return call(builder, "llvm.x86.avx.rsqrt.ps.256", x.type, x)
    # AVX has no estimate for doubles. Shifting a double's bits makes a float of its upper half, far
    # sooner than converting it does. What the lower half then holds is below the estimate's error.
    words = ir.VectorType(ir.IntType(64), 4)
    singles = ir.VectorType(ir.FloatType(), 8)
    shift = words([3] * 4)
    bias = words([1023 - 127 << 52] * 4)
    upper = builder.shl(builder.sub(builder.bitcast(x, words), bias), shift)
    roots = call(builder, "llvm.x86.avx.rsqrt.ps.256", singles, builder.bitcast(upper, singles))
    widened = builder.add(builder.lshr(builder.bitcast(roots, words), shift), bias)
    return builder.bitcast(widened, x.type)


def _emit_rsqrt(builder: Any, pack: PackType, x: Any) -> tuple[Any, float]:
    if not HAS_AVX:
        root = call(builder, f"llvm.sqrt.{pack.suffix}", x.type, x)
        return builder.fdiv(pack.constant(1), root), 1.0
    # The estimate y, times as much as it needs of the series of w^(-1/2) around w = x y² = 1.
    y = _estimate(builder, pack, x)
    w = builder.fmul(builder.fmul(x, y), y, flags=FUSE)
    if pack.dtype == types.float32:
        return builder.fmul(y, builder.fsub(pack.constant(3), w, flags=FUSE)), 1 / 2
    if not HAS_AVX512:
        return builder.fmul(y, horner(builder, pack, w, (7, -7, 21 / 5, -1))), 5 / 16
    shifted = builder.fsub(w, pack.constant(5 / 3), flags=FUSE)
    square = builder.fmul(shifted, shifted, flags=FUSE)
    return builder.fmul(y, builder.fadd(square, pack.constant(20 / 9), flags=FUSE)), 3 / 8


def _emit_rough_rsqrt(builder: Any, pack: PackType, x: Any) -> tuple[Any, float]:
    if HAS_AVX512 and pack.dtype == types.float32:
        return _estimate(builder, pack, x), 1.0
    return _emit_rsqrt(builder, pack, x)


def _factors(emit: Callable[[Any, PackType, Any], tuple[Any, float]]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, values[0])
        roots, units = zip(*(emit(builder, signature.args[0], row) for row in rows), strict=True)
        factors = cgutils.pack_array(builder, roots), ir.DoubleType()(units[0])
        return context.make_tuple(builder, signature.return_type, factors)

    return intrinsic(lambda _, value: (types.Tuple((value, types.float64))(value), generate))


# A pack and a constant whose product is 1 / sqrt(value), within 6e-13 in float64. A caller with
# constants of its own to multiply by saves an operation.
rsqrt_factors = _factors(_emit_rsqrt)
# The same, but float32 may be off by 6e-5.
rough_rsqrt_factors = _factors(_emit_rough_rsqrt)


@inline
def rsqrt(value: Pack) -> Pack:
    root, unit = rsqrt_factors(value)
    return unit * root
