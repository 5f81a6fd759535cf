"""A user's expressions as functions of packs.

No source text is made: each operation becomes LLVM instructions from a fixed table. A function is
called as `function(known, pair, grads)`, where `known` comes from `prepare`, and the two tuples
hold as many of its inputs as it needs.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from swarm_gym.scenario.custom import expressions as e
from swarm_gym.scenario.custom import force as f
from swarm_gym.scenario.custom.expressions import ZERO, Node
from swarm_gym.sim.simd.elementary import EMITTERS, rounded
from swarm_gym.sim.simd.pack import PackType, broadcast, constant, result_type, vectors_of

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
    functions["prepare"] = _preparation(known or [ZERO], reaches, parameters)
    place = {node: index for index, node in enumerate(nodes)}
    listing = [(n.operation, n.value, *(place[each] for each in n.arguments)) for n in nodes]
    content = listing, [place[node] for node in (*reaches, *outputs)], parameters
    return hashlib.sha256(repr(content).encode()).hexdigest()[:24], functions


def flat(packs: Packs) -> list[Node]:
    return [node for pack in packs for node in pack]


def _emit(builder: Any, pack: PackType, node: Node, *arguments: Sequence[Any]) -> list[Any]:
    """A node's vector for each layer."""
    if node.operation == "number":
        return [rounded(pack, node.value)] * pack.depth
    emitter = EMITTERS[node.operation]
    return [emitter(builder, pack, *layer) for layer in zip(*arguments, strict=True)]


def _preparation(known: Sequence[Node], reaches: Sequence[Node], parameters: int) -> Any:
    """`prepare(theta, smoothing, array)` gives `known`, and then each of `reaches`.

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
            node: [broadcast(builder, pack, context.cast(builder, x, types.float64, pack.dtype))]
            for node, x in numbers.items()
        }
        found = e.evaluate([*known, *reaches], given, partial(_emit, builder, pack))
        vectors = [vector for (vector,) in found[: len(known)]]
        ends = [builder.extract_element(v, cgutils.int32_t(0)) for (v,) in found[len(known) :]]
        ramped = builder.fcmp_ordered(">", values[1], values[1].type(0))
        parts = ramped, cgutils.pack_array(builder, vectors)
        both = context.make_tuple(builder, signature.return_type[0], parts)
        ends = [context.cast(builder, end, pack.dtype, types.float64) for end in ends]
        return context.make_tuple(builder, signature.return_type, [both, *ends])

    def prepare(_: Any, theta: Any, smoothing: Any, array: Any) -> Any:
        both = types.Tuple((types.boolean, PackType(array.dtype, len(known))))
        result = types.Tuple((both, *[types.float64] * len(reaches)))
        return result(theta, types.float64, array), generate

    return intrinsic(prepare)


def _function(known: Sequence[Node], inputs: Sequence[Packs], sharp: Packs, ramped: Packs) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        layers = PackType(signature.return_type[0].dtype, 1, signature.return_type[0].depth)
        has_ramp, fixed = cgutils.unpack_tuple(builder, values[0])
        given = {n: [builder.extract_value(fixed, i)] * layers.depth for i, n in enumerate(known)}
        for names, kinds, packs in zip(inputs, signature.args[1:], values[1:], strict=True):
            unpacked = cgutils.unpack_tuple(builder, packs, len(kinds))
            for nodes, kind, value in zip(names, kinds, unpacked, strict=False):
                shape = PackType(layers.dtype, len(nodes), layers.depth)
                vectors = vectors_of(context, builder, shape, kind, value)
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
    found[ZERO] = [constant(layers, -0.0)] * layers.depth  # Adding -0.0 compiles to nothing.
    return [
        cgutils.pack_array(
            builder, [found[n][layer] for layer in range(layers.depth) for n in pack]
        )
        for pack in outputs
    ]
