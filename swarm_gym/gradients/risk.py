"""What is minimised over θ: the mean cost, or the mean of its worst share."""

import numpy as np

from swarm_gym.common.checks import Array, number, one_of

OBJECTIVES = ("mean", "cvar")
DEFAULT_SHARE = 0.05


def share_of(objective: str, share: float) -> float:
    """The mean is the CVaR of the whole."""
    share = number("share", share, 1e-3, 1)
    return share if one_of("objective", objective, OBJECTIVES) == "cvar" else 1.0


def tail_weights(costs: Array, weights: Array, share: float) -> Array:
    """Weights under which the mean cost is that of the worst `share`."""
    if share == 1:
        return weights
    if (weights < 0).any():
        raise ValueError("cvar needs positive weights, which a sparse grid lacks; use sobol.")
    worst_first = np.argsort(-costs)
    kept = np.empty_like(weights)
    kept[worst_first] = np.diff(np.minimum(np.cumsum(weights[worst_first]), share), prepend=0)
    return kept / share


def risk(costs: Array, weights: Array, share: float) -> float:
    return float(tail_weights(costs, weights, share) @ costs)
