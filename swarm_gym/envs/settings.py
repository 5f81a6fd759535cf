"""The keywords that every environment takes, apart from those that choose its scenario."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from swarm_gym._checks import known_keywords, one_of, whole
from swarm_gym.envs.actions import ACTIONS
from swarm_gym.envs.observations import OBSERVATIONS
from swarm_gym.envs.rewards import SCORES
from swarm_gym.envs.spec import Horizon
from swarm_gym.sim.simulator import PRECISIONS

INFOS = ("nested", "flat")
RENDER_MODES = ("rgb_array", "human")
RENDER_FPS = 6


@dataclass(frozen=True)
class Settings:
    """What stays fixed for the life of an environment. `SwarmDefenseEnv` lists the values."""

    observation: str = "state"
    action: str = "acceleration"
    reward: str = "survival"
    precision: str = "float64"
    info: str = "nested"
    max_episode_steps: int | None = None
    render_mode: str | None = None

    def __post_init__(self) -> None:
        one_of("observation", self.observation, OBSERVATIONS)
        one_of("action", self.action, ACTIONS)
        one_of("reward", self.reward, SCORES)
        one_of("precision", self.precision, PRECISIONS)
        one_of("info", self.info, INFOS)
        if self.render_mode is not None:
            one_of("render_mode", self.render_mode, RENDER_MODES)
        limit = self.max_episode_steps
        unlimited = limit in (None, -1) or isinstance(limit, Horizon)  # -1 as in `gym.make`
        limit = None if unlimited else whole("max_episode_steps", limit)
        object.__setattr__(self, "max_episode_steps", limit)

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Settings":
        known_keywords(keywords, ["scenario", "uncertain", *(field.name for field in fields(cls))])
        return cls(**keywords)
