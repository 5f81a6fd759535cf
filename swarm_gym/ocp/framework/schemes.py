"""A few Runge-Kutta steps as one CasADi function: explicit RK4, or Radau IIA for stiff systems."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.ocp.framework.equations import Batch, Equations
from swarm_gym.ocp.framework.ipopt import Piece

# A segment's ends are sampled this share of the final time inside it, so that a jump in time at
# an end falls on one side.
INSIDE = 1e-14
# Up to this many operations, derivatives are written out in full: slower to build, faster to run.
_WRITTEN_OUT = 100_000

_RK4_TIMES = np.array([0, 0.5, 0.5, 1])
_RK4_WEIGHTS = np.array([1, 2, 2, 1]) / 6
_RADAU_TIMES = np.array(ca.collocation_points(3, "radau"))
_POWERS = np.vander(_RADAU_TIMES, 4, increasing=True)
_RADAU = _POWERS[:, 1:] / [1, 2, 3] @ np.linalg.inv(_POWERS[:, :3])


def within(begin: Any, end: Any, parts: Array) -> Any:
    """The shares of the final time that lie these parts of the way from `begin` to `end`."""
    return begin + (end - begin) * parts + INSIDE * (parts == 0) - INSIDE * (parts == 1)


class Scheme:
    """Crosses one segment in `steps` steps, under a constant control.

    Its functions take x, u, the final time, the segment's ends as shares of that, and θ. The
    "limits" are the path constraints after each step, and before the first if they hold u.
    """

    def __init__(self, equations: Equations, steps: int, implicit: bool) -> None:
        self.equations = equations
        self.steps = steps
        self.implicit = implicit
        times, weights = (_RADAU_TIMES, _RADAU[-1]) if implicit else (_RK4_TIMES, _RK4_WEIGHTS)
        # Where in the segment the rates are sampled, and the weight of each sample.
        self.stage_times = (np.arange(steps)[:, None] + times).ravel() / steps
        self.stage_weights = np.tile(weights, steps) / steps
        self.point_times = np.arange(steps + 1) / steps
        rows = np.arange(len(equations.path))
        self.limit_rows = np.r_[equations.mixed, np.tile(rows, steps)].astype(int)
        self.limit_points = np.r_[0 * equations.mixed, np.arange(1, steps + 1).repeat(len(rows))]

        self.operations = equations.rates.n_instructions() * len(self.stage_times)
        self.operations *= 10 if implicit else 1  # Newton's iterations multiply the work.
        small = self.operations * (equations.states + equations.controls) <= _WRITTEN_OUT
        self.symbol = ca.SX if small and not implicit else ca.MX
        sizes = equations.states, equations.controls, 1, 2, len(equations.parameters)
        self._inputs = [self.symbol.sym(f"input{k}", size) for k, size in enumerate(sizes)]
        self._rates = equations.rates
        if not small:  # Derivatives in a few directions at a time stay small.
            outputs = self._rates(*equations.symbols)
            self._rates = ca.Function("rates", equations.symbols, outputs, {"max_num_dir": 4})
        self._kicks = equations.states, len(self.stage_times)
        self._outputs = self._cross(ca.DM(*self._kicks))[:3]
        # The next state, the running cost and the limits.
        self.step = self._batch(self._inputs, self._outputs)

    def _batch(self, inputs: list[Any], outputs: list[Any]) -> Batch:
        function = ca.Function("segment", inputs, [ca.densify(each) for each in outputs])
        return Batch(function, self.equations.clock)

    def _cross(self, kicks: Any) -> list[Any]:
        """The state, cost, limits, stage states and step states, with `kicks` added to rates."""
        x, u, final_time, span, p = self._inputs
        stage_times = final_time * within(span[0], span[1], self.stage_times).T
        length = final_time * (span[1] - span[0])
        advance = self._radau if self.implicit else self._rk4
        count = len(self.stage_times) // self.steps
        points = [x]
        stages = self.symbol(x.numel(), 0)
        cost = 0
        for first in range(0, len(self.stage_times), count):
            times = stage_times[first : first + count]
            pushes = kicks[:, first : first + count]
            x, added, visited = advance(x, u, times, p, length / self.steps, pushes)
            points = [*points, x]
            stages = ca.horzcat(stages, visited)
            cost = cost + added
        path = self.equations.path.function
        limits = [
            path(point, u, final_time * within(span[0], span[1], part), p)
            for point, part in zip(points, self.point_times, strict=True)
        ]
        limits = [*(limits[0][int(row)] for row in self.equations.mixed), *limits[1:]]
        return [x, cost, ca.vertcat(*limits), stages, ca.horzcat(*points)]

    def _rk4(self, x: Any, u: Any, times: Any, p: Any, h: Any, kicks: Any) -> tuple[Any, ...]:
        stages = []
        rate = 0
        change = 0
        cost = 0
        for k, (reach, weight) in enumerate(zip((0, 0.5, 0.5, 1), _RK4_WEIGHTS, strict=True)):
            stages.append(x + reach * h * rate)
            rate, running = self._rates(stages[-1], u, times[k], p)
            rate = rate + kicks[:, k]
            change, cost = change + weight * rate, cost + weight * running
        return x + h * change, h * cost, ca.horzcat(*stages)

    def _radau(self, x: Any, u: Any, times: Any, p: Any, h: Any, kicks: Any) -> tuple[Any, ...]:
        guess = ca.DM.zeros(3 * x.numel())
        changes = self._collocation(guess, ca.veccat(x, u, times, p, h, ca.densify(kicks)))
        stages = ca.repmat(x, 1, 3) + ca.reshape(changes, -1, 3)
        running = self._rates.map(3)(stages, u, times, p)[1]
        return stages[:, -1], h * running @ ca.DM(_RADAU[-1]), stages

    @cached_property
    def _collocation(self) -> Any:
        x, u, _, p = self.equations.symbols
        changes, kicks = ca.SX.sym("changes", x.numel(), 3), ca.SX.sym("kicks", x.numel(), 3)
        times = ca.SX.sym("times", 3)
        h = ca.SX.sym("h")
        rates = [self._rates(x + changes[:, k], u, times[k], p)[0] for k in range(3)]
        residual = changes - h * (ca.horzcat(*rates) + kicks) @ ca.DM(_RADAU.T)
        inputs = [ca.vec(changes), ca.veccat(x, u, times, p, h, kicks)]
        # CasADi's tolerances are absolute, so Newton takes a fixed number of steps. Where those
        # are too few, the comparison with a finer integration shows it.
        options = {"max_iter": 8, "abstol": 1e-300, "abstolStep": 1e-300, "error_on_fail": False}
        linear = {"linear_solver": "qr", "linear_solver_options": {"eps": 0.0}}
        function = ca.Function("residual", inputs, [ca.vec(residual)])
        return ca.rootfinder("radau", "fast_newton", function, options | linear)

    def _lagrangian(self, outputs: list[Any]) -> tuple[list[Any], Any]:
        """The inputs, with the next costate, the node's weight and the limits' multipliers."""
        factors = [self.symbol.sym(f"factor{k}", each.numel()) for k, each in enumerate(outputs)]
        return [*self._inputs, *factors], ca.dot(ca.veccat(*factors), ca.veccat(*outputs))

    @cached_property
    def step_back(self) -> Batch:
        """The earlier costate, and the derivatives by the control and by the final time."""
        inputs, lagrangian = self._lagrangian(self._outputs)
        gradient = ca.densify(ca.gradient(lagrangian, ca.vertcat(*inputs[:3])))
        ends = np.cumsum([0, *(each.numel() for each in inputs[:3])])
        return self._batch(inputs, ca.vertsplit(gradient, ends.tolist()))

    @cached_property
    def piece(self) -> Piece:
        """One segment's part of the NLP: its cost, its miss of the next state, and its limits."""
        x, u, _, span, p = self._inputs
        problem = self.equations.problem
        time = self.symbol.sym("time", int(problem.is_free))
        following = self.symbol.sym("following", x.numel())
        final_time = time if problem.is_free else problem.final_times[0]
        reached, running, limits = self.step.function(x, u, final_time, span, p)
        outputs = ca.vertcat(running, reached - following, limits)
        return Piece(ca.vertcat(x, u, time, following), ca.vertcat(span, p), outputs)

    @cached_property
    def visits(self) -> Batch:
        """The states at the stages, and between the steps."""
        return self._batch(self._inputs, self._cross(ca.DM(*self._kicks))[3:])

    @cached_property
    def stage_costates(self) -> Batch:
        """The costate at each stage, times the stage's share of time."""
        kicks = self.symbol.sym("kicks", *self._kicks)
        inputs, lagrangian = self._lagrangian(self._cross(kicks)[:3])
        gradient = ca.Function("kicked", [*inputs, kicks], [ca.gradient(lagrangian, kicks)])
        return self._batch(inputs, [gradient(*inputs, ca.DM.zeros(*self._kicks))])
