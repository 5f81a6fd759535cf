"""The PettingZoo environment: one agent for each defender, and one reward for the team."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded

from swarm_gym._checks import Array, finite_array, one_of, require_extra, table, whole
from swarm_gym.envs.actions import action_space
from swarm_gym.envs.engagements import Engagements
from swarm_gym.envs.observations import observation_space, own_frames
from swarm_gym.envs.single import SwarmDefenseEnv
from swarm_gym.scenario import ScenarioLike
from swarm_gym.scenario.catalog import FLAGSHIP

require_extra("pettingzoo", "multiagent")
from pettingzoo import ParallelEnv  # noqa: E402


class SwarmDefenseParallelEnv(ParallelEnv):
    """Each agent sees the default observation with itself first, and others relative to itself."""

    metadata = {**SwarmDefenseEnv.metadata, "name": "swarm_defense_v0"}  # noqa: RUF012

    def __init__(self, **keywords: Any) -> None:
        self._batch = batch = Engagements(1, **keywords)
        self._generator = np.random.default_rng()
        self.scenario, self.render_mode = batch.scenario, batch.render_mode
        self.possible_agents = [f"defender_{k}" for k in range(self.scenario.defenders)]
        self.agents: list[str] = []
        self.state_space = observation_space("state", self.scenario)
        team = batch.observation_space
        if batch.observation_kind == "features":
            low, high = (own_frames("features", b, self.scenario)[0] for b in (team.low, team.high))
        else:  # a difference of two positions spans twice their range
            low, high = 2 * team.low, np.where(team.low < 0, 2 * team.high, team.high)
        self.observation_spaces = {name: spaces.Box(low, high) for name in self.possible_agents}
        self.action_spaces = {n: action_space(batch.action_kind, 3) for n in self.possible_agents}

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[one_of("agent", agent, self.observation_spaces)]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[one_of("agent", agent, self.action_spaces)]

    def _observations(self) -> dict[str, Array]:
        batch = self._batch
        frames = own_frames(batch.observation_kind, batch.observations()[0], self.scenario)
        return dict(zip(self.possible_agents, frames, strict=True))

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], dict[str, dict[str, Any]]]:
        # PettingZoo's API requires that unknown options be ignored.
        pins = self._batch.pins({"theta": (options or {}).get("theta")})
        if seed is not None:
            self._generator = np.random.default_rng(whole("seed", seed, 0))
        (info,) = self._batch.reset([0], [self._generator], [pins])
        self._batch.show()
        self.agents = list(self.possible_agents)
        infos = {name: {**info, "theta": dict(info["theta"])} for name in self.agents}
        return self._observations(), infos

    def step(self, actions: Mapping[str, Any]) -> Any:
        if not self.agents:
            raise ResetNeeded("No episode is running: call reset() before step().")
        given, agents = table("actions", actions, self.agents), self.agents
        if missing := [name for name in agents if name not in given]:
            raise ValueError(f"No action for {', '.join(missing)}.")
        joint = [finite_array(f"The action of {name}", given[name], (3,)) for name in agents]
        reward, survival, ended = self._batch.step_alone(joint)
        self.agents = [] if ended else agents
        outcomes = (dict.fromkeys(agents, value) for value in (reward, ended, False))
        return self._observations(), *outcomes, {n: {"hvu_survival": survival} for n in agents}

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
