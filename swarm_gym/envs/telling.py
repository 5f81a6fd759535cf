"""`tell_theta`: observations that end with the hidden θ, for a teacher or a privileged critic."""

from typing import Any

import numpy as np
from gymnasium import spaces

from swarm_gym.common.checks import Array
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.start_parameters import Ranges, hidden_parameters, hidden_ranges

_MARK = "swarm_gym_told_theta"


def told_space(space: spaces.Box, scenario: Scenario) -> spaces.Box:
    """It records how θ is scaled, and SB3 saves that with it."""
    ranges = hidden_ranges(scenario.priors)
    bounds = np.ones(len(ranges), np.float32)
    told = spaces.Box(np.append(space.low, -bounds), np.append(space.high, bounds))
    vars(told).update(_marks(space), **{_MARK: ranges})
    return told


def without_theta(space: Any) -> tuple[Any, Ranges]:
    """The inverse of `told_space`. Any other space comes back as it is, with no ranges."""
    if not (ranges := getattr(space, _MARK, {})):
        return space, {}
    plain = spaces.Box(space.low[: -len(ranges)], space.high[: -len(ranges)])
    vars(plain).update(_marks(space))
    delattr(plain, _MARK)
    return plain, ranges


def _marks(space: spaces.Box) -> dict[str, Any]:
    return {name: value for name, value in vars(space).items() if name.startswith("swarm_gym_")}


def followed_by_theta(observations: Array, scaled: Array) -> Array:
    """`scaled` is broadcast over all but the observations' last axis."""
    rows = np.broadcast_to(scaled, (*observations.shape[:-1], scaled.shape[-1]))
    return np.concatenate([observations, rows], -1)


def check_tells_the_same(old: Scenario, new: Scenario) -> None:
    told, other = (hidden_parameters(scenario.priors) for scenario in (old, new))
    if told != other:
        raise ValueError(
            f"This scenario changes what tell_theta adds: {', '.join(other) or 'nothing'}, not "
            f"{', '.join(told) or 'nothing'}. Make a new env for it."
        )
