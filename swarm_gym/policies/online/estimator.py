"""Estimates θ from the observations so far."""

import numpy as np

from swarm_gym._checks import Array
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.start_parameters import hidden_parameters
from swarm_gym.scenario.weighted_twin import weighted_twin
from swarm_gym.sim.simulator import simulator_for

_ITERATIONS = 4
_PROBE = 0.01  # This is wide enough for differences to feel the jumps at range cut-offs.
_NOISE_FLOOR = 1e-3
# Errors in the entries of one prediction are far from independent.
_INDEPENDENT_ERRORS = 10


class ThetaEstimator:
    """An iterated extended Kalman filter on one-step predictions, in the prior's unit cube."""

    def __init__(self, scenario: Scenario) -> None:
        # The start is seen, and does not affect how a state moves on.
        self._priors = scenario.priors.only(hidden_parameters(scenario.priors))
        self._simulator = simulator_for(weighted_twin(scenario))
        # A defender that is either whole or gone says next to nothing of the rate of damage.
        self._sees_damage = scenario.coupling != "sampled"
        axes = len(self._priors.uncertain)
        self.mean = np.full(axes, 0.5)
        self._information = 12 * np.eye(axes)

    def thetas(self, points: Array) -> Array:
        return self._priors.quantiles(points.clip(0, 1))

    def sample(self, pairs: int, random: np.random.Generator) -> Array:
        """Rows of θ from the present belief, in opposite pairs."""
        root = np.linalg.cholesky(np.linalg.inv(self._information))
        spread = random.standard_normal((pairs, len(self.mean))) @ root.T
        return self.thetas(self.mean + np.concatenate([spread, -spread]))

    def _measured(self, states: Array, before: Array) -> Array:
        """Positions, and the defenders' losses on a log scale, where small ones show."""
        now, then = self._simulator.view(states), self._simulator.view(before)
        losses = (then.defender_survival - now.defender_survival).clip(0)
        positions = now.attacker_position.reshape(len(states), -1)
        return np.hstack([positions, np.log(losses + 1e-4)]) if self._sees_damage else positions

    def update(self, before: Array, control: Array, after: Array) -> None:
        """Learn from one step between two states."""
        measured = self._measured(after[None], before)[0]
        guess = self.mean
        for _ in range(_ITERATIONS):
            probes = np.where(guess > 0.5, -_PROBE, _PROBE)
            states = np.tile(before, (len(guess) + 1, 1))
            points = np.vstack([guess, guess + np.diag(probes)])
            self._simulator.advance(states, self.thetas(points), control[None, None])
            predicted = self._measured(states, before)
            jacobian = (predicted[1:] - predicted[0]) / probes[:, None]
            error = measured - predicted[0]
            variance = error @ error / _INDEPENDENT_ERRORS + _NOISE_FLOOR**2
            information = self._information + jacobian @ jacobian.T / variance
            pull = jacobian @ error / variance + self._information @ (self.mean - guess)
            guess = (guess + np.linalg.solve(information, pull)).clip(0, 1)
        self.mean = guess
        self._information = information
