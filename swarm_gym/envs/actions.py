"""The kinds of action. Each maps an action and a default observation to the accelerations.

Saved models name `WaypointBox`, so this file cannot move.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from swarm_gym.common.checks import Array
from swarm_gym.scenario import Scenario
from swarm_gym.sim.state import Layout

WAYPOINT_RANGE = 6.0


class WaypointBox(spaces.Box):
    """A Box in all but name, which lets a model saved by SB3 say that its actions are waypoints."""


class ActionKind:
    """One value of the envs' keyword `action`. This class is the default, "acceleration"."""

    name = "acceleration"
    box: type[spaces.Box] = spaces.Box

    def space(self, defenders: int) -> spaces.Box:
        return self.box(-1, 1, (3 * defenders,), np.float32)

    def controls(self, actions: Array, seen: Layout, scenario: Scenario) -> Array:
        """Flat actions to controls (..., K, 3). Out-of-range actions are clipped."""
        return actions.clip(-1, 1).reshape((*actions.shape[:-1], -1, 3))


class Waypoint(ActionKind):
    """A point for each defender to fly to."""

    name = "waypoint"
    box = WaypointBox

    def controls(self, actions: Array, seen: Layout, scenario: Scenario) -> Array:
        return track(WAYPOINT_RANGE * super().controls(actions, seen, scenario), seen, scenario)


ACCELERATION = ActionKind()
WAYPOINT = Waypoint()
ACTIONS = {kind.name: kind for kind in (ACCELERATION, WAYPOINT)}


class Gains(NamedTuple):
    position: float
    velocity: float


DEFAULT_GAINS = Gains(0.6, 0.5)  # These are for a thrust and a drag of 1.


def _step_response(drag: float) -> tuple[float, float, float]:
    """Over one step: the share of a velocity that is left, and what a unit acceleration adds to the
    velocity and to the position."""
    if drag < 1e-6:
        return 1.0, 1.0, 0.5
    gained = -math.expm1(-drag) / drag
    return math.exp(-drag), gained, (1 - gained) / drag


@lru_cache(maxsize=64)
def _gains(thrust: float, drag: float) -> Gains:
    """Those that give the closed loop the same poles as it has under the default dynamics."""
    left, gained, moved = _step_response(drag)
    usual_left, usual_gained, usual_moved = _step_response(1.0)
    position = DEFAULT_GAINS.position * (usual_gained / gained)
    shift = (left - usual_left) - (moved * position - usual_moved * DEFAULT_GAINS.position)
    velocity = (DEFAULT_GAINS.velocity * usual_gained + shift) / gained
    return Gains(position / thrust, velocity / thrust)


def gains_of(scenario: Scenario) -> Gains:
    return _gains(scenario.constants.defender_thrust, scenario.constants.defender_drag)


def track(targets: Any, seen: Layout, scenario: Scenario) -> Any:
    """A PD law, for arrays or tensors. A target is relative to the HVU, and moves with it."""
    gains = gains_of(scenario)
    velocity = seen.defender_velocity
    controls = gains.position * (targets - seen.defender_position) - gains.velocity * velocity
    if any(scenario.hvu_velocity):
        constants = scenario.constants
        cruise = gains.velocity + constants.defender_drag / constants.defender_thrust
        keeping_pace = [cruise * speed for speed in scenario.hvu_velocity]
        controls = controls + getattr(velocity, "new_tensor", np.array)(keeping_pace)
    return controls.clip(-1, 1)
