"""A user's expressions as functions of packs.

No source text is made: each operation becomes LLVM instructions from `EMITTERS`. A function is
called as `function(known, pair, grads)`, where `known` comes from `find_known`, and the two
tuples hold as many of its inputs as it needs.
"""

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from swarm_gym.scenario.custom import expressions as e
from swarm_gym.scenario.custom import force as f
from swarm_gym.scenario.custom.expressions import ZERO, Node
from swarm_gym.sim.simd.arithmetic import horner
from swarm_gym.sim.simd.pack import FUSE, I32, PackType, call, result_type

Packs: TypeAlias = Sequence[Sequence[Node]]  # A number has one node, and a vector three.


def compile_formulas(
    variants: Mapping[str, Sequence[Packs]],
    inputs: Sequence[Packs],
    reaches: Sequence[Node],
    parameters: int,
) -> tuple[str, dict[str, Any]]:
    """A digest of all that the machine code depends on, and the functions by name.

    `variants` has each function's outputs: with sharp range tests, and with ramped ones.
    """
    outputs = [node for both in variants.values() for packs in both for node in flat(packs)]
    nodes = e.in_order([*reaches, *outputs])
    known = [node for node in nodes if node.level == e.FIXED and node.operation != "number"]
    functions = {name: _function(known, inputs, *both) for name, both in variants.items()}
    functions["find_known"] = _known_finder(known or [ZERO], reaches, parameters)
    place = {node: index for index, node in enumerate(nodes)}
    listing = [(n.operation, n.value, *(place[each] for each in n.arguments)) for n in nodes]
    content = listing, [place[node] for node in (*reaches, *outputs)], parameters
    return hashlib.sha256(repr(content).encode()).hexdigest()[:24], functions


def flat(packs: Packs) -> list[Node]:
    return [node for pack in packs for node in pack]


def _emit(builder: Any, pack: PackType, node: Node, *arguments: Sequence[Any]) -> list[Any]:
    """A node's vector for each layer."""
    if node.operation == "number":
        return [_rounded(pack, node.value)] * pack.depth
    emitter = EMITTERS[node.operation]
    return [emitter(builder, pack, *layer) for layer in zip(*arguments, strict=True)]


def _known_finder(known: Sequence[Node], reaches: Sequence[Node], parameters: int) -> Any:
    """`find_known(theta, smoothing, array)` gives `known`, and then each of `reaches`.

    `known` is whether there is a ramp, and every value that θ alone decides.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pack = PackType(signature.args[2].dtype, 1)
        theta = context.make_array(signature.args[0])(context, builder, values[0]).data
        numbers = {f.RAMP: values[1]}
        for index in range(parameters):
            address = builder.gep(theta, [context.get_constant(types.intp, index)])
            numbers[f.parameter(index)] = builder.load(address)
        given = {
            node: [pack.broadcast(builder, context.cast(builder, x, types.float64, pack.dtype))]
            for node, x in numbers.items()
        }
        found = e.evaluate([*known, *reaches], given, partial(_emit, builder, pack))
        vectors = [vector for (vector,) in found[: len(known)]]
        ends = [builder.extract_element(v, I32(0)) for (v,) in found[len(known) :]]
        ramped = builder.fcmp_ordered(">", values[1], values[1].type(0))
        parts = ramped, cgutils.pack_array(builder, vectors)
        both = context.make_tuple(builder, signature.return_type[0], parts)
        ends = [context.cast(builder, end, pack.dtype, types.float64) for end in ends]
        return context.make_tuple(builder, signature.return_type, [both, *ends])

    def find_known(_: Any, theta: Any, smoothing: Any, array: Any) -> Any:
        both = types.Tuple((types.boolean, PackType(array.dtype, len(known))))
        result = types.Tuple((both, *[types.float64] * len(reaches)))
        return result(theta, types.float64, array), generate

    return intrinsic(find_known)


def _function(known: Sequence[Node], inputs: Sequence[Packs], sharp: Packs, ramped: Packs) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        layers = PackType(signature.return_type[0].dtype, 1, signature.return_type[0].depth)
        has_ramp, fixed = cgutils.unpack_tuple(builder, values[0])
        given = {n: [builder.extract_value(fixed, i)] * layers.depth for i, n in enumerate(known)}
        for names, kinds, packs in zip(inputs, signature.args[1:], values[1:], strict=True):
            unpacked = cgutils.unpack_tuple(builder, packs, len(kinds))
            for nodes, kind, value in zip(names, kinds, unpacked, strict=False):
                shape = PackType(layers.dtype, len(nodes), layers.depth)
                vectors = shape.vectors_of(context, builder, kind, value)
                given |= {node: vectors[row :: len(nodes)] for row, node in enumerate(nodes)}

        def results(outputs: Packs) -> Any:
            packs = _packed(builder, layers, outputs, given)
            return context.make_tuple(builder, signature.return_type, packs)

        if sharp == ramped:
            return results(sharp)
        result = cgutils.alloca_once(builder, context.get_value_type(signature.return_type))
        with builder.if_else(has_ramp) as branches:
            for branch, outputs in zip(branches, (ramped, sharp), strict=True):
                with branch:
                    builder.store(results(outputs), result)
        return builder.load(result)

    def term(_: Any, fixed: Any, pair: Any, grads: Any) -> Any:
        shape = result_type(*pair)
        if shape is None:
            return None
        packs = [PackType(shape.dtype, len(nodes), shape.depth) for nodes in sharp]
        return types.Tuple(packs)(fixed, pair, grads), generate

    return intrinsic(term)


def _packed(
    builder: Any, layers: PackType, outputs: Packs, given: Mapping[Node, Any]
) -> Iterable[Any]:
    nodes = flat(outputs)
    found = dict(zip(nodes, e.evaluate(nodes, given, partial(_emit, builder, layers)), strict=True))
    found[ZERO] = [layers.constant(-0.0)] * layers.depth  # Adding -0.0 compiles to nothing.
    return [
        cgutils.pack_array(
            builder, [found[n][layer] for layer in range(layers.depth) for n in pack]
        )
        for pack in outputs
    ]


# ln 2 in two parts, the first so short that its multiples are exact.
_LN2 = 0.693359375, -2.1219444005469058e-4


def _rounded(pack: PackType, value: float) -> Any:
    """A constant that may be past float32's range."""
    with np.errstate(over="ignore"):
        return pack.constant(float(np.dtype(pack.dtype.name).type(value)))


