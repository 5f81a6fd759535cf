"""What a plan minimises: the risk of losing the HVU over some nodes in θ, plus the effort."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from swarm_gym.common.checks import Array, number, one_of
from swarm_gym.common.randomness import Stream, generator, sobol
from swarm_gym.gradients.batch import DEFAULT_SHARE, Batch, risk, tail_weights
from swarm_gym.gradients.paths import displaced, random_offsets
from swarm_gym.gradients.sampler import Belief, Samples
from swarm_gym.ocp.framework.quadrature import GIVEN, NodeChoice, Quadrature, make_quadrature
from swarm_gym.scenario import Scenario
from swarm_gym.sim.simulate import loss_of
from swarm_gym.sim.simulator import simulator_for

LUCKY_EPISODES = 512
"""Under `sampled` coupling, the nodes repeat with other luck until there are this many."""
_FINE_GAUSS_NODES = 96
_FRESH_NODES = 1024
_FEW_SAMPLES = 128
# A swarm this small averages little of θ's effect away, and its episodes are cheap.
_FEW_AGENTS = 32
_NODES_FOR_FEW = 1024

_LANCZOS_STEPS = 24
# This many nodes show where the cost bends down. All of them then say whether it falls there.
_CURVATURE_NODES = 8
_DIFFERENCE = 1e-5
_STEP_LENGTHS = np.outer(0.3 ** np.arange(6), (1, -1)).ravel()


@dataclass(frozen=True, eq=False)
class Objective:
    """`share` is the worst share of θ that is averaged; 1 gives the mean."""

    scenario: Scenario
    nodes: Quadrature
    share: float = 1.0

    @cached_property
    def belief(self) -> Belief:
        """What the search and the tests on fresh θ draw from."""
        if self.nodes.rule == GIVEN:
            return Samples(list(self.scenario.prior), self.nodes.thetas, self.nodes.weights)
        return self.scenario.priors

    @property
    def has_random_nodes(self) -> bool:
        """Whether the nodes are drawn, or too many samples to score every iterate on."""
        many_given = self.nodes.rule == GIVEN and len(self.nodes.weights) > _FEW_SAMPLES
        return self.nodes.is_sampled or many_given

    @property
    def has_luck(self) -> bool:
        """If so there is no exact gradient, and only a `batch` can score controls."""
        return self.scenario.coupling == "sampled"

    def on_sobol_nodes(self, count: int, stream: Stream, seed: int = 0) -> "Objective":
        points = sobol(len(self.belief.uncertain), count, generator(stream, seed))
        nodes = Quadrature("sobol", self.belief.quantiles(points), np.full(count, 1 / count))
        return replace(self, nodes=nodes)

    def on_fresh_nodes(self) -> "Objective":
        """On a fine rule that no solve uses. Beside a user's samples there are no other θ."""
        if self.nodes.rule == GIVEN:
            return self
        if len(self.belief.uncertain) > 1:
            return self.on_sobol_nodes(_FRESH_NODES, Stream.CHECK)
        return replace(self, nodes=make_quadrature(self.scenario.priors, _FINE_GAUSS_NODES))

    def batch(
        self,
        random: np.random.Generator,
        episodes: int = LUCKY_EPISODES,
        precision: str = "float64",
    ) -> Batch:
        simulator = simulator_for(self.scenario, precision)
        return Batch(simulator, self.nodes.thetas, self.nodes.weights, random, episodes=episodes)

    def mean_cost(self, controls: Array, seed: int) -> float:
        """J on the nodes, whatever the share, and on luck that chose no plan."""
        return self.batch(generator(Stream.MONITOR, seed, 2)).cost(controls)

    def losses(self, controls: Array) -> Array:
        """The chance of losing the HVU at each node."""
        return loss_of(simulator_for(self.scenario).hazard(self.nodes.thetas, controls[None]))

    def total(self, losses: Array, controls: Array) -> float:
        effort = float(self.scenario.effort_of(controls))
        return risk(losses, self.nodes.weights, self.share) + effort

    def value(self, controls: Array) -> float:
        return self.total(self.losses(controls), controls)

    def with_gradient(self, controls: Array) -> tuple[float, Array]:
        runs = simulator_for(self.scenario).differentiate(self.nodes.thetas, controls[None])
        losses = loss_of(runs.hazard)
        weights = tail_weights(losses, self.nodes.weights, self.share)
        gradient = np.einsum("m,m...->...", weights * (1 - losses), runs.controls)
        return self.total(losses, controls), gradient + self.scenario.effort * controls

    def gap(self, controls: Array, gradient: Array) -> float:
        """∫ (H(u) - min H(u')) dt. H is linear in u but for the effort, so the minimum is exact."""
        effort = self.scenario.effort
        loss_gradient = gradient - effort * controls
        best = (-loss_gradient / effort).clip(-1, 1) if effort else -np.sign(loss_gradient)
        return float(((loss_gradient + effort / 2 * (controls + best)) * (controls - best)).sum())


