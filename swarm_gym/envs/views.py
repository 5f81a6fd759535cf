"""`view`: an observation's parts, by name."""

from typing import Any

import numpy as np

from swarm_gym.common.checks import finite_array
from swarm_gym.envs.observations import FEATURES
from swarm_gym.scenario import ScenarioLike, load_scenario
from swarm_gym.sim.kernels.features import feature_count
from swarm_gym.sim.state import Observation, state_size


def view(observation: Any, scenario: ScenarioLike) -> Observation:
    """Name the parts of a default observation, as `env.unwrapped.state` names them.

    Args:
        observation: An array or a tensor (..., 7N + 7K + 2): one observation, or any batch.
        scenario: The scenario that it is from, which gives N attackers and K defenders.

    Returns:
        Views that share its memory: `attacker_position` and `attacker_velocity` (..., N, 3),
        `attacker_survival` (..., N), the same three for `defender_*`, `hvu_survival` and `time`.

    Raises:
        ValueError: If it is of another size, or holds features.
    """
    scenario = load_scenario(scenario)
    counts = scenario.attackers, scenario.defenders
    if not hasattr(observation, "shape"):
        observation = finite_array("The observation", observation)
    size = state_size(*counts)
    shape = tuple(observation.shape)
    is_features = shape[-1:] in ((feature_count(scenario.defenders),), (feature_count(1),))
    if shape[-1:] == (size,):
        # For a few numbers of agents, only the values tell the two kinds apart.
        if not (is_features and FEATURES.could_be_raw(np.array(observation.tolist()), scenario)):
            return Observation(observation, *counts)
    elif not is_features:
        raise ValueError(
            f"An observation of {scenario.attackers} attackers and {scenario.defenders} defenders "
            f"has shape (..., {size}), not {shape}."
        )
    raise ValueError(
        "This observation holds features, which sum up the attackers and do not list them. "
        "view() takes the default one, from observation='state'."
    )
