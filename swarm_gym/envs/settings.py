"""The keywords that every environment takes, apart from those that choose its scenario."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from swarm_gym.common.checks import known_keywords, one_of, whole
from swarm_gym.envs.actions import ACTIONS
from swarm_gym.envs.observations import OBSERVATIONS
from swarm_gym.envs.rewards import SCORES
from swarm_gym.envs.spec import Horizon
from swarm_gym.sim.simulator import PRECISIONS

INFOS = ("nested", "flat")
RENDER_MODES = ("rgb_array", "human")
RENDER_FPS = 6


class EnvKeywords(TypedDict, total=False):
    """What every kind of environment takes beside its `scenario`. Each default is listed first."""

    uncertain: Iterable[str] | None
    """None, to draw every parameter at each reset; or the names to draw, with the rest nominal."""
    observation: str
    """`"state"`, every agent's numbers; or `"features"`, a short summary for each defender."""
    action: str
    """`"acceleration"`; or `"waypoint"`, a point for each defender to fly to."""
    reward: str
    """`"survival"`, whose return is -J; or `"log_hazard"`, which is easier to learn from."""
    precision: str
    """`"float64"`, or the faster `"float32"`."""
    info: str
    """`"nested"`; or `"flat"`, for the same keys at every step, with "theta" an array."""
    max_episode_steps: int | None
    """None, or how many steps after a reset an episode is truncated."""
    render_mode: str | None
    """None, `"rgb_array"`, or `"human"` for a window."""
    tell_theta: bool
    """False; or True, to follow each observation with the hidden θ, scaled to [-1, 1]."""


@dataclass(frozen=True)
class Settings:
    """What stays fixed for the life of an environment. `EnvKeywords` lists the values."""

    observation: str = "state"
    action: str = "acceleration"
    reward: str = "survival"
    precision: str = "float64"
    info: str = "nested"
    max_episode_steps: int | None = None
    render_mode: str | None = None
    tell_theta: bool = False

    def __post_init__(self) -> None:
        one_of("observation", self.observation, OBSERVATIONS)
        one_of("action", self.action, ACTIONS)
        one_of("reward", self.reward, SCORES)
        one_of("precision", self.precision, PRECISIONS)
        one_of("info", self.info, INFOS)
        if not isinstance(self.tell_theta, bool | np.bool_):
            raise ValueError(f"tell_theta must be True or False, got {self.tell_theta!r}.")
        if self.render_mode is not None:
            one_of("render_mode", self.render_mode, RENDER_MODES)
        limit = self.max_episode_steps
        unlimited = limit in (None, -1) or isinstance(limit, Horizon)  # -1 as in `gym.make`
        limit = None if unlimited else whole("max_episode_steps", limit)
        object.__setattr__(self, "max_episode_steps", limit)

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Settings":
        known_keywords(keywords, ["scenario", *EnvKeywords.__annotations__])
        return cls(**keywords)
