"""A `Problem` as CasADi functions, which run on arrays until a deadline."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from swarm_gym.common.checks import Array, whole
from swarm_gym.ocp.framework.definition import Problem, Theta, constraint_rows, takes_time, trace

_PIECE_SECONDS = 0.02
_JUMPS = {ca.OP_LT, ca.OP_LE, ca.OP_SIGN, ca.OP_COPYSIGN, ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD}
# Arithmetic and logic only combine the shapes that the other operations make.
_PLAIN = {ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_MUL}
_PLAIN |= {ca.OP_TWICE, ca.OP_SQ, ca.OP_IF_ELSE_ZERO, ca.OP_NOT, ca.OP_AND, ca.OP_OR}


class OutOfTime(Exception):
    pass


@dataclass
class Clock:
    deadline: float = math.inf

    def check(self) -> None:
        if time.monotonic() > self.deadline:
            raise OutOfTime


class Batch:
    """A CasADi function over many rows, in pieces short enough to keep the deadline.

    The last axis of each argument is the function's input, and the others broadcast.
    """

    def __init__(self, function: Any, clock: Clock) -> None:
        self.function = function
        self._clock = clock
        self._widths = [function.nnz_out(index) for index in range(function.n_out())]
        self._maps: dict[int, Any] = {}
        self._piece = 1

    def __call__(self, *arguments: Any) -> list[Array]:
        """The nonzeros of each output, along the last axis."""
        arrays = [np.atleast_1d(argument) for argument in arguments]
        shape = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        count = math.prod(shape)
        inputs = []
        for array in arrays:
            full = np.empty((*shape, array.shape[-1]))
            full[...] = array
            inputs.append(full.reshape(count, array.shape[-1]))
        outputs = [np.full((count, width), np.nan) for width in self._widths]
        done = 0
        while done < count and any(self._widths):
            self._clock.check()
            size = min(self._piece, count - done)
            began = time.monotonic()
            self._run(slice(done, done + size), inputs, outputs)
            done += size
            if size == self._piece and time.monotonic() < began + _PIECE_SECONDS:
                self._piece *= 4
        return [output.reshape(*shape, output.shape[1]) for output in outputs]

    def _run(self, rows: slice, inputs: list[Array], outputs: list[Array]) -> None:
        size = rows.stop - rows.start
        if size not in self._maps:
            self._maps[size] = self.function.map(size).buffer()
        buffer, evaluate = self._maps[size]
        for attach, arrays in ((buffer.set_arg, inputs), (buffer.set_res, outputs)):
            for index, array in enumerate(arrays):
                if array.size:
                    attach(index, array[rows].ravel().data)
        evaluate()


class Operation(NamedTuple):
    """One step of a user's formula. A pulse lies where the operand turns or the result is steep."""

    code: int
    result: Any
    operand: Any
    uses_state: bool
    uses_control: bool
    uses_time: bool
    uses_theta: bool


class Term:
    """A cost or some constraints, as a function of (x, u, t, θ)."""

    def __init__(
        self, symbols: list[Any], rows: Sequence[tuple[str, Any, bool]], clock: Clock
    ) -> None:
        """Each row has the name of the user's function, an expression, and if it is an equality."""
        self.names = [name for name, _, _ in rows]
        self.is_equality = np.array([equal for _, _, equal in rows], bool)
        self.expression = ca.vertcat(ca.SX(0, 1), *(row for _, row, _ in rows))
        self.function = ca.Function("term", symbols, [self.expression])
        self.values = Batch(self.function, clock)
        variables = ca.vertcat(*symbols[:2])
        sizes = ca.SX.sym("sizes", variables.numel())
        sensitivity = ca.densify(ca.fabs(ca.jacobian(self.expression, variables)) @ sizes)
        # How far each row moves, to first order, when states and controls move by `sizes`.
        self.sensitivity = Batch(
            ca.Function("sensitivity", [*symbols, sizes], [sensitivity]), clock
        )

    def __len__(self) -> int:
        return len(self.names)

    def excess(self, *point: Any) -> Array:
        """By how much each row is broken at (x, u, t, θ)."""
        (values,) = self.values(*point)
        return np.where(self.is_equality, np.abs(values), values.clip(0))


