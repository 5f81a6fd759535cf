"""Estimates θ from the observations so far."""

from typing import Any

import numpy as np

from swarm_gym.common.checks import Array, finite_array, whole
from swarm_gym.policies.online.filters import KalmanFilter, ParticleFilter
from swarm_gym.scenario import ScenarioLike, load_scenario
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.scenario.theta_sets import MAX_EPISODES
from swarm_gym.sim.state import Observation, state_size


class ThetaEstimator:
    """Infers the hidden θ of one episode from what a controller sees.

    With no sensor the start is seen, so its parameters are not estimated, and keep their prior.

    Args:
        scenario: An environment id, a TOML file or a `Scenario`.
    """

    def __init__(self, scenario: ScenarioLike = FLAGSHIP) -> None:
        self._scenario = load_scenario(scenario)
        self.reset()

    def reset(self) -> None:
        """Go back to the prior. An observation at time 0 does the same."""
        kind = ParticleFilter if self._scenario.hides_state else KalmanFilter
        self._filter = kind(self._scenario)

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
        self._filter.update(before, control, after)

    @property
    def mean(self) -> dict[str, float]:
        """The estimate of each hidden parameter."""
        return self._of_hidden(self._filter.moments()[0])

    @property
    def deviation(self) -> dict[str, float]:
        """How far each estimate may be off: the true value is usually within two of these."""
        return self._of_hidden(np.sqrt(np.diag(self.covariance)))

    @property
    def covariance(self) -> Array:
        """(parameters, parameters), in the order of the prior and in their own units."""
        return self._filter.moments()[1]

    def sample(self, count: int, seed: int | np.random.Generator | None = None) -> Array:
        """(count, parameters): plausible θ inside the prior, as `simulate` takes them."""
        is_number = not isinstance(seed, np.random.Generator | None)
        random = np.random.default_rng(whole("seed", seed, 0) if is_number else seed)
        return self._filter.sample(whole("count", count, 1, MAX_EPISODES), random)

    def _of_hidden(self, row: Array) -> dict[str, float]:
        (values,) = self._scenario.priors.as_dicts(row[None])
        return {name: values[name] for name in self._filter.hidden}
