"""A user's terms and their adjoints, as functions of packs.

No source text is made: each operation becomes LLVM instructions from a fixed table. A function is
called as `function(known, pair, bars)`, where `known` comes from `prepare`, and the two tuples
hold as many of _PAIR and _BARS as the term needs.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from swarm_gym.scenario import SwarmModel
from swarm_gym.scenario.custom import expressions as e
from swarm_gym.scenario.custom import force as f
from swarm_gym.scenario.custom.expressions import ZERO, Node
from swarm_gym.scenario.custom.formula import TERMS, Formula
from swarm_gym.sim.simd.elementary import EMITTERS, rounded
from swarm_gym.sim.simd.pack import PackType, broadcast, constant, result_type, vectors_of

Packs: TypeAlias = Sequence[Sequence[Node]]  # A number has one node, and a vector three.

# The weights of the force on this attacker, and of that on the other.
_WEIGHT = e.symbol("weight", e.SCALAR)
_OTHER_WEIGHT = e.symbol("other weight", e.SCALAR)
_PAIR: Packs = f.OFFSET, f.SLIP, [_WEIGHT], [f.SQUARE], [e.NEARNESS], [e.DISTANCE], [_OTHER_WEIGHT]
_GRADS: Packs = f.vector("grad"), f.vector("other grad")
_NO_FORCE = Formula((("number", 0.0),), (0, 0, 0))


class Outputs(NamedTuple):
    force: Packs  # It is weighted, and acts on this attacker and on any other of the pair.
    adjoint: Packs  # These are the derivatives in d, dv and each weight.
    theta_grad: Packs


def _outputs(force: f.Force, both_ways: bool, parameters: int) -> Outputs:
    sides = [(force.components, _WEIGHT, _GRADS[0]), (force.mirrored, _OTHER_WEIGHT, _GRADS[1])]
    forces, seeds, weight_grad = [], [], []
    for components, weight, grads in sides[: 1 + both_ways]:
        pairs = list(zip(components, grads, strict=True))
        forces.append([e.scaled(weight, component) for component in components])
        seeds += [(component, weight * grad) for component, grad in pairs]
        weight_grad.append([sum((component * grad for component, grad in pairs), ZERO)])
    theta_grad = e.pulled_back(seeds, map(f.parameter, range(max(parameters, 1))))
    return Outputs(
        forces, [*f.motion_adjoint(seeds), *weight_grad], [[node] for node in theta_grad]
    )


def compile_terms(model: SwarmModel) -> tuple[str, dict[str, Any]]:
    """A digest of all that the machine code depends on, and the functions by name."""
    names = tuple(model.prior)
    formulas = dict.fromkeys(TERMS, _NO_FORCE) | model.formulas
    reaches = [f.reach_of(formulas[term], names) for term in list(TERMS)[:2]]
    variants: dict[str, tuple[Packs, Packs]] = {}
    for term, formula in formulas.items():
        both_ways = term == "between_attackers"
        forces = (f.force_of(formula, names, ramped) for ramped in (False, True))
        sharp, ramped = (_outputs(force, both_ways, len(names)) for force in forces)
        for kind, *both in zip(Outputs._fields, sharp, ramped, strict=True):
            variants[f"{term}_{kind}"] = both[0], both[1]
    outputs = [node for both in variants.values() for packs in both for node in _flat(packs)]
    pair_forces = _flat(
        [*variants["between_attackers_force"][1], *variants["from_defender_force"][1]]
    )
    nodes = e.in_order([*reaches, *outputs])
    known = [node for node in nodes if node.level == e.FIXED and node.operation != "number"]

    functions = {name: _function(known, *both) for name, both in variants.items()}
    functions["prepare"] = _preparation(known or [ZERO], reaches, len(names))
    functions["given"] = tuple(term in model.formulas for term in TERMS)
    functions["reads_velocity"] = not set(f.SLIP).isdisjoint(e.in_order(pair_forces))
    place = {node: index for index, node in enumerate(nodes)}
    listing = [(n.operation, n.value, *(place[each] for each in n.arguments)) for n in nodes]
    content = (
        listing,
        [place[node] for node in (*reaches, *outputs)],
        functions["given"],
        len(names),
    )
    return hashlib.sha256(repr(content).encode()).hexdigest()[:24], functions


def _flat(packs: Packs) -> list[Node]:
    return [node for pack in packs for node in pack]


def _emit(builder: Any, pack: PackType, node: Node, *arguments: Sequence[Any]) -> list[Any]:
    """A node's vector for each layer."""
    if node.operation == "number":
        return [rounded(pack, node.value)] * pack.depth
    emitter = EMITTERS[node.operation]
    return [emitter(builder, pack, *layer) for layer in zip(*arguments, strict=True)]


def _preparation(known: Sequence[Node], reaches: Sequence[Node], parameters: int) -> Any:
    """`prepare(theta, smoothing, array)` gives `known`, and the reach of each pair term.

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
        *vectors, first, second = (vector for (vector,) in found)
        ends = [builder.extract_element(v, cgutils.int32_t(0)) for v in (first, second)]
        ramped = builder.fcmp_ordered(">", values[1], values[1].type(0))
        parts = ramped, cgutils.pack_array(builder, vectors)
        both = context.make_tuple(builder, signature.return_type[0], parts)
        ends = [context.cast(builder, end, pack.dtype, types.float64) for end in ends]
        return context.make_tuple(builder, signature.return_type, [both, *ends])

    def prepare(_: Any, theta: Any, smoothing: Any, array: Any) -> Any:
        both = types.Tuple((types.boolean, PackType(array.dtype, len(known))))
        result = types.Tuple((both, types.float64, types.float64))
        return result(theta, types.float64, array), generate

    return intrinsic(prepare)


def _function(known: Sequence[Node], sharp: Packs, ramped: Packs) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        layers = PackType(signature.return_type[0].dtype, 1, signature.return_type[0].depth)
        has_ramp, fixed = cgutils.unpack_tuple(builder, values[0])
        given = {n: [builder.extract_value(fixed, i)] * layers.depth for i, n in enumerate(known)}
        for inputs, kinds, packs in zip(
            (_PAIR, _GRADS), signature.args[1:], values[1:], strict=True
        ):
            unpacked = cgutils.unpack_tuple(builder, packs, len(kinds))
            for nodes, kind, value in zip(inputs, kinds, unpacked, strict=False):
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
    nodes = _flat(outputs)
    found = dict(zip(nodes, e.evaluate(nodes, given, partial(_emit, builder, layers)), strict=True))
    found[ZERO] = [constant(layers, -0.0)] * layers.depth  # Adding -0.0 compiles to nothing.
    return [
        cgutils.pack_array(
            builder, [found[n][layer] for layer in range(layers.depth) for n in pack]
        )
        for pack in outputs
    ]
