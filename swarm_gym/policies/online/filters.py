"""The two filters behind `ThetaEstimator`: for the exact state, and for what a sensor shows."""

from collections import deque

import numpy as np
from scipy.special import betaincinv, ndtr, softmax

from swarm_gym.common.checks import Array
from swarm_gym.common.randomness import Stream, generator, sobol
from swarm_gym.scenario import Scenario, Sensor
from swarm_gym.scenario.models import parameters_of
from swarm_gym.scenario.scenario import weighted_twin
from swarm_gym.scenario.starts import hidden_parameters
from swarm_gym.sim.hits import Hits
from swarm_gym.sim.sensing import is_sensed
from swarm_gym.sim.simulator import simulator_for
from swarm_gym.sim.state import Observation, state_behind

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
# The filter's correlations are too sure as well, so they count for this share.
_TRUSTED_CORRELATION = 0.5
_WIDEST = 0.45  # No law on [0, 1] has a deviation above a half.

_PARTICLES = 512
_LEAST_PARTICLES = 24  # The evidence is tempered until this many still count.
_POSITION_ERROR = 2.0  # A particle that is right may still misplace an attacker by this much.


class KalmanFilter:
    """An iterated extended Kalman filter on one-step predictions, in the prior's unit cube.

    It widens its belief after a surprise, and so recovers from a wrong guess.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._priors = priors = scenario.priors
        # The start is seen, and does not affect how a state moves on.
        self.hidden = hidden_parameters(priors)
        self._axes = [priors.uncertain.index(name) for name in self.hidden]
        known = parameters_of(scenario.model)
        self._is_cutoff = [name in known and known[name].is_cutoff for name in self.hidden]
        self._moving = priors.only(self.hidden)
        self._simulator = simulator_for(weighted_twin(scenario))
        # A defender that is either whole or gone says next to nothing of the rate of damage.
        self._sees_damage = scenario.coupling != "sampled"
        self._hits = Hits.of(scenario)
        self._mean = np.full(len(self.hidden), 0.5)
        self._spread = np.full(len(self.hidden), _UNIFORM_INFORMATION**-0.5)
        self._information = self._uninformed = _UNIFORM_INFORMATION * np.eye(len(self.hidden))

    def _belief(self) -> tuple[Array, Array, Array]:
        """The mean, deviations and correlations of all uncertain parameters, in the unit cube."""
        count = len(self._priors.uncertain)
        mean, spread = np.full(count, 0.5), np.full(count, _UNIFORM_INFORMATION**-0.5)
        mean[self._axes], spread[self._axes] = self._mean, self._spread
        covariance = np.linalg.inv(self._information)
        scale = np.sqrt(np.diag(covariance))
        correlation = np.zeros((count, count))
        correlation[np.ix_(self._axes, self._axes)] = covariance / np.outer(scale, scale)
        correlation *= _TRUSTED_CORRELATION
        np.fill_diagonal(correlation, 1)
        return mean, spread, correlation

    def moments(self) -> tuple[Array, Array]:
        """The mean and the covariance of a row of θ."""
        mean, spread, correlation = self._belief()
        low, high = (mean - spread).clip(0, 1), (mean + spread).clip(0, 1)
        below, centre, above = self._priors.quantiles(np.stack([low, mean, high]))
        varies = np.array([not prior.is_fixed for prior in self._priors.values()])
        deviation = (above - below)[varies] * spread / (high - low)
        covariance = np.zeros((len(centre), len(centre)))
        covariance[np.ix_(varies, varies)] = correlation * np.outer(deviation, deviation)
        return centre, covariance

    def sample(self, count: int, random: np.random.Generator) -> Array:
        """In opposite pairs. Each axis has a beta law, which at first is the uniform one."""
        mean, spread, correlation = self._belief()
        spread = spread.clip(max=_WIDEST)
        mean = mean.clip(spread, 1 - spread)
        sureness = mean * (1 - mean) / spread**2 - 1
        half = random.standard_normal((-(-count // 2), len(mean)))
        normal = np.concatenate([half, -half])[:count] @ np.linalg.cholesky(correlation).T
        points = betaincinv(mean * sureness, (1 - mean) * sureness, ndtr(normal))
        return self._priors.quantiles(points)

    def _measured(self, states: Array, before: Array) -> Array:
        """Positions, and the defenders' losses on a log scale, where small ones show."""
        now, then = self._simulator.view(states), self._simulator.view(before)
        losses = (then.defender_survival - now.defender_survival).clip(0)
        positions = now.attacker_position.reshape(len(states), -1)
        return np.hstack([positions, np.log(losses + 1e-4)]) if self._sees_damage else positions

    def _forget(self, jacobian: Array, error: Array) -> None:
        expected = np.trace(jacobian.T @ np.linalg.solve(self._information, jacobian))
        allowed = _SURPRISE * (expected + _INDEPENDENT_ERRORS * _NOISE_FLOOR**2)
        if error @ error > allowed:
            learned = self._information - self._uninformed
            self._information = self._uninformed + learned * allowed / (error @ error)

    def _linearised(
        self, before: Array, control: Array, after: Array, guess: Array
    ) -> tuple[Array, Array]:
        """The Jacobian of one step's prediction at `guess`, and that prediction's error."""
        probes = np.where(guess > 0.5, -_PROBE, _PROBE)
        states = np.tile(before, (len(guess) + 1, 1))
        points = np.vstack([guess, guess + np.diag(probes)])
        thetas = self._moving.quantiles(points.clip(0, 1))
        self._simulator.advance(states, thetas, control[None, None])
        predicted = self._measured(states, before)
        error = self._measured(after[None], before)[0] - predicted[0]
        return (predicted[1:] - predicted[0]) / probes[:, None], error

    def update(self, seen: Observation, control: Array, seen_next: Observation) -> None:
        before, after = (state_behind(each, self._hits).vector for each in (seen, seen_next))
        guess = self._mean
        for iteration in range(_ITERATIONS):
            jacobian, error = self._linearised(before, control, after, guess)
            if iteration == 0:
                self._forget(jacobian, error)
            variance = error @ error / _INDEPENDENT_ERRORS + _NOISE_FLOOR**2
            information = self._information + jacobian @ jacobian.T / variance
            pull = jacobian @ error / variance + self._information @ (self._mean - guess)
            guess = (guess + np.linalg.solve(information, pull)).clip(0, 1)
        self._narrow(guess, *self._linearised(before, control, after, guess))
        self._mean, self._information = guess, information

    def _narrow(self, mean: Array, jacobian: Array, error: Array) -> None:
        """The filter's own covariance is too sure, since the errors of all steps share a cause.

        So a deviation is the least that any one step has shown, plus how far the mean has moved.
        """
        variance = _ERROR_MARGIN**2 * error @ error + _INDEPENDENT_ERRORS * _NOISE_FLOOR**2
        shown = np.sqrt(np.diag(np.linalg.inv(self._uninformed + jacobian @ jacobian.T / variance)))
        # Through a jump, an error grows only as the root of the distance from the true range.
        shown = np.where(self._is_cutoff, np.maximum(shown, shown**2 / _PROBE), shown)
        carried = self._spread + abs(mean - self._mean) / 2
        of_the_prior = np.hypot(_UNIFORM_INFORMATION**-0.5, mean - 0.5)
        self._spread = np.min(
            [np.where(shown < _INFORMED, shown, np.inf), carried, of_the_prior], 0
        )


