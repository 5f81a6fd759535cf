"""The operations of a user's formula, on LLVM vectors."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from swarm_gym.sim.simd.arithmetic import horner
from swarm_gym.sim.simd.pack import FUSE, I32, PackType, call, constant

# ln 2 in two parts, the first so short that its multiples are exact.
_LN2 = 0.693359375, -2.1219444005469058e-4


def rounded(pack: PackType, value: float) -> Any:
    """A constant that may be past float32's range."""
    with np.errstate(over="ignore"):
        return constant(pack, float(np.dtype(pack.dtype.name).type(value)))


def _exponential(builder: Any, pack: PackType, x: Any, less: float) -> Any:
    """exp(x) - less, as 2ⁿ (1 + p). What would be a denormal number counts as zero."""
    double = pack.dtype == types.float64
    digits, bias, limit, terms = (52, 1023, 708.0, 13) if double else (23, 127, 87.0, 7)

    def times_plus(a: Any, factor: float, b: Any) -> Any:
        return builder.fadd(builder.fmul(a, constant(pack, factor), flags=FUSE), b, flags=FUSE)

    # Adding `shift` rounds to a whole number, which is left in the lowest bits.
    shift = constant(pack, 1.5 * 2**digits)
    shifted = times_plus(x, 1 / math.log(2), shift)
    n = builder.fsub(shifted, shift)
    rest = times_plus(n, -_LN2[1], times_plus(n, -_LN2[0], x))
    series = horner(builder, pack, rest, [1 / math.factorial(k + 1) for k in range(terms)])
    integers = ir.VectorType(ir.IntType(pack.dtype.bitwidth), pack.lanes)
    exponent = builder.add(builder.bitcast(shifted, integers), integers([bias] * pack.lanes))
    scale = builder.bitcast(builder.shl(exponent, integers([digits] * pack.lanes)), pack.vector)
    change = builder.fmul(scale, builder.fmul(rest, series), flags=FUSE)
    value = builder.fadd(change, builder.fsub(scale, constant(pack, less)), flags=FUSE)
    for side, end, beyond in [("<", -limit, 0.0 - less), (">", limit + 1, math.inf)]:
        outside = builder.fcmp_ordered(side, x, constant(pack, end))
        value = builder.select(outside, constant(pack, beyond), value)
    return value


def _tanh(builder: Any, pack: PackType, x: Any) -> Any:
    flat = constant(pack, 20)
    x = builder.select(builder.fcmp_ordered(">", x, flat), flat, x)
    change = _exponential(builder, pack, builder.fadd(x, x), 1)
    return builder.fdiv(change, builder.fadd(change, constant(pack, 2)))


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda b, p, x, y: b.select(b.fcmp_ordered(sign, x, y), constant(p, 1), constant(p, 0))


def _where(builder: Any, pack: PackType, condition: Any, x: Any) -> Any:
    zero = constant(pack, 0)
    return builder.select(builder.fcmp_unordered("!=", condition, zero), x, zero)


def _instruction(name: str) -> Callable[..., Any]:
    return lambda b, p, *vectors: call(b, f"llvm.{name}.{p.suffix}", p.vector, *vectors)


def _lane_by_lane(name: str) -> Callable[..., Any]:
    """From the C library, and so several times slower than the rest."""

    def emit(builder: Any, pack: PackType, *vectors: Any) -> Any:
        result = pack.vector(ir.Undefined)
        function = name + "f" * (pack.dtype == types.float32)
        for lane in map(I32, range(pack.lanes)):
            numbers = [builder.extract_element(vector, lane) for vector in vectors]
            value = call(builder, function, pack.vector.element, *numbers)
            value.callee.attributes.add("readnone")  # LLVM can then drop unused calls.
            result = builder.insert_element(result, value, lane)
        return result

    return emit


_LIBRARY = "pow log log1p erf sin cos tan asin acos atan atan2 sinh cosh"

# Each is called with the builder, the pack's type and the arguments.
EMITTERS: dict[str, Callable[..., Any]] = {
    "add": lambda b, _, x, y: b.fadd(x, y, flags=FUSE),
    "mul": lambda b, _, x, y: b.fmul(x, y, flags=FUSE),
    "neg": lambda b, _, x: b.fneg(x, flags=FUSE),
    "inv": lambda b, p, x: b.fdiv(constant(p, 1), x),
    "lt": _comparison("<"),
    "le": _comparison("<="),
    "where": _where,
    "fmin": _instruction("minnum"),
    "fmax": _instruction("maxnum"),
    "fabs": _instruction("fabs"),
    "sqrt": _instruction("sqrt"),
    "exp": lambda b, p, x: _exponential(b, p, x, 0),
    "expm1": lambda b, p, x: _exponential(b, p, x, 1),
    "tanh": _tanh,
    **{name: _lane_by_lane(name) for name in _LIBRARY.split()},
}
