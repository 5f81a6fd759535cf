"""The step test: whether the integrator's substep can follow a scenario's forces."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from swarm_gym.scenario.constants import Constants, defender_speed
from swarm_gym.scenario.custom.model import SwarmModel
from swarm_gym.scenario.custom.probes import Crowd, stiffness_of
from swarm_gym.scenario.models import MODELS, constant_priors
from swarm_gym.scenario.prior import Prior, Priors
from swarm_gym.scenario.start_parameters import farthest_start
from swarm_gym.scenario.starts import Leader, Point, Start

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


@dataclass(frozen=True)
class StepTest:
    """The parts of a scenario that decide how fine its step must be."""

    step: float
    model: str | SwarmModel
    constants: Constants
    priors: Priors
    leaders: tuple[Leader, ...]
    attackers: int
    defenders: int
    attacker_start: Start
    defender_start: Start
    horizon: int
    hvu_velocity: Point

    def check(self) -> None:
        """Refuse a step that is unstable anywhere in the prior, and warn of a doubtful one."""
        step = self.step
        stiffness, source = self._stiffness(self.priors)
        softening = self.constants.softening
        drag = constant_priors(self.model, self.constants, self.priors)["K2"].low
        rebound = sum(_rebound_stiffness(leader, softening, drag) for leader in self.leaders)
        if _too_coarse(step, stiffness):
            worst = max(stiffness, rebound)
            raise ValueError(
                _advice(step, worst, (stiffness == worst and source) or "this scenario")
            )
        if _too_coarse(step, rebound):
            advice = _advice(step, rebound, "the leaders")
            if _too_coarse(step, rebound / _REBOUND_MARGIN) and not _reopening.get():
                raise ValueError(advice)
            warnings.warn(f"Costs may be inaccurate: {advice}", stacklevel=2)

    def is_stiff(self, theta: Mapping[str, float]) -> bool:
        """The test for values outside the prior. What `theta` leaves out may be anywhere in it."""
        priors = self.priors
        if all(priors[name].low <= value <= priors[name].high for name, value in theta.items()):
            return False
        return _too_coarse(self.step, self._pinned_stiffness(theta)[0])

    def warn_of(self, thetas: Iterable[Mapping[str, float]]) -> None:
        stiff = [self._pinned_stiffness(theta) for theta in thetas if self.is_stiff(theta)]
        if stiff:
            worst, source = max(stiff)
            warnings.warn(
                f"Costs may be inaccurate: step {self.step:g} is too coarse for the "
                f"stiffness of {source and source + ' at '}a θ outside the prior. "
                f"Use step = 1/{_substeps_for(worst)} or finer.",
                stacklevel=3,
            )

    def _pinned_stiffness(self, theta: Mapping[str, float]) -> tuple[float, str]:
        pinned = {name: Prior.fixed(value) for name, value in theta.items()}
        return self._stiffness(Priors({**self.priors, **pinned}))

    def _stiffness(self, priors: Priors) -> tuple[float, str]:
        """The estimate of the largest ω², and what causes it if that has a name."""
        softening = self.constants.softening
        laws = constant_priors(self.model, self.constants, priors)
        estimates = [
            self._swarm_stiffness(priors),
            (sum(_rest_stiffness(leader, softening) for leader in self.leaders), ""),
            (laws["K1"].high / softening, "K1"),
            (laws["K2"].high ** 2, "K2"),
            (self.constants.defender_drag**2, "defender_drag"),
        ]
        return max(estimates, key=lambda estimate: estimate[0])

    def _swarm_stiffness(self, priors: Priors) -> tuple[float, str]:
        """The estimate and, for a user's model, the name of its stiffest term."""
        model = self.model
        if isinstance(model, str):
            counts = self.attackers, self.defenders
            return MODELS[model].stiffness(priors, *counts, self.constants.softening), ""
        laws = tuple(priors[name] for name in model.prior)
        steering = constant_priors(model, self.constants, priors)
        farthest = math.ceil(farthest_start(self.attacker_start, priors))
        crowds = _crowds(self, farthest, steering["K1"].high, steering["K2"].low)
        terms = {
            term: stiffness_of(force, laws, crowds[term]) for term, force in model.forces().items()
        }
        if not terms:
            return 0.0, ""
        pairs = max(terms.get("between_attackers", 0.0), terms.get("from_defender", 0.0))
        stiffest = max(terms, key=terms.__getitem__)
        return pairs + terms.get("alone", 0.0), f"{stiffest} of model {model.name!r}"


@lru_cache(maxsize=8)
def _crowds(test: StepTest, farthest: float, tracking: float, drag: float) -> dict[str, Crowd]:
    constants = test.constants
    starts = [
        test.attacker_start.place("attackers", test.attackers),
        test.defender_start.place("defenders", test.defenders),
    ]
    extent = max(1.0, farthest, *(float(np.linalg.norm(start, axis=1).max()) for start in starts))
    # Defenders press on attackers with their own thrust and speed, even if nothing else does.
    pull = max(1.0, constants.defender_thrust, tracking)
    speed = max(1.0, defender_speed(constants, test.horizon), tracking / drag)
    extent += test.horizon * math.hypot(*test.hvu_velocity)  # It may leave the others behind.
    alone = Crowd(1, constants.softening, extent, pull, speed)
    pair = alone._replace(extent=2 * extent)
    packs = test.attackers > 1
    return {
        "between_attackers": pair._replace(sources=test.attackers * packs, packs=packs),
        "from_defender": pair._replace(sources=test.defenders),
        "alone": alone,
    }


def _rest_stiffness(leader: Leader, softening: float) -> float:
    return leader.gain / max(leader.rest_range, softening) ** 2


def _rebound_stiffness(leader: Leader, softening: float, drag: float) -> float:
    """The stiffness where an attacker, pulled in past the rest range, is turned back."""
    at_rest = _rest_stiffness(leader, softening)
    rest = max(leader.rest_range, softening)
    # Its kinetic energy over the gain: that of the terminal speed, or of the whole fall if less.
    fall = math.log(max(leader.cutoff_range / rest, 1))
    energy = min(at_rest / (32 * drag**2), fall)
    # The depth is the rest range over the nearest distance.
    depth = 1 + energy + math.sqrt(2 * energy)
    for _ in range(20):
        depth = 1 + energy + math.log(depth)
    depth = min(depth, rest / softening)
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
