"""Estimates θ from the observations so far."""

from typing import Any

import numpy as np

from swarm_gym.common.checks import Array, finite_array, whole
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.scenario.models import parameters_of
from swarm_gym.scenario.scenario import weighted_twin
from swarm_gym.scenario.starts import hidden_parameters
from swarm_gym.sim.hits import Hits
from swarm_gym.sim.simulator import simulator_for
from swarm_gym.sim.state import Observation, state_behind, state_size

_ITERATIONS = 4
_PROBE = 0.01  # This is wide enough for differences to feel the jumps at range cut-offs.
_NOISE_FLOOR = 1e-3
# Errors in the entries of one prediction are far from independent.
_INDEPENDENT_ERRORS = 10
# A squared error is a surprise above this share of what the belief allows for.
_SURPRISE = 0.25
_UNIFORM_INFORMATION = 12
# A deviation allows for any θ whose prediction is off by up to this many times the error.
_ERROR_MARGIN = 3
# A step that leaves a wider deviation than this has told next to nothing of that parameter.
_INFORMED = 0.2


class ThetaFilter:
    """An iterated extended Kalman filter on one-step predictions, in the prior's unit cube.

    One that `forgets` widens its belief after a surprise, and so recovers from a wrong guess.
    """

    def __init__(self, scenario: Scenario, forgets: bool = False) -> None:
        self._forgets = forgets
        # The start is seen, and does not affect how a state moves on.
        self._priors = scenario.priors.only(hidden_parameters(scenario.priors))
        self._simulator = simulator_for(weighted_twin(scenario))
        # A defender that is either whole or gone says next to nothing of the rate of damage.
        self._sees_damage = scenario.coupling != "sampled"
        axes = len(self._priors.uncertain)
        self.mean = np.full(axes, 0.5)
        self._information = _UNIFORM_INFORMATION * np.eye(axes)

    def thetas(self, points: Array) -> Array:
        return self._priors.quantiles(points.clip(0, 1))

    @property
    def covariance(self) -> Array:
        return np.linalg.inv(self._information)

    def sample(self, pairs: int, random: np.random.Generator) -> Array:
        """Rows of θ from the present belief, in opposite pairs."""
        root = np.linalg.cholesky(self.covariance)
        spread = random.standard_normal((pairs, len(self.mean))) @ root.T
        return self.thetas(self.mean + np.concatenate([spread, -spread]))

    def _measured(self, states: Array, before: Array) -> Array:
        """Positions, and the defenders' losses on a log scale, where small ones show."""
        now, then = self._simulator.view(states), self._simulator.view(before)
        losses = (then.defender_survival - now.defender_survival).clip(0)
        positions = now.attacker_position.reshape(len(states), -1)
        return np.hstack([positions, np.log(losses + 1e-4)]) if self._sees_damage else positions

    def _forget(self, jacobian: Array, error: Array) -> None:
        expected = np.trace(jacobian.T @ self.covariance @ jacobian)
        allowed = _SURPRISE * (expected + _INDEPENDENT_ERRORS * _NOISE_FLOOR**2)
        if error @ error > allowed:
            prior = _UNIFORM_INFORMATION * np.eye(len(self.mean))
            self._information = prior + (self._information - prior) * allowed / (error @ error)

    def linearised(
        self, before: Array, control: Array, after: Array, guess: Array
    ) -> tuple[Array, Array]:
        """The Jacobian of one step's prediction at `guess`, and that prediction's error."""
        probes = np.where(guess > 0.5, -_PROBE, _PROBE)
        states = np.tile(before, (len(guess) + 1, 1))
        points = np.vstack([guess, guess + np.diag(probes)])
        self._simulator.advance(states, self.thetas(points), control[None, None])
        predicted = self._measured(states, before)
        error = self._measured(after[None], before)[0] - predicted[0]
        return (predicted[1:] - predicted[0]) / probes[:, None], error

    def update(self, before: Array, control: Array, after: Array) -> None:
        """Learn from one step between two states."""
        guess = self.mean
        for iteration in range(_ITERATIONS):
            jacobian, error = self.linearised(before, control, after, guess)
            if self._forgets and iteration == 0:
                self._forget(jacobian, error)
            variance = error @ error / _INDEPENDENT_ERRORS + _NOISE_FLOOR**2
            information = self._information + jacobian @ jacobian.T / variance
            pull = jacobian @ error / variance + self._information @ (self.mean - guess)
            guess = (guess + np.linalg.solve(information, pull)).clip(0, 1)
        self.mean = guess
        self._information = information