def _exponential(builder: Any, pack: PackType, x: Any, less: float) -> Any:
    """exp(x) - less, as 2ⁿ (1 + p). What would be a denormal number counts as zero."""
    double = pack.dtype == types.float64
    digits, bias, limit, terms = (52, 1023, 708.0, 13) if double else (23, 127, 87.0, 7)

    def times_plus(a: Any, factor: float, b: Any) -> Any:
        return builder.fadd(builder.fmul(a, pack.constant(factor), flags=FUSE), b, flags=FUSE)

    # Adding `shift` rounds to a whole number, which is left in the lowest bits.
    shift = pack.constant(1.5 * 2**digits)
    shifted = times_plus(x, 1 / math.log(2), shift)
    n = builder.fsub(shifted, shift)
    rest = times_plus(n, -_LN2[1], times_plus(n, -_LN2[0], x))
    series = horner(builder, pack, rest, [1 / math.factorial(k + 1) for k in range(terms)])
    integers = ir.VectorType(ir.IntType(pack.dtype.bitwidth), pack.lanes)
    exponent = builder.add(builder.bitcast(shifted, integers), integers([bias] * pack.lanes))
    scale = builder.bitcast(builder.shl(exponent, integers([digits] * pack.lanes)), pack.vector)
    change = builder.fmul(scale, builder.fmul(rest, series), flags=FUSE)
    value = builder.fadd(change, builder.fsub(scale, pack.constant(less)), flags=FUSE)
    for side, end, beyond in [("<", -limit, 0.0 - less), (">", limit + 1, math.inf)]:
        outside = builder.fcmp_ordered(side, x, pack.constant(end))
        value = builder.select(outside, pack.constant(beyond), value)
    return value


def _tanh(builder: Any, pack: PackType, x: Any) -> Any:
    flat = pack.constant(20)
    x = builder.select(builder.fcmp_ordered(">", x, flat), flat, x)
    change = _exponential(builder, pack, builder.fadd(x, x), 1)
    return builder.fdiv(change, builder.fadd(change, pack.constant(2)))


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda b, p, x, y: b.select(b.fcmp_ordered(sign, x, y), p.constant(1), p.constant(0))


def _where(builder: Any, pack: PackType, condition: Any, x: Any) -> Any:
    zero = pack.constant(0)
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
    "inv": lambda b, p, x: b.fdiv(p.constant(1), x),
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