class ParticleFilter:
    """Plays the episode along for many θ, and weighs each by how near its attackers were seen."""

    def __init__(self, scenario: Scenario) -> None:
        self.hidden = scenario.priors.uncertain
        self._sensor = scenario.sensor or Sensor()
        self._simulator = simulator_for(weighted_twin(scenario), "float32")
        points = sobol(len(self.hidden), _PARTICLES, generator(Stream.SEARCH, 0))
        self._thetas = scenario.priors.quantiles(points)
        self._states = self._simulator.start(self._thetas)
        self._positions: deque[Array] = deque(maxlen=self._sensor.delay + 1)
        self._misfit = np.zeros(_PARTICLES)

    def update(self, seen: Observation, control: Array, seen_next: Observation) -> None:
        if seen.time != (time := self._simulator.view(self._states[0]).time):
            raise ValueError(f"Under a sensor every step counts, and that of time {time:g} is due.")
        if time == 0:
            self._weigh(seen)
        self._simulator.advance(self._states, self._thetas, control[None, None])
        self._weigh(seen_next)

    def _weigh(self, seen: Observation) -> None:
        self._positions.append(self._simulator.view(self._states).attacker_position.copy())
        sensed = is_sensed(seen)
        errors = self._positions[0][:, sensed] - seen.attacker_position[sensed]
        # Attackers that are seen together share a particle's error.
        variance = self._sensor.noise**2 + sensed.sum() * _POSITION_ERROR**2
        self._misfit += np.square(errors).sum((1, 2)) / (2 * variance or 1)

    def _weights(self) -> Array:
        temper = 1.0
        while np.square(weights := softmax(-temper * self._misfit)).sum() > 1 / _LEAST_PARTICLES:
            temper *= 0.8
        return weights

    def moments(self) -> tuple[Array, Array]:
        weights = self._weights()
        departures = self._thetas - self._thetas[0]  # These are 0 for a fixed parameter.
        return self._thetas[0] + weights @ departures, np.cov(departures.T, aweights=weights)

    def sample(self, count: int, random: np.random.Generator) -> Array:
        return random.choice(self._thetas, count, p=self._weights())
