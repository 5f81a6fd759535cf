"""H(t) of a swarm plan: each episode's own, and their smoothed mean on fresh θ."""

from dataclasses import dataclass
from typing import NamedTuple, TypedDict

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.common.randomness import Stream, generator
from swarm_gym.gradients.batch import Batch
from swarm_gym.gradients.costates import softened_simulator
from swarm_gym.gradients.estimates import fresh_batch, margin_of_mean, scoring_precision
from swarm_gym.gradients.risk import tail_weights
from swarm_gym.ocp.planning.objective import Objective
from swarm_gym.sim.simulate import loss_of

EPISODES_AT_ONCE = 64  # Their trajectories must fit in memory.


class EpisodeTerms(NamedTuple):
    """The parts of the minimum principle for each of M episodes, without the effort."""

    losses: Array
    hamiltonians: Array  # (M, horizon)
    gradients: Array  # (M, horizon, K, 3): of the loss in the controls
    costates: Array  # (M, horizon, state size)


def episode_terms(batch: Batch, controls: Array) -> EpisodeTerms:
    """With the costates of the batch's simulator, be they exact or softened."""
    simulator = batch.simulator
    runs = batch.derivatives(controls, costates=True)
    survival = np.exp(-runs.hazard)[:, None, None]
    states = simulator.trajectory(batch.thetas, controls[None], batch.luck.copy())[:, :-1]
    rates = simulator.rates(
        states.reshape(-1, simulator.size).astype(np.float64),
        batch.thetas.repeat(len(controls), 0),
        np.tile(controls, (len(batch), 1, 1)),
    )
    costates = survival * runs.costates
    hamiltonians = (costates * rates.reshape(costates.shape)).sum(-1)
    gradients = survival[..., None] * runs.controls
    return EpisodeTerms(loss_of(runs.hazard), hamiltonians, gradients, costates)


class SmoothedHamiltonianRecord(TypedDict):
    """The fields of `SmoothedHamiltonian`, with lists for its arrays."""

    times: list[float]
    hamiltonian: list[float]
    low: list[float]
    high: list[float]
    episodes: int


@dataclass(frozen=True, eq=False)
class SmoothedHamiltonian:
    """H(t) from the softened costates, as a mean over fresh θ.

    It is how far J would rise for each unit of time that a control were held longer. It ranks no
    plans, and a flat one does not make a plan stationary.
    """

    times: Array
    """(horizon,): the start of each interval."""
    hamiltonian: Array
    """(horizon,): H at those times."""
    low: Array
    """The lower edge of its 95% band, which holds for each time alone."""
    high: Array
    """The upper edge."""
    episodes: int
    """How many episodes it is the mean of."""

    def summary(self) -> SmoothedHamiltonianRecord:
        """Put it in a form that JSON can hold.

        Returns:
            Its fields.
        """
        return {
            "times": self.times.tolist(),
            "hamiltonian": self.hamiltonian.tolist(),
            "low": self.low.tolist(),
            "high": self.high.tolist(),
            "episodes": self.episodes,
        }


def smoothed_hamiltonian(
    objective: Objective, controls: Array, episodes: int
) -> SmoothedHamiltonian:
    scenario = objective.scenario
    simulator = softened_simulator(scenario, scoring_precision(scenario), every_step=True)
    batch = fresh_batch(
        simulator, objective.belief, controls, episodes, generator(Stream.CHECK, 0, 4)
    )
    parts = [episode_terms(part, controls)[:2] for part in batch.parts(EPISODES_AT_ONCE)]
    losses, hamiltonians = map(np.concatenate, zip(*parts, strict=True))
    weights = tail_weights(losses, batch.weights, objective.share)
    terms = len(batch) * weights[:, None] * hamiltonians
    mean = terms.mean(0) + scenario.effort_of(controls[:, None])
    margin = margin_of_mean(terms)
    times = np.arange(scenario.horizon, dtype=float)
    return SmoothedHamiltonian(times, mean, mean - margin, mean + margin, len(batch))