class ThetaEstimator:
    """Infers the hidden θ of one episode from what a controller sees.

    The ranges and the herding are the last to settle.

    Args:
        scenario: An environment id, a TOML file or a `Scenario`, with no sensor.
    """

    def __init__(self, scenario: ScenarioLike = FLAGSHIP) -> None:
        self._scenario = load_scenario(scenario)
        if self._scenario.sensor:
            raise ValueError("ThetaEstimator needs the exact state, which this sensor hides.")
        self._hidden = hidden_parameters(self._scenario.priors)
        known = parameters_of(self._scenario.model)
        self._is_cutoff = [name in known and known[name].is_cutoff for name in self._hidden]
        self.reset()

    def reset(self) -> None:
        """Go back to the prior. An observation at time 0 does the same."""
        self._filter = ThetaFilter(self._scenario, forgets=True)
        self._spread = np.sqrt(np.diag(self._filter.covariance))

    def update(self, observation: Any, action: Any, next_observation: Any) -> None:
        """Learn from one step of the env.

        Args:
            observation: The default observation before the step.
            action: The default action, which is the defenders' accelerations.
            next_observation: The default observation after it.
        """
        scenario = self._scenario
        counts = scenario.attackers, scenario.defenders
        before, after = (
            Observation(finite_array(what, given, (state_size(*counts),)), *counts)
            for what, given in (
                ("observation", observation),
                ("next_observation", next_observation),
            )
        )
        time = whole("The observation's time", float(before.time), 0, scenario.horizon - 1)
        if after.time != time + 1:
            raise ValueError(f"next_observation must be at time {time + 1}, not {after.time:g}.")
        each = scenario.defenders, 3
        control = finite_array("action", action, each, (3 * each[0],)).reshape(each).clip(-1, 1)
        if time == 0:
            self.reset()
        states = [state_behind(seen, Hits.of(scenario)).vector for seen in (before, after)]
        earlier = self._filter.mean
        self._filter.update(states[0], control, states[1])
        self._narrow(earlier, states[0], control, states[1])

    def _narrow(self, earlier: Array, *step: Array) -> None:
        """The filter's own covariance is too sure, since the errors of all steps share a cause.

        So a deviation is the least that any one step has shown, plus how far the mean has moved.
        """
        mean = self._filter.mean
        jacobian, error = self._filter.linearised(step[0], step[1], step[2], mean)
        variance = _ERROR_MARGIN**2 * error @ error + _INDEPENDENT_ERRORS * _NOISE_FLOOR**2
        information = _UNIFORM_INFORMATION * np.eye(len(mean)) + jacobian @ jacobian.T / variance
        shown = np.sqrt(np.diag(np.linalg.inv(information)))
        # Through a jump, an error grows only as the root of the distance from the true range.
        shown = np.where(self._is_cutoff, np.maximum(shown, shown**2 / _PROBE), shown)
        carried = self._spread + abs(mean - earlier) / 2
        of_the_prior = np.hypot(_UNIFORM_INFORMATION**-0.5, mean - 0.5)
        self._spread = np.min(
            [np.where(shown < _INFORMED, shown, np.inf), carried, of_the_prior], 0
        )

    @property
    def mean(self) -> dict[str, float]:
        """The estimate of each hidden parameter. Those of the start are seen, and are left out."""
        return self._at(self._filter.mean)

    @property
    def deviation(self) -> dict[str, float]:
        """How far each estimate may be off: the true value is usually within two of these."""
        spread = self._spread
        low, high = ((self._filter.mean + sign * spread).clip(0, 1) for sign in (-1, 1))
        below, above = self._at(low), self._at(high)
        shares = dict(zip(self._hidden, (spread / (high - low)).tolist(), strict=True))
        return {name: (above[name] - below[name]) * share for name, share in shares.items()}

    def _at(self, point: Array) -> dict[str, float]:
        (theta,) = self._scenario.priors.as_dicts(self._filter.thetas(point[None]))
        return {name: theta[name] for name in self._hidden}
