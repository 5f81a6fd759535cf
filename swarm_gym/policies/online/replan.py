"""The paper's method, given the start: solve once for the hidden parameters, then play blind."""

from dataclasses import replace
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.common.randomness import Stream, generator
from swarm_gym.envs.observations import view
from swarm_gym.gradients.descent import falling_rate
from swarm_gym.gradients.paths import PathAdam
from swarm_gym.gradients.sampler import ImportanceSampler
from swarm_gym.policies.online.policy import OnlinePolicy, Planner
from swarm_gym.policies.policy import Policy
from swarm_gym.policies.scripted import Interceptor
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.scenario import weighted_twin
from swarm_gym.scenario.starts import hidden_parameters
from swarm_gym.sim.simulate import Runs, simulate
from swarm_gym.sim.softening import FINAL_SOFTENING, falling_softening

GRADIENTS = 1200
"""The budget of one solve. Each is one θ, simulated to the end and back."""
_BATCH = 4
_BOLDNESS = 2.0
_LOST = 1e-9  # With less survival than this, nothing is left to save.


class Improver:
    """Adam on the controls that remain from `start`, which is an observation, or None at time 0."""

    def __init__(
        self,
        scenario: Scenario,
        controls: Array,
        start: Array | None,
        random: np.random.Generator,
        precision: str = "float32",
    ) -> None:
        self._scenario = scenario
        self._adam = PathAdam(controls, scenario.constants)
        self._keywords: dict[str, Any] = {"start": start, "seed": random, "precision": precision}
        # Only what is left of the HVU can still be saved, so effort weighs more as it falls.
        survival = 1 if start is None else float(view(start, scenario).hvu_survival)
        self._surcharge = scenario.effort * (1 / max(survival, _LOST) - 1)

    @property
    def controls(self) -> Array:
        return self._adam.controls

    def step(
        self, thetas: Array, rate: float, softening: float = FINAL_SOFTENING, weights: Any = None
    ) -> Runs:
        """Return the runs of the controls before the step."""
        controls = self.controls
        runs = simulate(
            self._scenario, controls, thetas, True, backward_softening=softening, **self._keywords
        )
        gradient = np.average(runs.gradient, 0, weights)  # type: ignore[arg-type]
        self._adam.step(gradient + self._surcharge * controls, rate)
        return runs


def plan_from(scenario: Scenario, observation: Array, gradients: int) -> Array:
    """The controls for the steps that remain. The same observation always gets the same plan."""
    random = generator(Stream.SEARCH, 0)
    sampler = ImportanceSampler(scenario.priors.only(hidden_parameters(scenario.priors)), random)
    guess = imagined(Interceptor(scenario), observation, {})
    improver = Improver(scenario, guess, observation, random)
    for progress in np.linspace(0, 1, gradients // _BATCH, endpoint=False):
        thetas, weights = sampler.draw(_BATCH)
        rate, softening = _BOLDNESS * falling_rate(progress), falling_softening(progress)
        sampler.observe(1 - improver.step(thetas, rate, softening, weights).survival)
    return improver.controls


def imagined(policy: Policy, observation: Array, theta: dict[str, float]) -> Array:
    """What a policy with no memory would do from here, at this θ and with average luck."""
    model = weighted_twin(policy.scenario)
    seen: Any = view(observation, model)
    controls = []
    for _ in range(int(seen.time), model.horizon):
        controls.append(policy.act(replace(seen, vector=seen.vector[None])))
        states: Any = simulate(model, controls[-1], theta, start=seen, trajectories=True).states
        seen = replace(states, vector=states.vector[0, -1])
    return np.concatenate(controls, dtype=float)


class _Blind:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._controls: list[Array] = []

    def act(self, observation: Array) -> Array:
        self._controls = self._controls or [*plan_from(self._scenario, observation, GRADIENTS)]
        return self._controls.pop(0)


class Replan(OnlinePolicy):
    """After its first observation it reads only the time."""

    reads_destroyed = False

    def planner(self, theta: Any) -> Planner:
        return _Blind(self.model)
