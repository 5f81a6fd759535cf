"""The solver's stochastic phase: Adam on the defenders' paths, with fresh θ at every step.

A change in one early control moves the whole later path, so the steps are taken in the running
sum of the controls, which is nearly the position, along a spline.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import BSpline

from swarm_gym._checks import Array
from swarm_gym.ocp.framework.quadrature import Quadrature
from swarm_gym.ocp.planning.importance import ImportanceSampler
from swarm_gym.ocp.planning.objective import Objective
from swarm_gym.ocp.planning.risk import tail_weights
from swarm_gym.scenario import Scenario
from swarm_gym.sim.ensemble import loss_of
from swarm_gym.sim.simulator import Derivatives, Simulator, simulator_for

SMOOTHING = 0.3
KNOT_SPACING = 2.5
RATE = 0.1


def annealed(progress: float) -> float:
    """The step length: constant for the first half of a run, then falling to zero."""
    return RATE * min(1, 2 * (1 - progress))


def search_simulator(scenario: Scenario) -> Simulator:
    """Fast, and with ramps for the range cut-offs, whose jumps a gradient cannot see."""
    return simulator_for(scenario, "float32", SMOOTHING)


def cost_slopes(runs: Derivatives, controls: Array, effort: float) -> Array:
    """dJ/du of each episode, at the price `effort`.

    1 / (1 + hazard) stands in for exp(-hazard), and keeps a slope where the HVU is lost.
    """
    return runs.controls / (1 + runs.hazard)[:, None, None, None] + effort * controls


def tamed_gradients(hazard: Array, spent: Array | float, slopes: Array, weights: Array) -> Array:
    """Each episode's weighted share of the gradient of log(mean cost), with outliers shortened.

    Close passes give a few episodes huge gradients that hold only over tiny distances.
    """
    costs = np.maximum(loss_of(hazard) + spent, 1e-12)
    norms = np.linalg.norm(slopes.reshape(len(slopes), -1), axis=1)
    norms /= np.maximum(hazard / (1 + hazard) + spent, 1e-12)
    scale = np.minimum(1, 2 * np.median(norms) / np.maximum(norms, 1e-30))
    return np.einsum("m,m...->m...", weights * scale / (weights @ costs), slopes)


def smoothed_gradient(
    objective: Objective, controls: Array, observe: Callable[[Array], None] = lambda _: None
) -> Array:
    """The search's estimate of the gradient of log J. `observe` gets the loss at each node."""
    scenario, nodes = objective.scenario, objective.nodes
    runs = search_simulator(scenario).differentiate(nodes.thetas, controls[None])
    losses = loss_of(runs.hazard)
    observe(losses)
    weights = tail_weights(losses, nodes.weights, objective.share)
    slopes = cost_slopes(runs, controls, scenario.effort)
    return tamed_gradients(runs.hazard, scenario.effort_of(controls), slopes, weights).sum(0)


def _spline_basis(steps: int) -> Array:
    spans = max(1, round(steps / KNOT_SPACING))
    knots = np.arange(-2, spans + 3) * steps / spans
    return BSpline.design_matrix(np.arange(steps) + 0.5, knots, 2).toarray()


def _by_knot(basis: Array, gradient: Array) -> Array:
    return np.tensordot(basis, -np.diff(gradient, axis=0, append=0), (0, 0))


def _unit_offsets(basis: Array, knots: Array) -> Array:
    offsets = np.tensordot(basis, knots, 1)
    return offsets / max(float(np.abs(offsets).max()), 1e-300)


def uphill_offsets(gradient: Array) -> Array:
    """The smooth change of the paths along `gradient`, with a largest entry of 1."""
    basis = _spline_basis(len(gradient))
    return _unit_offsets(basis, _by_knot(basis, gradient))


def random_offsets(shape: tuple[int, ...], random: np.random.Generator) -> Array:
    basis = _spline_basis(shape[0])
    return _unit_offsets(basis, random.choice([-1.0, 1.0], (basis.shape[1], *shape[1:])))


def displaced(controls: Array, offsets: Array) -> Array:
    """Admissible controls whose running sum moves as nearly by `offsets` as it can."""
    path = controls.cumsum(0) + offsets
    controls, reached = np.empty_like(path), np.zeros(path.shape[1:])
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
        by_knot = _by_knot(self._basis, gradient)
        by_knot /= max(float(np.linalg.norm(by_knot)), 1e-30)
        self._steps += 1
        self._mean += 0.15 * (by_knot - self._mean)
        self._square += max(0.02, 1 / self._steps) * (by_knot**2 - self._square)
        # The floor keeps knots that hardly matter from wandering at full speed.
        move = self._mean / (np.sqrt(self._square) + 0.1 / np.sqrt(by_knot.size))
        self.controls = displaced(self.controls, -rate * np.tensordot(self._basis, move, 1))


class Descent:
    """One run of the search."""

    def __init__(
        self, scenario: Scenario, controls: Array, random: np.random.Generator, share: float = 1.0
    ) -> None:
        self._scenario, self._share = scenario, share
        self._sampler = ImportanceSampler(scenario.priors, random)
        self._adam = PathAdam(controls)
        axes = len(scenario.priors.uncertain)
        most = 8 if scenario.effort else 16  # with effort, IPOPT does the fine work
        self._batch = {0: 1, 1: 4}.get(axes, most) * (2 if share < 1 else 1)

    @property
    def controls(self) -> Array:
        return self._adam.controls

    def step(self, rate: float) -> None:
        thetas, weights = self._sampler.draw(self._batch)
        batch = Objective(self._scenario, Quadrature("monte-carlo", thetas, weights), self._share)
        self._adam.step(smoothed_gradient(batch, self.controls, self._sampler.observe), rate)
