"""The kinds of action. Each maps an action and a default observation to the accelerations.

Saved models name `WaypointBox`, so this file cannot move.
"""

import numpy as np
from gymnasium import spaces

from swarm_gym.common.checks import Array, finite_array
from swarm_gym.envs.tracking import track
from swarm_gym.scenario import Scenario
from swarm_gym.sim.kernels.clipping import clipping_kernel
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
        """Flat actions (..., 3K) to controls (..., K, 3). Out-of-range actions are clipped."""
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


class ControlBuffer:
    """A batch's controls, in one array (envs, 1, K, 3) that the simulator is bound to."""

    def __init__(self, kind: ActionKind, seen: Layout, scenario: Scenario) -> None:
        self._scenario = scenario
        self._kind = kind
        self._seen = seen
        self.array = np.zeros((len(seen.vector), 1, seen.defenders, 3))
        self.squares = np.zeros(len(seen.vector))  # This holds each env's |u|².

    def fill(self, actions: Array) -> None:
        """An acceleration that is not finite leaves NaN in `squares`."""
        # For accelerations the kernel below is enough, and quicker.
        if self._kind.name != ACCELERATION.name:
            flat = finite_array("The action", actions).reshape(len(self.array), -1)
            actions = self._kind.controls(flat, self._seen, self._scenario)
        self.array[...] = actions.reshape(self.array.shape)
        clipping_kernel()(self.array, self.squares)
