"""`tell_theta`: observations that end with the hidden θ, for a teacher or a privileged critic."""

from typing import Any

import numpy as np
from gymnasium import spaces

from swarm_gym.common.checks import Array
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.prior import Priors
from swarm_gym.scenario.starts import hidden_parameters

Ranges = dict[str, tuple[float, float]]
"""The parameters that are told, in order, each with the values that are scaled to -1 and 1."""

_MARK = "swarm_gym_told_theta"


def told_ranges(scenario: Scenario, start: bool = True) -> Ranges:
    """The uncertain parameters. Those of the `start` are told only if a sensor may hide it."""
    priors = scenario.priors
    tells_start = start and scenario.hides_state
    names = priors.uncertain if tells_start else hidden_parameters(priors)
    return {name: (priors[name].low, priors[name].high) for name in names}


def scaled(ranges: Ranges, priors: Priors, thetas: Array) -> Array:
    """What is told of `thetas`, which are rows in the order of `priors`."""
    names = list(priors)
    if missing := [name for name in ranges if name not in names]:
        raise ValueError(f"The policy is told {', '.join(missing)}, which this scenario lacks.")
    low, high = np.reshape(list(ranges.values()), (-1, 2)).T
    values = thetas[:, [names.index(name) for name in ranges]]
    return ((2 * values - low - high) / (high - low)).astype(np.float32)


def followed_by_theta(observations: Array, told: Array) -> Array:
    """`told` is broadcast over all but the observations' last axis."""
    rows = np.broadcast_to(told, (*observations.shape[:-1], told.shape[-1]))
    return np.concatenate([observations, rows], -1)


def told_bounds(ranges: Ranges, priors: Priors) -> tuple[Array, Array]:
    """-1 and 1, or further where a prior goes beyond its range."""
    ends = np.array([(prior.low, prior.high) for prior in priors.values()]).T
    low, high = scaled(ranges, priors, ends)
    return low.clip(max=-1), high.clip(min=1)


def told_space(space: spaces.Box, ranges: Ranges, priors: Priors) -> spaces.Box:
    """It records how θ is scaled, and SB3 saves that with it."""
    if not ranges:
        return space
    low, high = told_bounds(ranges, priors)
    told = spaces.Box(np.append(space.low, low), np.append(space.high, high))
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


def check_can_tell(space: spaces.Box, scenario: Scenario, tells_all: bool) -> None:
    """Refuse a scenario whose θ leaves a told `space`, or that hides more than it `tells_all`."""
    ranges: Ranges = getattr(space, _MARK, {})
    low, high = told_bounds(ranges, scenario.priors)
    told = slice(len(space.low) - len(ranges), None)
    outside = (low < space.low[told]) | (high > space.high[told])
    names = [name for name, is_outside in zip(ranges, outside, strict=True) if is_outside]
    names += [name for name in told_ranges(scenario) if tells_all and name not in ranges]
    if names:
        raise ValueError(
            f"This scenario changes what tell_theta adds: the env has no room for its "
            f"{', '.join(names)}. Make the env with the widest scenario and then assign narrower "
            "ones, or with tell_theta={name: (low, high), ...} and the widest ranges."
        )
