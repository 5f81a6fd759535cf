"""What an action means. Each kind maps (action, default observation) to the acceleration u."""

import numpy as np
from gymnasium import spaces

from swarm_gym._checks import Array, finite_array
from swarm_gym.sim.kernels.clipping import clipping_kernel
from swarm_gym.sim.state import Layout

ACTIONS = ("acceleration", "waypoint")
WAYPOINT_RANGE = 6.0
POSITION_GAIN, VELOCITY_GAIN = 0.6, 0.5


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
    points = actions.clip(-1, 1).reshape((*actions.shape[:-1], -1, 3))
    return track(WAYPOINT_RANGE * points, seen) if kind == "waypoint" else points


class ControlBuffer:
    """`to_controls` for a batch, into one array (envs, 1, K, 3) that the simulator is bound to."""

    def __init__(self, kind: str, seen: Layout) -> None:
        self._kind, self._seen = kind, seen
        self.array = np.zeros((len(seen.vector), 1, seen.defenders, 3))
        self.squares = np.zeros(len(seen.vector))  # each env's |u|²

    def fill(self, actions: Array) -> None:
        """An acceleration that is not finite leaves NaN in `squares`."""
        if self._kind == "waypoint":
            flat = finite_array("The action", actions).reshape(len(self.array), -1)
            actions = to_controls(self._kind, flat, self._seen)
        self.array[...] = actions.reshape(self.array.shape)
        clipping_kernel()(self.array, self.squares)
