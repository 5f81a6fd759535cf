"""The known quantities of the physics, and of the sensor."""

import math
from dataclasses import dataclass
from typing import Annotated, Any

from swarm_gym.common.checks import (
    KEY,
    SMALLEST,
    Check,
    Fraction,
    NonNegative,
    Positive,
    number,
    validated,
    whole_within,
    within,
)

# The kernels drop a chance under 1e-20 of no hit, which an agent with more hits could outlive.
MAX_HITS = 16
MAX_DELAY = 100

HitCount = Annotated[int, whole_within(1, MAX_HITS)]


def _zero_or_positive(value: Any) -> float:
    return number(KEY, value, 0) and number(KEY, value, SMALLEST)


def _range(value: Any) -> float:
    return math.inf if isinstance(value, float) and value == math.inf else number(KEY, value, 0)


@validated
@dataclass(frozen=True)
class Constants:
    """The quantities of the physics that are known, under the paper's names.

    A scenario's prior may name any of the first four, which then belongs to θ and is not set here.

    Args:
        K1: How hard an attacker accelerates toward the HVU.
        K2: The drag on an attacker.
        lambda_D: The rate at which a defender damages attackers.
        sigma_D: How far that damage reaches, as a squared distance.
        softening: Added in quadrature to every distance in a force, which blunts close passes.
        ramp: The width over which a force fades at its cut-off range. At 0 it jumps.
        attacker_hits: How many hits destroy an attacker, from 1 to 16.
        defender_hits: How many destroy a defender.
        hvu_hits: How many destroy the HVU.
        defender_thrust: A defender's acceleration under a control of 1.
        defender_drag: The drag on a defender. At 0 it is a double integrator.
    """

    K1: NonNegative = 5.0
    K2: Positive = 5.0
    lambda_D: NonNegative = 2.0
    sigma_D: Positive = 2.0
    softening: Annotated[float, within(1e-3)] = 0.1
    ramp: Annotated[float, Check(_zero_or_positive)] = 0.0
    attacker_hits: HitCount = 1
    defender_hits: HitCount = 1
    hvu_hits: HitCount = 1
    defender_thrust: Positive = 1.0
    defender_drag: NonNegative = 1.0


def defender_speed(constants: Constants, horizon: int) -> float:
    """The most that a defender can reach along one axis."""
    return constants.defender_thrust / max(constants.defender_drag, 1 / horizon)


@validated
@dataclass(frozen=True)
class Sensor:
    """Limits what is observed of the attackers, and changes neither the physics nor the reward.

    All entries of an attacker that is not seen read 0. The defenders' own entries, the HVU's and
    the time stay exact.

    Args:
        range: An attacker can be seen only this near to a defender whose survival is above 0.
        noise: The standard deviation of the error in each of its positions and velocities.
        detection: The chance that an attacker in range is seen, drawn anew at each step.
        delay: How many steps late the attackers' entries arrive, up to 100. Until then they read 0.
    """

    range: Annotated[float, Check(_range)] = math.inf
    noise: NonNegative = 0.0
    detection: Fraction = 1.0
    delay: Annotated[int, whole_within(0, MAX_DELAY)] = 0
