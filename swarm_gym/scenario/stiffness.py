"""The step test: whether the integrator's substep can follow a scenario's forces."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

from swarm_gym.scenario.models import MODELS
from swarm_gym.scenario.prior import Prior, Priors
from swarm_gym.scenario.starts import Leader

if TYPE_CHECKING:
    from swarm_gym.scenario.scenario import Constants, Scenario

# A rebound is brief, so its errors start at the limit of stability but grow large only past this.
_REBOUND_MARGIN = 4
_reopening = ContextVar("reopening", default=False)


@contextmanager
def reopening() -> Iterator[None]:
    """Let a scenario from a saved file through with a warning, so that the file still opens."""
    token = _reopening.set(True)
    try:
        yield
    finally:
        _reopening.reset(token)


def check_step(scenario: "Scenario") -> None:
    """Refuse a step that is unstable anywhere in the prior, and warn of one that is doubtful."""
    constants, step = scenario.constants, scenario.step
    at_rest = sum(_rest_stiffness(leader, constants) for leader in scenario.leaders)
    stiffness = max(
        _swarm_stiffness(scenario, scenario.priors),
        constants.K1 / constants.softening,
        constants.K2**2,
        at_rest,
    )
    rebound = sum(_rebound_stiffness(leader, constants) for leader in scenario.leaders)
    if _too_coarse(step, stiffness):
        raise ValueError(_advice(step, max(stiffness, rebound), "this scenario"))
    if _too_coarse(step, rebound):
        advice = _advice(step, rebound, "the leaders")
        if _too_coarse(step, rebound / _REBOUND_MARGIN) and not _reopening.get():
            raise ValueError(advice)
        warnings.warn(f"Costs may be inaccurate: {advice}", stacklevel=2)


def is_stiff(scenario: "Scenario", theta: Mapping[str, float]) -> bool:
    """The step test for values outside the prior. What `theta` leaves out may be anywhere in it."""
    priors = scenario.priors
    if all(priors[name].low <= value <= priors[name].high for name, value in theta.items()):
        return False
    return _too_coarse(scenario.step, _pinned_stiffness(scenario, theta))


def warn_of_stiff_thetas(scenario: "Scenario", thetas: Iterable[Mapping[str, float]]) -> None:
    stiff = [_pinned_stiffness(scenario, theta) for theta in thetas if is_stiff(scenario, theta)]
    if stiff:
        warnings.warn(
            f"Costs may be inaccurate: step {scenario.step:g} is too coarse for the stiffness of a "
            f"θ outside the prior. Use step = 1/{_substeps_for(max(stiff))} or finer.",
            stacklevel=3,
        )


def _pinned_stiffness(scenario: "Scenario", theta: Mapping[str, float]) -> float:
    pinned = {name: Prior.fixed(value) for name, value in theta.items()}
    return _swarm_stiffness(scenario, Priors({**scenario.priors, **pinned}))


def _swarm_stiffness(scenario: "Scenario", priors: Priors) -> float:
    counts = scenario.attackers, scenario.defenders
    return MODELS[scenario.model].stiffness(priors, *counts, scenario.constants.softening)


def _rest_stiffness(leader: Leader, constants: "Constants") -> float:
    return leader.gain / max(leader.rest_range, constants.softening) ** 2


def _rebound_stiffness(leader: Leader, constants: "Constants") -> float:
    """The stiffness where an attacker, pulled in past the rest range, is turned back."""
    at_rest, rest = _rest_stiffness(leader, constants), max(leader.rest_range, constants.softening)
    # Its kinetic energy over the gain: that of the terminal speed, or of the whole fall if less.
    fall = math.log(max(leader.cutoff_range / rest, 1))
    energy = min(at_rest / (32 * constants.K2**2), fall)
    depth = 1 + energy + math.sqrt(2 * energy)  # rest range / nearest distance
    for _ in range(20):
        depth = 1 + energy + math.log(depth)
    depth = min(depth, rest / constants.softening)
    return at_rest * depth**2 * (2 * depth - 1)


def _substeps_for(stiffness: float) -> int:
    """The integrator is stable while step × frequency stays under 2."""
    return math.ceil(math.sqrt(stiffness) / 2 - 1e-9)


def _too_coarse(step: float, stiffness: float) -> bool:
    return step * _substeps_for(stiffness) > 1 + 1e-9


def _advice(step: float, stiffness: float, what: str) -> str:
    needed = _substeps_for(stiffness)
    return (
        f"step {step:g} is too coarse for the stiffness of {what} ({stiffness:.4g}). "
        f"Use step = 1/{needed} = {1 / needed:.6g} or finer, or weaken the forces."
    )
