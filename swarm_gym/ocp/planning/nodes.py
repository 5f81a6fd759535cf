"""The rules in θ that plans are solved, chosen and checked on."""

import numpy as np

from swarm_gym._random_streams import Stream, generator
from swarm_gym._sobol import sobol
from swarm_gym.ocp.framework.problem.quadrature import Quadrature, make_quadrature
from swarm_gym.scenario import Scenario

FINE_GAUSS_NODES = 96
FRESH_NODES = 1024
# A swarm this small averages little of θ's effect away, and its episodes are cheap.
_FEW_AGENTS = 32
_NODES_FOR_FEW = 1024


def plan_nodes(scenario: Scenario, nodes: int | None, rule: str, seed: int) -> Quadrature:
    """The nodes that `solve_swarm` and `check` both use."""
    quadrature = make_quadrature(scenario.priors, nodes, rule, seed)
    few = scenario.attackers + scenario.defenders <= _FEW_AGENTS
    if nodes is None and quadrature.is_sampled and scenario.effort and few:
        return make_quadrature(scenario.priors, _NODES_FOR_FEW, rule, seed)
    return quadrature


def sobol_nodes(scenario: Scenario, count: int, stream: Stream, seed: int = 0) -> Quadrature:
    points = sobol(len(scenario.priors.uncertain), count, generator(stream, seed))
    return Quadrature("sobol", scenario.priors.quantiles(points), np.full(count, 1 / count))


def fresh_nodes(scenario: Scenario) -> Quadrature:
    """A fine rule that no solve uses."""
    if len(scenario.priors.uncertain) <= 1:
        return make_quadrature(scenario.priors, FINE_GAUSS_NODES)
    return sobol_nodes(scenario, FRESH_NODES, Stream.CHECK)
