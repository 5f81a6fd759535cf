import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.scenario.prior import Priors
from swarm_gym.scenario.starts import *  # noqa: F403
from swarm_gym.scenario.starts import hidden_parameters

Ranges = dict[str, tuple[float, float]]


def hidden_ranges(priors: Priors) -> Ranges:
    return {name: (priors[name].low, priors[name].high) for name in hidden_parameters(priors)}


def scaled(ranges: Ranges, priors: Priors, thetas: Array) -> Array:
    """The parameters of `ranges` in rows of θ, with each one's range scaled to [-1, 1]."""
    names = list(priors)
    if missing := [name for name in ranges if name not in names]:
        raise ValueError(f"The policy is told {', '.join(missing)}, which this scenario lacks.")
    low, high = np.reshape(list(ranges.values()), (-1, 2)).T
    values = thetas[:, [names.index(name) for name in ranges]]
    return ((2 * values - low - high) / (high - low)).astype(np.float32)


def scaled_hidden(priors: Priors, thetas: Array) -> Array:
    return scaled(hidden_ranges(priors), priors, thetas)
