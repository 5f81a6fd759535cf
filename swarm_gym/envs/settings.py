"""The keywords that every environment takes, apart from those that choose its scenario."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from swarm_gym.common.checks import KEY, Array, Check, among, finite_array, validated, whole
from swarm_gym.envs.actions import ACTIONS
from swarm_gym.envs.observations import OBSERVATIONS
from swarm_gym.envs.spec import Horizon
from swarm_gym.envs.telling import Ranges
from swarm_gym.sim.simulator import PRECISIONS

RENDER_MODES = ("rgb_array", "human")
RENDER_FPS = 6

# Hazards well under this are all about equally good, so a learner attends to the costly episodes.
HAZARD_FLOOR = 0.01
# Each reward is the change in a score of the HVU's hazard and the effort spent so far.
SCORES: dict[str, Callable[[Array | float, Array | float], Any]] = {
    "survival": lambda hazard, effort: np.expm1(-hazard) - effort,
    "log_hazard": lambda hazard, effort: -np.log1p((hazard + effort) / HAZARD_FLOOR),
}


def _step_limit(limit: Any) -> int | None:
    unlimited = limit in (None, -1) or isinstance(limit, Horizon)  # -1 as in `gym.make`
    return None if unlimited else whole(KEY, limit)


def _flag_or_ranges(given: Any) -> bool | Ranges:
    if isinstance(given, bool | np.bool_):
        return bool(given)
    if not isinstance(given, Mapping):
        raise ValueError(f"{KEY} must be true or false, or a dict of ranges, got {given!r}.")
    ranges = {}
    for name, ends in given.items():
        low, high = ranges[name] = tuple(finite_array(f"{KEY}[{name!r}]", ends, (2,)).tolist())
        if low >= high:
            raise ValueError(f"{KEY}[{name!r}] must be (low, high) with low < high, got {ends}.")
    return ranges


@validated
@dataclass(frozen=True)
class Settings:
    """What every kind of environment takes as keywords, beside `scenario` and `uncertain`."""

    observation: Annotated[str, among(OBSERVATIONS)] = "state"
    """`"state"`, every agent's numbers; or `"features"`, a short summary for each defender."""
    action: Annotated[str, among(ACTIONS)] = "acceleration"
    """`"acceleration"`; or `"waypoint"`, a point for each defender to fly to."""
    reward: Annotated[str, among(SCORES)] = "survival"
    """`"survival"`, whose return is -J; or `"log_hazard"`, which is easier to learn from."""
    precision: Annotated[str, among(PRECISIONS)] = "float64"
    """`"float64"`, or the faster `"float32"`."""
    info: Annotated[str, among(("nested", "flat"))] = "nested"
    """`"nested"`; or `"flat"`, for the same keys at every step, with "theta" an array."""
    max_episode_steps: Annotated[int | None, Check(_step_limit)] = None
    """How many steps after a reset an episode is truncated."""
    render_mode: Annotated[str, among(RENDER_MODES)] | None = None
    """`"rgb_array"`, or `"human"` for a window."""
    tell_theta: Annotated[bool | Ranges, Check(_flag_or_ranges)] = False
    """True follows each observation with the hidden θ, scaled to [-1, 1]. A dict names the
    parameters to tell, each with the (low, high) to scale by."""
