"""The rules in θ that plans are solved, chosen and checked on."""

import numpy as np

from swarm_gym.common.randomness import Stream, generator, sobol
from swarm_gym.gradients.belief import Belief
from swarm_gym.ocp.framework.integration.node_choice import NodeChoice
from swarm_gym.ocp.framework.problem.quadrature import GIVEN, Quadrature, make_quadrature
from swarm_gym.scenario import Scenario

FINE_GAUSS_NODES = 96
FRESH_NODES = 1024
# A swarm this small averages little of θ's effect away, and its episodes are cheap.
_FEW_AGENTS = 32
_NODES_FOR_FEW = 1024


def plan_nodes(scenario: Scenario, choice: NodeChoice) -> Quadrature:
    """The nodes that `solve_swarm` and `check` both use."""
    names, quadrature = choice.quadrature(scenario.priors)
    if quadrature.rule == GIVEN:
        scenario.theta_rows(dict(zip(names, quadrature.thetas.T, strict=True)))  # This checks them.
    few = scenario.attackers + scenario.defenders <= _FEW_AGENTS
    if choice.nodes is None and quadrature.is_sampled and scenario.effort and few:
        return make_quadrature(scenario.priors, _NODES_FOR_FEW, choice.rule, choice.seed)
    return quadrature


def sobol_nodes(belief: Belief, count: int, stream: Stream, seed: int = 0) -> Quadrature:
    points = sobol(len(belief.uncertain), count, generator(stream, seed))
    return Quadrature("sobol", belief.quantiles(points), np.full(count, 1 / count))


def fresh_nodes(scenario: Scenario) -> Quadrature:
    """A fine rule that no solve uses."""
    if len(scenario.priors.uncertain) <= 1:
        return make_quadrature(scenario.priors, FINE_GAUSS_NODES)
    return sobol_nodes(scenario.priors, FRESH_NODES, Stream.CHECK)
