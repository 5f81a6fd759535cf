"""The Gymnasium environment."""

import os
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from swarm_gym._checks import Array, whole
from swarm_gym.envs.engagements import Engagements
from swarm_gym.envs.settings import RENDER_FPS, RENDER_MODES
from swarm_gym.envs.snapshot import Snapshot
from swarm_gym.envs.spec import Horizon, ScenarioSpec
from swarm_gym.scenario import Scenario, ScenarioLike


class SwarmDefenseEnv(gym.Env[Array, Array]):
    """K defenders protect a high-value unit (HVU) at the origin from N attackers with hidden θ.

    | part        | by default                                                                    |
    |-------------|-------------------------------------------------------------------------------|
    | action      | (3K,) in [-1, 1]: each defender's acceleration, held for one time unit        |
    | observation | attackers' positions (3N), velocities (3N) and survival (N); the same for the |
    |             | defenders; the HVU's survival; the time                                       |
    | reward      | the change in the HVU's survival, less any effort, so that the return is -J   |
    | start       | θ is drawn from the prior; `options={"theta": {...}}` pins some of it,        |
    |             | and the option "state" goes on from an earlier `env.unwrapped.state`          |
    | end         | `terminated` at the horizon                                                   |
    | info        | "hvu_survival"; "theta" at reset; "cost", J so far, if there is effort        |

    | keyword           | values                                                              |
    |-------------------|---------------------------------------------------------------------|
    | scenario          | a `Scenario`, an env id, the path of a TOML file, or a dict like it |
    | uncertain         | the names to draw; the others stay nominal                          |
    | observation       | "state", or "features"                                              |
    | action            | "acceleration", or "waypoint"                                       |
    | reward            | "survival", or "log_hazard"                                         |
    | precision         | "float64", or "float32"                                             |
    | info              | "nested", or "flat": all three keys always, and "theta" an array    |
    | max_episode_steps | None, or how many steps after a reset an episode is truncated       |
    | render_mode       | None, "rgb_array", or "human"                                       |
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": RENDER_FPS}  # noqa: RUF012
    _spec: ScenarioSpec | None = None

    def __init__(self, **keywords: Any) -> None:
        self._batch = Engagements(1, **keywords)
        self.observation_space = self._batch.observation_space
        self.action_space = self._batch.action_space
        self.render_mode = self._batch.settings.render_mode
        self._seeded, self._process = False, os.getpid()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._part_from_original()

    def _part_from_original(self) -> None:
        """A copy of an env that nobody seeded must not meet the same θ as the original."""
        self._process = os.getpid()
        if not (self._seeded or self._np_random_seed == -1):  # -1: `np_random` was assigned
            self._np_random = self._np_random_seed = None

    @property
    def scenario(self) -> Scenario:
        """The scenario from the next reset on. Assign any that has the same spaces."""
        return self._batch.next_scenario(0)

    @scenario.setter
    def scenario(self, scenario: ScenarioLike) -> None:
        self._batch.assign(scenario)
        self._spec = self._spec and self._spec.assigned([self.scenario])

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = None if spec is None else ScenarioSpec.of(spec, self.scenario)
        if self._spec and self._spec.max_episode_steps is None:
            self._spec.max_episode_steps = Horizon(self.scenario.horizon)

    @property
    def state(self) -> Snapshot:
        """A copy of the simulator's state, which `reset` takes as its option "state"."""
        return self._batch.state(0)

    @property
    def theta(self) -> dict[str, float]:
        """This episode's hidden parameters, in the order of the scenario's prior."""
        return self._batch.theta(0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        opening = self._batch.opening(0, options)
        if seed is not None:
            super().reset(seed=whole("seed", seed, 0))
            self._seeded = True
        elif self._process != os.getpid():  # a fork copies without `__setstate__`
            self._part_from_original()
        (info,) = self._batch.reset([0], [self.np_random], [opening])
        self._batch.show()
        return self._batch.observations()[0], info

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        return self._batch.step_alone(action)

    def render(self) -> Any:
        return self._batch.render()

    def close(self) -> None:
        self._batch.close()
