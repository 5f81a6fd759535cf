"""Smooth changes of the defenders' paths, and Adam on them.

A change in one early control moves the whole later path, so the steps are taken in the running
sum of the controls, which is nearly the position, along a spline.
"""

import numpy as np
from scipy.interpolate import BSpline

from swarm_gym._checks import Array

KNOT_SPACING = 2.5


def _spline_basis(steps: int) -> Array:
    spans = max(1, round(steps / KNOT_SPACING))
    knots = np.arange(-2, spans + 3) * steps / spans
    return BSpline.design_matrix(np.arange(steps) + 0.5, knots, 2).toarray()


def _knot_gradient(basis: Array, gradient: Array) -> Array:
    return np.tensordot(basis, -np.diff(gradient, axis=0, append=0), (0, 0))


def _unit_offsets(basis: Array, knots: Array) -> Array:
    offsets = np.tensordot(basis, knots, 1)
    return offsets / max(float(np.abs(offsets).max()), 1e-300)


def uphill_offsets(gradient: Array) -> Array:
    """The smooth change of the paths along `gradient`, with a largest entry of 1."""
    basis = _spline_basis(len(gradient))
    return _unit_offsets(basis, _knot_gradient(basis, gradient))


def random_offsets(shape: tuple[int, ...], random: np.random.Generator) -> Array:
    basis = _spline_basis(shape[0])
    return _unit_offsets(basis, random.choice([-1.0, 1.0], (basis.shape[1], *shape[1:])))


def displaced(controls: Array, offsets: Array) -> Array:
    """Admissible controls whose running sum moves as nearly by `offsets` as it can."""
    path = controls.cumsum(0) + offsets
    controls = np.empty_like(path)
    reached = np.zeros(path.shape[1:])
    for step, target in enumerate(path):
        controls[step] = (target - reached).clip(-1, 1)
        reached += controls[step]
    return controls


class PathAdam:
    """Adam on spline offsets of the running sum of `controls`."""

    def __init__(self, controls: Array) -> None:
        self.controls = controls
        self._basis = _spline_basis(len(controls))
        self._mean = np.zeros((self._basis.shape[1], *controls.shape[1:]))
        self._square = np.zeros_like(self._mean)
        self._steps = 0

    def step(self, gradient: Array, rate: float) -> None:
        knot_grad = _knot_gradient(self._basis, gradient)
        knot_grad /= max(float(np.linalg.norm(knot_grad)), 1e-30)
        self._steps += 1
        self._mean += 0.15 * (knot_grad - self._mean)
        self._square += max(0.02, 1 / self._steps) * (knot_grad**2 - self._square)
        # The floor keeps knots that hardly matter from wandering at full speed.
        move = self._mean / (np.sqrt(self._square) + 0.1 / np.sqrt(knot_grad.size))
        self.controls = displaced(self.controls, -rate * np.tensordot(self._basis, move, 1))
