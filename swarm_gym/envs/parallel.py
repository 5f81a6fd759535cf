"""The PettingZoo environment: one agent for each defender, and one reward for the team."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded

from swarm_gym._checks import Array, finite_array, one_of, require_extra, table
from swarm_gym.envs.actions import action_space
from swarm_gym.envs.engagements import Engagements
from swarm_gym.envs.generators import Generators
from swarm_gym.envs.observations import check_same_space, observation_space, own_frames
from swarm_gym.envs.single import SwarmDefenseEnv
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario
from swarm_gym.scenario.catalog import FLAGSHIP

require_extra("pettingzoo", "multiagent")
from pettingzoo import ParallelEnv  # noqa: E402


class SwarmDefenseParallelEnv(ParallelEnv):
    """Each agent sees the default observation with itself first, and others relative to itself."""

    metadata = {**SwarmDefenseEnv.metadata, "name": "swarm_defense_v0"}  # noqa: RUF012

    def __init__(self, **keywords: Any) -> None:
        self._batch = batch = Engagements(1, **keywords)
        self._generators = Generators(1)
        self.render_mode = batch.settings.render_mode
        self.possible_agents = [f"defender_{k}" for k in range(self.scenario.defenders)]
        self.agents: list[str] = []
        self.state_space = observation_space("state", self.scenario)
        team = batch.observation_space
        if batch.settings.observation == "features":
            low, high = (own_frames("features", b, self.scenario)[0] for b in (team.low, team.high))
        else:  # a difference of two positions spans twice their range
            low, high = 2 * team.low, np.where(team.low < 0, 2 * team.high, team.high)
        self.observation_spaces = {name: spaces.Box(low, high) for name in self.possible_agents}
        kind = batch.settings.action
        self.action_spaces = {name: action_space(kind, 3) for name in self.possible_agents}

    @property
    def scenario(self) -> Scenario:
        """The scenario from the next reset on. Assign any that has the same spaces."""
        return self._batch.next_scenario(0)

    @scenario.setter
    def scenario(self, source: ScenarioLike) -> None:
        scenario = load_scenario(source)
        check_same_space("state", self.scenario, scenario, "state")
        self._batch.assign(scenario)

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[one_of("agent", agent, self.observation_spaces)]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[one_of("agent", agent, self.action_spaces)]

    def _observations(self, team: Array) -> dict[str, Array]:
        frames = own_frames(self._batch.settings.observation, team, self._batch.scenario)
        return dict(zip(self.possible_agents, frames, strict=True))

    def _infos(self, info: dict[str, Any]) -> dict[str, dict[str, Any]]:
        if "theta" in info:
            return {name: info | {"theta": info["theta"].copy()} for name in self.possible_agents}
        return {name: info.copy() for name in self.possible_agents}

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], dict[str, dict[str, Any]]]:
        # PettingZoo's API requires that unknown options be ignored.
        pins = self._batch.pins(0, {"theta": (options or {}).get("theta")})
        self._generators.seed(0, seed)
        (info,) = self._batch.reset([0], self._generators.of([0]), [pins])
        self._batch.show()
        self.agents = list(self.possible_agents)
        return self._observations(self._batch.observations()[0]), self._infos(info)

    def step(self, actions: Mapping[str, Any]) -> Any:
        if not self.agents:
            raise ResetNeeded("No episode is running: call reset() before step().")
        given, agents = table("actions", actions, self.agents), self.agents
        if missing := [name for name in agents if name not in given]:
            raise ValueError(f"No action for {', '.join(missing)}.")
        joint = [finite_array(f"The action of {name}", given[name], (3,)) for name in agents]
        team, reward, terminated, truncated, info = self._batch.step_alone(joint)
        self.agents = [] if terminated or truncated else agents
        outcomes = (dict.fromkeys(agents, value) for value in (reward, terminated, truncated))
        return self._observations(team), *outcomes, self._infos(info)

    def state(self) -> Array:
        """The single-agent env's default observation."""
        self._batch.state(0)
        return self._batch.observations("state")[0]

    def render(self) -> Array | None:
        return self._batch.render()

    def close(self) -> None:
        self._batch.close()


def parallel_env(scenario: ScenarioLike = FLAGSHIP, **keywords: Any) -> SwarmDefenseParallelEnv:
    """The PettingZoo form of an environment. It takes the keywords of `gym.make`."""
    return SwarmDefenseParallelEnv(scenario=scenario, **keywords)