def make_objective(
    scenario: Scenario, choice: NodeChoice, objective: str = "mean", share: float = DEFAULT_SHARE
) -> Objective:
    """The same for `solve_swarm` and `check`. The "mean" is the "cvar" of all θ."""
    share = number("share", share, 1e-3, 1)
    if one_of("objective", objective, ("mean", "cvar")) == "mean":
        share = 1.0
    names, nodes = choice.quadrature(scenario.priors)
    if nodes.rule == GIVEN:
        scenario.theta_rows(dict(zip(names, nodes.thetas.T, strict=True)))  # This checks them.
    few = scenario.attackers + scenario.defenders <= _FEW_AGENTS
    if choice.nodes is None and nodes.is_sampled and scenario.effort and few:
        nodes = make_quadrature(scenario.priors, _NODES_FOR_FEW, choice.rule, choice.seed)
    return Objective(scenario, nodes, share)


def require_gradient(scenario: Scenario, what: str) -> None:
    if scenario.coupling == "sampled":
        raise ValueError(
            f"{what} needs a gradient, and 'sampled' coupling has none. Ask for another scenario: "
            'scenario.replace(coupling="weighted"), or coupling = "weighted" in a --scenario file.'
        )


def step_off_saddle(objective: Objective, controls: Array) -> tuple[float, Array]:
    """The gain and the controls of the best step in the direction that bends down most.

    A stationary plan that keeps to a plane of symmetry can be a saddle.
    """
    curvature, offsets = _least_curvature(_on_few_nodes(objective), controls)
    if curvature >= 0:
        return 0.0, controls
    offsets = offsets / np.abs(offsets).max()
    tried = [controls, *(displaced(controls, length * offsets) for length in _STEP_LENGTHS)]
    costs = np.array([objective.value(each) for each in tried])
    return float(costs[0] - costs.min()), tried[costs.argmin()]


def _on_few_nodes(objective: Objective) -> Objective:
    nodes = objective.nodes
    heaviest = np.argsort(-nodes.weights, kind="stable")[:_CURVATURE_NODES]
    weights = nodes.weights[heaviest] / nodes.weights[heaviest].sum()
    return replace(objective, nodes=Quadrature(nodes.rule, nodes.thetas[heaviest], weights))


def _least_curvature(objective: Objective, controls: Array) -> tuple[float, Array]:
    """Lanczos's estimate of the Hessian's least eigenvalue in the paths, and its eigenvector."""
    free = np.abs(controls) < 1 - 1e-4
    gradient = objective.with_gradient(controls)[1]

    def times_hessian(offsets: Array) -> Array:
        change = free * np.diff(offsets.reshape(controls.shape), axis=0, prepend=0)
        bend = free * (objective.with_gradient(controls + _DIFFERENCE * change)[1] - gradient)
        return -np.diff(bend, axis=0, append=0).ravel() / _DIFFERENCE

    directions = [random_offsets(objective.scenario, generator(Stream.CHECK, 0, 5)).ravel()]
    products = []
    for _ in range(min(_LANCZOS_STEPS, controls.size)):
        basis = np.linalg.qr(np.transpose(directions))[0].T
        products.append(times_hessian(basis[-1]))
        directions.append(products[-1])
    projected = basis @ np.transpose(products)
    values, vectors = np.linalg.eigh((projected + projected.T) / 2)
    return float(values[0]), (vectors[:, 0] @ basis).reshape(controls.shape)
