"""The Gymnasium environment."""

import os
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from swarm_gym.common.checks import Array, whole
from swarm_gym.envs.engagements import Engagements, Shell
from swarm_gym.envs.settings import RENDER_FPS, RENDER_MODES
from swarm_gym.envs.snapshot import Snapshot
from swarm_gym.envs.spec import Horizon, ScenarioSpec
from swarm_gym.scenario import Scenario, ScenarioLike
from swarm_gym.scenario.catalog import FLAGSHIP


class GymnasiumShell(Shell):
    """Its spec follows the scenarios that are assigned."""

    _spec: ScenarioSpec | None = None
    _made_with: Scenario

    @property
    def spec(self) -> EnvSpec | None:
        """Gymnasium's record of how it was made. Its `to_json()` holds the whole scenario."""
        if self._spec:
            scenarios = list(map(self._batch.next_scenario, range(self._batch.count)))
            if any(scenario is not self._made_with for scenario in scenarios):
                return self._spec.assigned(scenarios, self._batch.told)
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._made_with = scenario = self._batch.next_scenario(0)
        self._spec = ScenarioSpec.of(spec, scenario) if spec else None
        if self._spec and self._spec.max_episode_steps is None and isinstance(self, gym.Env):
            self._spec.max_episode_steps = Horizon(scenario.horizon)


class SwarmDefenseEnv(GymnasiumShell, gym.Env[Array, Array]):
    """K defenders protect a high-value unit (HVU) at the origin from N attackers with hidden θ.

    This is what `gym.make` gives, as its `unwrapped`. An episode is `terminated` at the horizon. By
    default an action is each defender's acceleration, (3K,) in [-1, 1], and the reward is the
    change in the HVU's survival less any effort, so that the return is -J. `swarm_gym.view` names
    the parts of the default observation.

    `scenario` is whatever `load_scenario` takes. The other keywords are `uncertain`, the names of
    the parameters to draw, and the fields of `Settings`.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": RENDER_FPS}  # noqa: RUF012

    def __init__(self, *, scenario: ScenarioLike = FLAGSHIP, **keywords: Any) -> None:
        self._batch = Engagements(1, scenario, **keywords)
        self.observation_space = self._batch.observation_space
        self.action_space = self._batch.action_space
        self.render_mode = self._batch.settings.render_mode
        self._seeded = False
        self._process = os.getpid()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._part_from_original()

    def _part_from_original(self) -> None:
        """A copy of an env that nobody seeded must not meet the same θ as the original."""
        self._process = os.getpid()
        if not (self._seeded or self._np_random_seed == -1):  # -1: `np_random` was assigned
            self._np_random = self._np_random_seed = None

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
        """Begin an episode, with θ drawn from the prior. The info holds it as "theta".

        The option "theta" is a dict of parameters to pin, and "state" an earlier `state`.
        """
        opening = self._batch.opening(0, options)
        if seed is not None:
            super().reset(seed=whole("seed", seed, 0))
            self._seeded = True
        elif self._process != os.getpid():  # A fork copies without `__setstate__`.
            self._part_from_original()
        (info,) = self._batch.reset([0], [self.np_random], [opening])
        self._batch.show()
        return self._batch.observations()[0], info

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Advance by one time unit. The action, (3K,) or (K, 3), is clipped to [-1, 1].

        The info holds "hvu_survival", and if the scenario has effort, "cost", which is J so far.
        """
        reward, terminated, truncated, info = self._batch.step_alone(action)
        return self._batch.observations()[0], reward, terminated, truncated, info

    def render(self) -> Any:
        """Draw the present state, as an RGB array under `render_mode="rgb_array"`."""
        return self._batch.render()
