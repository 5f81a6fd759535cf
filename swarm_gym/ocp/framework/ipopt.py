"""The one way that IPOPT is run: with a deadline, Ctrl-C, and honest statuses."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from swarm_gym.common.checks import Array

_STATUSES = {
    "Solve_Succeeded": "converged",
    "Solved_To_Acceptable_Level": "acceptable",
    "Maximum_Iterations_Exceeded": "iteration_limit",
    "User_Requested_Stop": "time_budget",
    "Maximum_WallTime_Exceeded": "time_budget",
    "Search_Direction_Becomes_Too_Small": "stalled",
    "Error_In_Step_Computation": "stalled",
    "Restoration_Failed": "stalled",
    "Infeasible_Problem_Detected": "infeasible",
}


@dataclass(frozen=True, eq=False)
class Outcome:
    variables: Array
    multipliers: Array
    status: str
    ipopt_status: str
    iterations: int


class _PythonFunction(ca.Callback):
    def __init__(
        self, inputs: list[Any], output: Any, function: Callable[[Array], Any], jacobian: Any = None
    ) -> None:
        super().__init__()
        self._inputs = inputs
        self._output = output
        self._function = function
        self._jacobian = jacobian
        self.construct("python", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_sparsity_in(self, index: int) -> Any:
        return self._inputs[index]

    def get_sparsity_out(self, index: int) -> Any:
        return self._output

    def eval(self, arguments: list[Any]) -> list[Any]:
        return [self._function(arguments[0].full().ravel())]

    def has_jacobian(self) -> bool:
        return self._jacobian is not None

    def get_jacobian(self, name: str, inames: Any, onames: Any, options: Any) -> Any:
        inputs = [ca.MX.sym("x", self._inputs[0]), ca.MX.sym("f")]
        return ca.Function(name, inputs, [self._jacobian(*inputs)], inames, onames, options)


class _BufferedFunction(ca.Callback):
    """Takes and gives the nonzeros as arrays, which spares converting large matrices."""

    def __init__(self, inputs: list[Any], outputs: list[Any], function: Callable[..., Any]) -> None:
        super().__init__()
        self._inputs = inputs
        self._outputs = outputs
        self._function = function
        self.construct("buffered", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> Any:
        return self._inputs[index]

    def get_sparsity_out(self, index: int) -> Any:
        return self._outputs[index]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        values = self._function([np.frombuffer(each or b"") for each in arguments])
        for result, value in zip(results, values, strict=True):
            if result:
                np.frombuffer(result)[:] = value
        return 0


class Driver:
    """CasADi swallows exceptions from Python callbacks, so they are held here and raised again."""

    def __init__(self, deadline: float = math.inf) -> None:
        self._deadline = deadline
        self._failure: BaseException | None = None
        self._alive: list[Any] = []  # CasADi does not own Python callbacks

    def _guarded(self, function: Callable[[Any], Any], fallback: Any) -> Callable[[Any], Any]:
        def guarded(x: Any) -> Any:
            if self._failure is None:
                try:
                    return function(x)
                except BaseException as error:  # noqa: BLE001 (raised again by `run`)
                    self._failure = error
            return fallback

        return guarded

    def external(self, size: int, evaluate: Callable[[Array], tuple[float, Array]]) -> Any:
        """A CasADi function from a Python one that returns a value and its gradient."""
        last: dict[bytes, tuple[float, Array]] = {}

        def both(x: Array) -> tuple[float, Array]:
            if x.tobytes() not in last:
                last.clear()
                last[x.tobytes()] = evaluate(x)
            return last[x.tobytes()]

        vector = ca.Sparsity.dense(size)
        scalar = ca.Sparsity.scalar()
        gradient = self._guarded(lambda x: both(x)[1].reshape(1, -1), np.zeros((1, size)))
        jacobian = _PythonFunction([vector, scalar], vector.T, gradient)
        value = self._guarded(lambda x: both(x)[0], math.nan)
        self._alive += [jacobian, _PythonFunction([vector], scalar, value, jacobian)]
        return self._alive[-1]

    def sparse(self, inputs: list[int], outputs: list[Any], evaluate: Callable[..., Any]) -> Any:
        """A CasADi function of vectors, from a Python one that returns each output's nonzeros."""
        guarded = self._guarded(lambda arrays: evaluate(*arrays), [math.nan] * len(outputs))
        vectors = [ca.Sparsity.dense(size) for size in inputs]
        self._alive.append(_BufferedFunction(vectors, outputs, guarded))
        return self._alive[-1]

    @contextmanager
    def _holding_interrupts(self) -> Iterator[None]:
        def hold(number: int, frame: Any) -> None:
            try:
                handlers[number](number, frame)
            except BaseException as error:  # noqa: BLE001 (raised again by `run`)
                self._failure = error

        handlers: dict[int, Any] = {}
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if callable(handler := signal.getsignal(number)):
                    handlers[number] = handler
                    signal.signal(number, hold)
        try:
            yield
        finally:
            for each, handler in handlers.items():
                signal.signal(each, handler)

    def run(
        self,
        nlp: Mapping[str, Any],
        arguments: Mapping[str, Any],
        options: Mapping[str, Any],
        on_iterate: Callable[[Array], None] = lambda _: None,
        derivatives: Mapping[str, Any] | None = None,
    ) -> Outcome:
        """`nlp`, `arguments` and ready-made `derivatives` are CasADi's, and `options` IPOPT's."""

        def should_stop(x: Array) -> int:
            on_iterate(x)
            return int(time.monotonic() > self._deadline)

        inputs = [ca.Sparsity(0, 0)] * ca.nlpsol_n_out()
        inputs[0] = ca.Sparsity.dense(nlp["x"].numel())
        watcher = _PythonFunction(inputs, ca.Sparsity.scalar(), self._guarded(should_stop, 1))
        # With no file name, IPOPT does not read an ipopt.opt in the working directory.
        ipopt = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0, "option_file_name": ""}
        if self._deadline < math.inf:  # CasADi 3.7.0 skips the watcher in the restoration phase
            ipopt["max_wall_time"] = max(self._deadline - time.monotonic(), 1e-9)
        if "max_iter" in options:  # IPOPT counts in 32 bits, and no run gets that far.
            options = {**options, "max_iter": min(options["max_iter"], 2**31 - 1)}
        settings = {
            **(derivatives or {}),
            "ipopt": {**ipopt, **options},
            "iteration_callback": watcher,
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
        }
        with self._holding_interrupts():
            solver = ca.nlpsol("solver", "ipopt", dict(nlp), settings)
            result = solver(**arguments)
        if self._failure is not None:
            raise self._failure
        stats = solver.stats()
        reported = stats["return_status"]
        variables, multipliers = (result[key].full().ravel() for key in ("x", "lam_g"))
        status = _STATUSES.get(reported, "failed")
        return Outcome(variables, multipliers, status, reported, stats.get("iter_count", 0))
