"""`tell_theta`: observations that end with the hidden θ, for a teacher or a privileged critic."""

import numpy as np
from gymnasium import spaces

from swarm_gym._checks import Array
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.start_parameters import hidden_parameters


def told_space(space: spaces.Box, scenario: Scenario) -> spaces.Box:
    bounds = np.ones(len(hidden_parameters(scenario.priors)), np.float32)
    told = spaces.Box(np.append(space.low, -bounds), np.append(space.high, bounds))
    vars(told)["swarm_gym_told_theta"] = True  # SB3 saves it, so such a model can be recognised.
    return told


def followed_by_theta(observations: Array, scaled: Array) -> Array:
    """`scaled` has a row for each observation, or one for all."""
    rows = np.broadcast_to(scaled, (len(observations), scaled.shape[-1]))
    return np.concatenate([observations, rows], 1)


def check_tells_the_same(old: Scenario, new: Scenario) -> None:
    told, other = (hidden_parameters(scenario.priors) for scenario in (old, new))
    if told != other:
        raise ValueError(
            f"This scenario changes what tell_theta adds: {', '.join(other) or 'nothing'}, not "
            f"{', '.join(told) or 'nothing'}. Make a new env for it."
        )
