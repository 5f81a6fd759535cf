"""The symbolic model of a user's `SwarmModel` and `DamageLaw`."""

import operator
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from swarm_gym.ocp.planning.symbolic.forces import Agents
from swarm_gym.scenario import Constants, DamageLaw, SwarmModel
from swarm_gym.scenario.custom.damage_law import LEAST_SQUARE, damage_inputs, shape_of
from swarm_gym.scenario.custom.expressions import Node, evaluate
from swarm_gym.scenario.custom.force import RAMP, inputs_at


def _flat_at_zero(x: Any) -> Any:
    """As in the kernels, |v| v has the derivative 0 at rest, where CasADi's would be NaN."""
    return ca.if_else(x != 0, x, 0)


# The other operations have the names of CasADi's functions.
_SPELLED: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "mul": operator.mul,
    "neg": operator.neg,
    "inv": lambda x: 1 / x,
    "where": lambda condition, x: ca.if_else(condition, x, 0),
    "sqrt": lambda x: ca.sqrt(_flat_at_zero(x)),
    "pow": lambda x, y: ca.if_else(x != 0, ca.if_else(x != 0, x, 1) ** y, ca.constpow(0, y)),
}


def _in_casadi(node: Node, *arguments: Any) -> Any:
    if node.operation == "number":
        return ca.SX(node.value)
    return (_SPELLED.get(node.operation) or getattr(ca, node.operation))(*arguments)


def forces(
    model: SwarmModel, swarm: Agents, team: Agents, theta: dict[str, Any], constants: Constants
) -> Any:
    """Here `survival` is the weight of the forces that an agent exerts."""
    count = swarm.position.size1()
    origin = Agents(ca.DM.zeros(1, 3), ca.DM.zeros(1, 3), ca.DM.ones(1))
    sources = {"between_attackers": swarm, "from_defender": team, "alone": origin}
    d = ca.SX.sym("d", 3)
    dv = ca.SX.sym("dv", 3)
    p = ca.SX.sym("theta", len(model.prior))
    given = inputs_at(d, dv, constants.softening, p.elements()) | {RAMP: ca.SX(constants.ramp)}
    row = ca.vertcat(ca.SX(0, 1), *(theta[name] for name in model.prior))
    total = ca.SX.zeros(count, 3)
    for term, force in model.forces(constants.ramp > 0).items():
        value = ca.vertcat(*evaluate(force.components, given, _in_casadi))
        function = ca.Function(term, [d, dv, p], [value])
        others = sources[term]
        for i, j in np.ndindex(count, others.position.size1()):
            if i != j or term != "between_attackers":
                offset = swarm.position[i, :] - others.position[j, :]
                slip = swarm.velocity[i, :] - others.velocity[j, :]
                total[i, :] += others.survival[j] * function(offset.T, slip.T, row).T
    return total


def damage(law: DamageLaw, squares: Any, sigma: Any, ramp: float) -> Any:
    """The law at each of a matrix of squared distances."""
    given = damage_inputs(squares + LEAST_SQUARE, sigma) | {RAMP: ca.SX(ramp)}
    (value,) = evaluate([shape_of(law, ramp > 0).value], given, _in_casadi)
    return value + 0 * ca.DM.ones(squares.shape)  # A law of zero is one number.
