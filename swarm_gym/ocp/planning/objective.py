"""What a plan minimises: the risk of losing the HVU over some nodes in θ, plus the effort."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.gradients.batch import Batch
from swarm_gym.gradients.belief import Belief, Samples
from swarm_gym.gradients.risk import risk, tail_weights
from swarm_gym.ocp.framework.problem.quadrature import GIVEN, Quadrature
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.weighted_twin import weighted_twin
from swarm_gym.sim.simulate import loss_of
from swarm_gym.sim.simulator import simulator_for

_FEW_SAMPLES = 128


@dataclass(frozen=True, eq=False)
class Objective:
    """`share` is the worst share of θ that is averaged; 1 gives the mean."""

    scenario: Scenario
    nodes: Quadrature
    share: float = 1.0

    @cached_property
    def twin(self) -> Scenario:
        """What IPOPT and the verdict work on: the scenario, under `weighted` if it is `sampled`."""
        return weighted_twin(self.scenario)

    @cached_property
    def belief(self) -> Belief:
        """What the search and the tests on fresh θ draw from."""
        if self.nodes.rule == GIVEN:
            return Samples(list(self.scenario.prior), self.nodes.thetas, self.nodes.weights)
        return self.scenario.priors

    @property
    def is_sampled(self) -> bool:
        """Whether the nodes are random, or too many samples to score every iterate on."""
        many_given = self.nodes.rule == GIVEN and len(self.nodes.weights) > _FEW_SAMPLES
        return self.nodes.is_sampled or many_given

    def on(self, nodes: Quadrature) -> "Objective":
        return replace(self, nodes=nodes)

    def batch(
        self, random: np.random.Generator, episodes: int, precision: str = "float64"
    ) -> Batch:
        """The nodes in the scenario itself. Under `sampled`, they repeat to fill `episodes`."""
        simulator = simulator_for(self.scenario, precision)
        return Batch(simulator, self.nodes.thetas, self.nodes.weights, random, episodes=episodes)

    def losses(self, controls: Array) -> Array:
        """The chance of losing the HVU at each node."""
        return loss_of(simulator_for(self.twin).hazard(self.nodes.thetas, controls[None]))

    def total(self, losses: Array, controls: Array) -> float:
        effort = float(self.scenario.effort_of(controls))
        return risk(losses, self.nodes.weights, self.share) + effort

    def value(self, controls: Array) -> float:
        return self.total(self.losses(controls), controls)

    def with_gradient(self, controls: Array) -> tuple[float, Array]:
        runs = simulator_for(self.twin).differentiate(self.nodes.thetas, controls[None])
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
