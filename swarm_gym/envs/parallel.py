"""The PettingZoo environment: one agent for each defender, and one reward for the team."""

from collections.abc import Mapping
from typing import Any

from gymnasium import spaces
from gymnasium.error import ResetNeeded

from swarm_gym.common.checks import Array, finite_array, one_of, require_extra, table
from swarm_gym.envs.actions import ACTIONS
from swarm_gym.envs.engagements import RESET_OPTIONS, Engagements, Shell
from swarm_gym.envs.observations import FULL_STATE, agent_names
from swarm_gym.envs.single import SwarmDefenseEnv
from swarm_gym.envs.snapshot import Snapshot
from swarm_gym.envs.telling import told_space
from swarm_gym.scenario import ScenarioLike
from swarm_gym.scenario.catalog import FLAGSHIP

require_extra("pettingzoo", "multiagent")
from pettingzoo import ParallelEnv  # noqa: E402


class SwarmDefenseParallelEnv(Shell, ParallelEnv):
    """A PettingZoo env whose agents are the defenders, "defender_0" and so on.

    Each agent sees the default observation with itself first, and others relative to itself. With
    a `Sensor`, each senses from its own position, with its own noise.
    """

    metadata = {**SwarmDefenseEnv.metadata, "name": "swarm_defense_v0"}  # noqa: RUF012

    def __init__(self, *, scenario: ScenarioLike = FLAGSHIP, **keywords: Any) -> None:
        self._batch = batch = Engagements(1, scenario, **keywords)
        self.render_mode = batch.settings.render_mode
        self.possible_agents = agent_names(self.scenario)
        self.agents: list[str] = []
        batch.fixed_spaces["state"] = FULL_STATE
        self.state_space = FULL_STATE.space(self.scenario)
        kind, priors = batch.observation_kind, self.scenario.priors
        self.observation_spaces = {
            name: told_space(kind.agent_space(self.scenario), batch.told, priors)
            for name in self.possible_agents
        }
        action = ACTIONS[batch.settings.action]
        self.action_spaces = {name: action.space(1) for name in self.possible_agents}
        # As on the batch's own spaces, so that an SB3 model records what it was trained as.
        for space in (*self.observation_spaces.values(), *self.action_spaces.values()):
            vars(space).update(swarm_gym_action=action.name, swarm_gym_per_defender=True)

    @property
    def snapshot(self) -> Snapshot:
        """What `state` is on the other envs: `reset` takes it as its option "state"."""
        return self._batch.state(0)

    @property
    def theta(self) -> dict[str, float]:
        """This episode's hidden parameters, in the order of the scenario's prior."""
        return self._batch.theta(0)

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        """What one defender sees: a `Box`, alike for all agents."""
        return self.observation_spaces[one_of("agent", agent, self.observation_spaces)]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        """What one defender may do: a `Box` of three numbers in [-1, 1]."""
        return self.action_spaces[one_of("agent", agent, self.action_spaces)]

    def _observations(self) -> dict[str, Array]:
        return dict(zip(self.possible_agents, self._batch.defender_observations(), strict=True))

    def _infos(self, info: dict[str, Any]) -> dict[str, dict[str, Any]]:
        if "theta" in info:
            return {name: info | {"theta": info["theta"].copy()} for name in self.possible_agents}
        return {name: info.copy() for name in self.possible_agents}

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], dict[str, dict[str, Any]]]:
        """Begin an episode, with θ drawn from the prior.

        The option "theta" is a dict of parameters to pin, and "state" an earlier `snapshot`.
        """
        # PettingZoo's API requires that unknown options be ignored.
        opening = self._batch.opening(0, {key: (options or {}).get(key) for key in RESET_OPTIONS})
        self._batch.seed(0, seed)
        (info,) = self._batch.reset([0], (), [opening])
        self._batch.show()
        self.agents = list(self.possible_agents)
        return self._observations(), self._infos(info)

    def step(self, actions: Mapping[str, Any]) -> Any:
        """Advance by one time unit. Every agent needs an action, and gets the team's reward."""
        if not self.agents:
            raise ResetNeeded("No episode is running: call reset() before step().")
        given = table("actions", actions, self.agents)
        agents = self.agents
        if missing := [name for name in agents if name not in given]:
            raise ValueError(f"No action for {', '.join(missing)}.")
        shape = self.action_spaces[agents[0]].shape
        joint = [finite_array(f"The action of {name}", given[name], shape) for name in agents]
        reward, terminated, truncated, info = self._batch.step_alone(joint)
        self.agents = [] if terminated or truncated else agents
        outcomes = (dict.fromkeys(agents, value) for value in (reward, terminated, truncated))
        return self._observations(), *outcomes, self._infos(info)

    def state(self) -> Array:
        """For a central critic: the single env's default observation, which no sensor limits."""
        return self._batch.exact_observation(0)

    def render(self) -> Any:
        """Draw the present state, as an RGB array under `render_mode="rgb_array"`."""
        return self._batch.render()


def parallel_env(scenario: ScenarioLike = FLAGSHIP, **keywords: Any) -> SwarmDefenseParallelEnv:
    """Make the PettingZoo env, with the keywords of `gym.make`. It needs the `multiagent` extra."""
    return SwarmDefenseParallelEnv(scenario=scenario, **keywords)
