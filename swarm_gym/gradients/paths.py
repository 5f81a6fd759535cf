"""Smooth changes of the defenders' paths, and Adam on them.

A change in one early control moves the whole later path, so the steps are taken in the running
sum of the controls, along a spline. By default that sum is nearly the position.
"""

import numpy as np
from scipy.interpolate import BSpline

from swarm_gym.common.checks import Array
from swarm_gym.scenario import Constants, Scenario

KNOT_SPACING = 2.5


class _Spline:
    """Knots, and the offsets that they give to the positions and to the running sum of controls."""

    def __init__(self, steps: int, constants: Constants) -> None:
        spans = max(1, round(steps / KNOT_SPACING))
        knots = np.arange(-2, spans + 3) * steps / spans
        self._positions = BSpline.design_matrix(np.arange(steps) + 0.5, knots, 2).toarray()
        # With little drag, the running sum is nearer to the velocity than to the position.
        drag = constants.defender_drag
        inertia = max(0, 1 - drag) * np.diff(self._positions, axis=0, prepend=0)
        self._sums = (drag * self._positions + inertia) / constants.defender_thrust
        self.knots = self._sums.shape[1]

    def knot_gradient(self, gradient: Array) -> Array:
        return np.tensordot(self._sums, -np.diff(gradient, axis=0, append=0), (0, 0))

    def offsets(self, knots: Array) -> Array:
        return np.tensordot(self._sums, knots, 1)

    def unit_offsets(self, knots: Array) -> Array:
        """Scaled to move a defender by at most 1 along any axis."""
        farthest = float(np.abs(np.tensordot(self._positions, knots, 1)).max())
        return self.offsets(knots) / max(farthest, 1e-300)


def uphill_offsets(gradient: Array, constants: Constants) -> Array:
    """The smooth change of the paths along `gradient`, of size 1."""
    spline = _Spline(len(gradient), constants)
    return spline.unit_offsets(spline.knot_gradient(gradient))


def random_offsets(scenario: Scenario, random: np.random.Generator) -> Array:
    spline = _Spline(scenario.horizon, scenario.constants)
    return spline.unit_offsets(random.choice([-1.0, 1.0], (spline.knots, scenario.defenders, 3)))


def displaced(controls: Array, offsets: Array) -> Array:
    """Admissible controls whose running sum moves as nearly by `offsets` as it can."""
    path = controls.cumsum(0) + offsets
    controls = np.empty_like(path)
    reached = np.zeros(path.shape[1:])
    for step, target in enumerate(path):
        # This is quicker than clip.
        controls[step] = np.minimum(np.maximum(target - reached, -1), 1)
        reached += controls[step]
    return controls


class PathAdam:
    """Adam on spline offsets of the running sum of `controls`."""

    def __init__(self, controls: Array, constants: Constants) -> None:
        self.controls = controls
        self._spline = _Spline(len(controls), constants)
        self._mean = np.zeros((self._spline.knots, *controls.shape[1:]))
        self._square = np.zeros_like(self._mean)
        self._steps = 0

    def step(self, gradient: Array, rate: float) -> None:
        knot_grad = self._spline.knot_gradient(gradient)
        knot_grad /= max(float(np.linalg.norm(knot_grad)), 1e-30)
        self._steps += 1
        self._mean += 0.15 * (knot_grad - self._mean)
        self._square += max(0.02, 1 / self._steps) * (knot_grad**2 - self._square)
        # The floor keeps knots that hardly matter from wandering at full speed.
        move = self._mean / (np.sqrt(self._square) + 0.1 / np.sqrt(knot_grad.size))
        self.controls = displaced(self.controls, -rate * self._spline.offsets(move))
