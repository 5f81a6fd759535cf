"""What an action means. Each kind maps (action, default observation) to the acceleration u."""

import numpy as np
from gymnasium import spaces

from swarm_gym._checks import Array
from swarm_gym.sim.state import Layout

ACTIONS = ("acceleration", "waypoint")
WAYPOINT_RANGE = 6.0
POSITION_GAIN, VELOCITY_GAIN = 0.6, 0.5
_LOW, _HIGH = np.array(-1, np.float32), np.array(1, np.float32)


class WaypointBox(spaces.Box):
    """A Box in all but name, which lets a model saved by SB3 say that its actions are waypoints."""


def action_space(kind: str, size: int) -> spaces.Box:
    return (WaypointBox if kind == "waypoint" else spaces.Box)(-1, 1, (size,), np.float32)


def track(targets: Array, seen: Layout) -> Array:
    """The PD law that flies each defender to its target."""
    error = targets - seen.defender_position
    return (POSITION_GAIN * error - VELOCITY_GAIN * seen.defender_velocity).clip(-1, 1)


def to_controls(kind: str, actions: Array, seen: Layout) -> Array:
    """Flat actions (..., 3K) to controls (..., K, 3). Out-of-range actions are clipped."""
    clipped = np.minimum(np.maximum(actions, _LOW), _HIGH)  # half the time of clip()
    points = clipped.reshape((*actions.shape[:-1], -1, 3))
    return track(WAYPOINT_RANGE * points, seen) if kind == "waypoint" else points
