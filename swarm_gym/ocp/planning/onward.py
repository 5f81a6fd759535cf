"""The search from a state that has been seen, for defenders that solve as they play."""

from collections.abc import Iterable

import numpy as np

from swarm_gym._checks import Array
from swarm_gym.ocp.planning.importance import ImportanceSampler
from swarm_gym.ocp.planning.search import PathAdam, cost_slopes, search_simulator, tamed_gradients
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.weighted_twin import weighted_twin
from swarm_gym.sim.ensemble import loss_of

# What losing the whole team is charged, in J. A slope in survival understates a sudden loss.
TEAM_PRICE = 0.5
_STEPS_BETWEEN_DRAWS = 5
_LEAST_ODDS = 0.2  # bounds the weight of a defender that was lucky to survive
_LOST = 20.0  # a hazard past which nothing is left to save


def effort_weight(state: Array) -> float:
    """Only what is left of the HVU can still be saved, so effort weighs more as it falls."""
    return float(np.exp(min(state[-2], _LOST)))


class OnwardSearch:
    """Adam on the controls that remain, with fresh θ at every step.

    The `weighted` twin of a `sampled` scenario lets a damaged defender herd on, and a plan that
    trusts it fails when that defender is destroyed. So there, defenders are destroyed at random
    between stretches of the twin, and their damage has a price.
    """

    def __init__(self, scenario: Scenario, random: np.random.Generator) -> None:
        self._scenario, self._random = scenario, random
        self._simulator = search_simulator(weighted_twin(scenario))

    def descend(
        self,
        state: Array,
        controls: Array,
        batches: Iterable[tuple[Array, Array, float]],
        sampler: ImportanceSampler | None = None,
    ) -> Array:
        """Take a step for each batch: its θ, their weights and its length. `sampler` learns."""
        adam, price = PathAdam(controls), effort_weight(state) * self._scenario.effort
        for thetas, weights, rate in batches:
            states = np.tile(state.astype(self._simulator.precision), (len(thetas), 1))
            states[:, -2] = 0
            if self._scenario.coupling == "sampled":
                slopes = self._slopes_with_losses(states, thetas, adam.controls)
                gradient = np.tensordot(weights, slopes, 1) + price * adam.controls
            else:
                runs = self._simulator.differentiate(thetas, adam.controls[None], states)
                if sampler:
                    sampler.observe(loss_of(runs.hazard))
                spent = price / 2 * np.square(adam.controls).sum()
                slopes = cost_slopes(runs, adam.controls, price)
                gradient = tamed_gradients(runs.hazard, spent, slopes, weights).sum(0)
            adam.step(gradient, rate)
        return adam.controls

    def _slopes_with_losses(self, states: Array, thetas: Array, controls: Array) -> Array:
        """Each episode's slope in the controls, with outliers shortened."""
        simulator, tape = self._simulator, []
        survival = simulator.view(states).defender_survival
        for first in range(0, len(controls), _STEPS_BETWEEN_DRAWS):
            stretch, before = controls[None, first : first + _STEPS_BETWEEN_DRAWS], states.copy()
            simulator.advance(states, thetas, stretch)
            spared = self._random.random(survival.shape) < survival
            # A survivor's slope stands for the draws in which it was lost too.
            tape.append((before, stretch, spared / np.maximum(survival, _LEAST_ODDS)))
            survival[:] = spared
        costates, parts = np.zeros(states.shape), []
        costates[:, -2] = 1 / (1 + states[:, -2])  # as in `cost_slopes`
        simulator.view(costates).defender_survival[:] = -TEAM_PRICE / self._scenario.defenders
        with np.errstate(invalid="ignore", over="ignore"):
            for before, stretch, odds in reversed(tape):
                simulator.view(costates).defender_survival[:] *= odds
                costates, by_control, _ = simulator.pull_back(
                    before, thetas, stretch, costates, False
                )
                parts.append(by_control)
        slopes = np.concatenate(parts[::-1], 1)
        slopes[~np.isfinite(slopes).all((1, 2, 3))] = 0  # a chaotic episode can be spared
        norms = np.linalg.norm(slopes.reshape(len(slopes), -1), axis=1)
        cap = 2 * np.median(norms)
        return slopes * np.minimum(1, cap / np.maximum(norms, 1e-30))[:, None, None, None]