class Equations:
    """The user's functions, traced once. `parameters` names the columns of θ."""

    def __init__(self, problem: Problem, parameters: Sequence[str], clock: Clock) -> None:
        self.problem = problem
        self.parameters = list(parameters)
        self.clock = clock
        p = ca.SX.sym("theta", len(parameters))
        t = ca.SX.sym("t")
        theta = Theta(zip(parameters, p.elements(), strict=True))
        start = trace("initial_state", problem.initial_state, theta)
        self.states = whole("The number of states from initial_state", start.numel())
        self.controls = problem.bounds.shape[1]
        x, u = ca.SX.sym("x", self.states), ca.SX.sym("u", self.controls)
        self.symbols = [x, u, t, p]
        self.traced = {"initial_state": start}

        timed = [t] if takes_time(problem.dynamics) else []
        flow = self._trace("dynamics", self.states, x, u, theta, *timed)
        running = self._trace("running_cost", 1, x, u, t, theta)
        terminal = self._trace("terminal_cost", 1, x, theta)
        self.motion = ca.vertcat(start, flow)
        self.start = Batch(ca.Function("start", [p], [start]), clock)
        self.rates = ca.Function("rates", self.symbols, [flow, running])
        self.running = self._term([("running_cost", running, False)])
        self.terminal = self._term([("terminal_cost", terminal, False)])

        self.target = self._term(
            self._rows("terminal_constraint", x, theta) + self._rows("terminal_equality", x, theta)
        )
        on_control = self._rows("control_constraint", u)
        on_path: list[tuple[str, Any, bool]] = []
        for row in self._rows("path_constraint", x, u, t, theta):
            (on_path if ca.depends_on(row[1], ca.vertcat(x, t, p)) else on_control).append(row)
        self.admissible = self._term(on_control)
        self.path = self._term(on_path)
        if self.path.is_equality.any():
            raise ValueError(
                "path_constraint holds `==`, which a control that is held over each interval "
                "cannot keep at all times. Give two inequalities, or eliminate a variable."
            )
        # The path's rows that hold the control itself.
        self.mixed = np.flatnonzero([ca.depends_on(row, u) for _, row, _ in on_path])
        self._refuse_unused(p)

        costate = ca.SX.sym("costate", self.states)
        weight = ca.SX.sym("weight")
        weighted = ca.dot(costate, flow) + weight * running
        inputs = [*self.symbols, costate, weight]
        self.hamiltonian = Batch(ca.Function("hamiltonian", inputs, [weighted]), clock)

    def _trace(self, name: str, size: int | None, *arguments: Any) -> Any:
        if not (function := getattr(self.problem, name)):
            return ca.SX.zeros(size or 0)
        column = self.traced[name] = trace(name, function, *arguments)
        if size not in (None, column.numel()):
            raise ValueError(f"{name} must return {size} value(s), got {column.numel()}.")
        return column

    def _rows(self, name: str, *arguments: Any) -> list[tuple[str, Any, bool]]:
        column = self._trace(name, None, *arguments)
        rows = constraint_rows(name, column, ca.vertcat(*self.symbols[:2]))
        self.traced[name] = ca.vertcat(ca.SX(0, 1), *(row for row, _ in rows))
        return [(name, row, equal) for row, equal in rows]

    def _term(self, rows: list[tuple[str, Any, bool]]) -> Term:
        return Term(self.symbols, rows, self.clock)

    def _refuse_unused(self, p: Any) -> None:
        everything = ca.vertcat(*self.traced.values())
        for name, symbol in zip(self.parameters, p.elements(), strict=True):
            if name not in self.problem.priors and not ca.depends_on(everything, symbol):
                raise ValueError(f"samples has {name!r}, which the problem does not use.")

    def batch(self, expression: Any) -> Batch:
        """An expression as a function of (x, u, t, θ)."""
        return Batch(ca.Function("batch", self.symbols, [ca.densify(expression)]), self.clock)

    @property
    def constrains_states(self) -> bool:
        return bool(self.path or self.target)

    @cached_property
    def operations(self) -> list[Operation]:
        """Those of the dynamics, running cost and path that could make a pulse, innermost first."""
        along = [self.traced["dynamics"], self.running.expression, self.path.expression]
        graph = ca.Function("graph", self.symbols, along)
        nodes = graph.instructions_sx()
        found = []
        for k in range(graph.n_instructions()):
            if (code := graph.instruction_id(k)) == ca.OP_CALL:
                count = nodes[k].which_function().nnz_out()
                found += [(code, *[nodes[k].get_output(index)] * 2) for index in range(count)]
            elif code not in _PLAIN:
                first, last = nodes[k].dep(0), nodes[k].dep(nodes[k].n_dep() - 1)
                single = code == ca.OP_DIV or nodes[k].n_dep() == 1
                found.append((code, nodes[k], last if single else first - last))
        operands = ca.vertcat(ca.SX(0, 1), *(operand for _, _, operand in found))
        uses = [ca.which_depends(operands, symbol, 1, True) for symbol in self.symbols]
        return [Operation(*each, *used) for each, *used in zip(found, *uses, strict=False)]

    @cached_property
    def can_jump(self) -> bool:
        """Whether an operation jumps at a moment that the solver can move."""
        jumps = (each for each in self.operations if each.code in _JUMPS)
        return any(each.uses_state or (each.uses_time and self.problem.is_free) for each in jumps)

    @cached_property
    def linearised(self) -> Batch:
        """∂f/∂x times a direction."""
        x = self.symbols[0]
        direction = ca.SX.sym("direction", self.states)
        product = ca.densify(ca.jtimes(self.traced["dynamics"], x, direction))
        return Batch(ca.Function("linearised", [*self.symbols, direction], [product]), self.clock)
