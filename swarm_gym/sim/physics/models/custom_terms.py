"""A user's terms and their adjoints, as functions of packs."""

from typing import Any, NamedTuple

from swarm_gym.scenario import SwarmModel
from swarm_gym.scenario.custom import expressions as e
from swarm_gym.scenario.custom import force as f
from swarm_gym.scenario.custom.expressions import ZERO
from swarm_gym.scenario.custom.formula import TERMS, Formula
from swarm_gym.sim.simd.formulas import Packs, compile_formulas, flat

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
    digest, functions = compile_formulas(variants, (_PAIR, _GRADS), reaches, len(names))
    pair_forces = [*variants["between_attackers_force"][1], *variants["from_defender_force"][1]]
    functions["reads_velocity"] = not set(f.SLIP).isdisjoint(e.in_order(flat(pair_forces)))
    functions["given"] = given = tuple(term in model.formulas for term in TERMS)
    return digest + "".join(str(int(each)) for each in given), functions
