"""Operators, selections, polynomials and reductions on packs."""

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
    Pack,
    PackType,
    broadcast,
    call,
    constant,
    lanewise,
    result_type,
    sum_of,
    vectors_of,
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


@intrinsic
def minimum(_: Any, left: Any, right: Any) -> Any:
    return _typed(lambda b, _, x, y: _select_less(b, x, y, x, y), left, right)


@intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    return _typed(lambda b, _, x, y: _select_less(b, y, x, x, y), left, right)


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, term: Any) -> Any:
    """left * right + term, kept fused even where another sum needs the same product."""

    def emit(builder: Any, pack: PackType, *vectors: Any) -> Any:
        return call(builder, f"llvm.fmuladd.{pack.suffix}", pack.vector, *vectors)

    return _typed(emit, left, right, term)


def horner(builder: Any, pack: PackType, x: Any, coefficients: Sequence[float]) -> Any:
    value = constant(pack, coefficients[-1])
    for term in coefficients[-2::-1]:
        product = builder.fmul(value, x, flags=FUSE)
        value = builder.fadd(product, constant(pack, term), flags=FUSE)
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
        a, b, terms = (vectors_of(context, builder, pack, kind, value) for kind, value in operands)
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
            vectors_of(context, builder, left, kind, value)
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
        bound = vectors_of(context, builder, values, limit, operands[1])[0]
        bits = builder.bitcast(builder.fcmp_ordered("<", most, bound), ir.IntType(values.lanes))
        return builder.icmp_unsigned("==", bits, bits.type(-1))

    return types.boolean(values, limit), generate


@intrinsic
def spread_total(_: Any, value: Any) -> Any:
    """Each row's sum over lanes, in every lane."""

    def emit(builder: Any, pack: PackType, x: Any) -> Any:
        return broadcast(builder, pack, _reduce(builder, pack, "fadd", x))

    return _typed(emit, value)
