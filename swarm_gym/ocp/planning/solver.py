"""`solve_swarm`: race some formations, search on fresh θ, then hand over to IPOPT."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from swarm_gym._checks import Array, one_of, whole
from swarm_gym._files import PathLike, check_writable
from swarm_gym._seeds import Stream, generator
from swarm_gym.ocp.framework.quadrature import Quadrature, make_quadrature, sobol
from swarm_gym.ocp.framework.shooting import deadline_after
from swarm_gym.ocp.planning.formations import formations
from swarm_gym.ocp.planning.plan import Plan, checked_controls, load_plan
from swarm_gym.ocp.planning.refinement import BACKENDS, MAX_SYMBOLIC_AGENTS, refine
from swarm_gym.ocp.planning.risk import DEFAULT_SHARE, risk, share_of
from swarm_gym.ocp.planning.search import Descent, annealed
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.sim.ensemble import loss_of
from swarm_gym.sim.simulator import simulator_for
from swarm_gym.sim.threads import num_threads

# progress(phase, done, total, best objective so far)
Progress: TypeAlias = Callable[[str, int, int, float], None]

SEARCH_STEPS = 400
_CHECKPOINT_SECONDS = 5.0
_MONITOR_NODES = 512
# The race: how many formations go on, and for what share of the search's steps.
_HEATS = ((10, 0.05), (4, 0.15))


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. `plan` is the best so far, marked unfinished."""

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self.plan = plan


class _OutOfTime(Exception):
    pass


def solve_swarm(
    scenario: ScenarioLike = FLAGSHIP,
    uncertain: Iterable[str] | None = None,
    nodes: int | None = None,
    *,
    rule: str = "auto",
    objective: str = "mean",
    share: float = DEFAULT_SHARE,
    initial: Any = None,
    search_steps: int = SEARCH_STEPS,
    max_iterations: int | None = None,
    backend: str = "numba",
    seed: int = 0,
    time_budget: float | None = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    progress: Progress | None = None,
) -> Plan:
    """Find one open-loop plan for all θ. `uncertain=[]` gives the nominal plan.

    `initial` is a `Plan` or controls to start from. `max_iterations` limits IPOPT; by default it
    is 300, and 10 on sampled nodes, which IPOPT soon overfits. The best plan so far is kept at
    `checkpoint`, and `resume` goes on from there.
    """
    scenario = load_scenario(scenario).with_uncertain(uncertain)
    quadrature = make_quadrature(scenario.priors, nodes, rule, seed)
    if max_iterations is None:
        max_iterations = 10 if quadrature.is_sampled else 300
    record = {
        "objective": objective,
        "share": share_of(objective, share),
        "backend": one_of("backend", backend, BACKENDS),
        "seed": whole("seed", seed, 0),
        "search_steps": whole("search_steps", search_steps, 0),
        "max_iterations": whole("max_iterations", max_iterations, 0),
        "searched": 0,
        "iterations": 0,
        "ipopt_status": None,
        "seconds": 0.0,
        "threads": num_threads(),
    }
    if scenario.coupling == "sampled":
        raise ValueError("'sampled' coupling has no gradient; solve under 'weighted' instead.")
    if backend == "symbolic":
        agents = scenario.attackers + scenario.defenders
        whole("With the symbolic backend, the number of agents", agents, 1, MAX_SYMBOLIC_AGENTS)
        if objective != "mean":
            raise ValueError("The symbolic backend minimises the mean; cvar needs numba.")
    if checkpoint is not None:
        check_writable(checkpoint)
    elif resume:
        raise ValueError("resume needs the path of a checkpoint.")
    if resume and checkpoint is not None and Path(checkpoint).exists():
        initial = earlier = load_plan(Path(checkpoint), scenario)
        same = earlier.scenario == scenario and earlier.solver["share"] == record["share"]
        if not (same and np.array_equal(earlier.quadrature.thetas, quadrature.thetas)):
            raise ValueError(f"{checkpoint} is for another scenario, objective or set of nodes.")
        done = earlier.solver
        if earlier.finished and all(
            record[k] <= done[k] for k in ("search_steps", "max_iterations")
        ):
            return earlier
        record |= {key: done[key] for key in ("searched", "iterations", "seconds")}
    if initial is not None:
        initial = checked_controls(scenario, getattr(initial, "controls", initial))
    deadline = deadline_after(time_budget)
    return _Solve(scenario, quadrature, record, deadline, checkpoint, progress).run(initial)


class _Solve:
    """One solve's phases, around the best controls so far."""

    def __init__(
        self,
        scenario: Scenario,
        quadrature: Quadrature,
        record: dict[str, Any],
        deadline: float,
        checkpoint: PathLike | None,
        progress: Progress | None,
    ) -> None:
        self.scenario, self.quadrature, self.record = scenario, quadrature, record
        self.deadline, self.checkpoint, self.progress = deadline, checkpoint, progress
        self.began = self.saved = time.monotonic()
        self.random = generator(Stream.SEARCH, record["seed"], record["searched"])
        self.best, self.best_score = np.zeros(scenario.control_shape), np.inf
        self.monitor = quadrature
        if quadrature.is_sampled:  # a plan can learn its sampled nodes by heart, so judge on others
            axes = len(scenario.priors.uncertain)
            points = sobol(axes, _MONITOR_NODES, generator(Stream.MONITOR, record["seed"]))
            weights = np.full(_MONITOR_NODES, 1 / _MONITOR_NODES)
            self.monitor = Quadrature("sobol", scenario.priors.quantiles(points), weights)

    def run(self, initial: Array | None) -> Plan:
        try:
            starts = formations(self.scenario) if initial is None else [initial]
            self._offer(starts[0])
            self._search(self._race(starts))
            status = self._refine()
        except _OutOfTime:
            status = "time_budget"
        except KeyboardInterrupt:
            if self.best_score == np.inf:
                raise
            raise Interrupted(self._keep("interrupted")) from None
        return self._keep(status)

    def _costs(self, controls: Array, nodes: Quadrature) -> Array:
        return loss_of(simulator_for(self.scenario).hazard(nodes.thetas, controls[None]))

    def _offer(self, controls: Array) -> float:
        costs = self._costs(controls, self.monitor)
        score = risk(costs, self.monitor.weights, self.record["share"])
        if score <= self.best_score:
            self.best, self.best_score = controls, score
        return score

    def _keep(self, status: str) -> Plan:
        cost = float(self.quadrature.weights @ self._costs(self.best, self.quadrature))
        seconds = self.record["seconds"] + time.monotonic() - self.began
        record = self.record | {"seconds": round(seconds, 1)}
        plan = Plan(self.best, self.scenario, self.quadrature, cost, status, record)
        if self.checkpoint is not None:
            plan.save(self.checkpoint)
        self.saved = time.monotonic()
        return plan

    def _tick(self, phase: str, done: int, total: int) -> None:
        if self.progress:
            self.progress(phase, done, total, self.best_score)
        if self.checkpoint is not None and time.monotonic() > self.saved + _CHECKPOINT_SECONDS:
            self._keep("running")
        if time.monotonic() > self.deadline:
            raise _OutOfTime

    def _descent(self, controls: Array) -> Descent:
        return Descent(self.scenario, controls, self.random, self.record["share"])

    def _race(self, starts: list[Array]) -> Array:
        if len(starts) == 1:
            return starts[0]
        heats = [(places, round(part * self.record["search_steps"])) for places, part in _HEATS]
        done, total = 0, sum(places * steps for places, steps in heats)
        runners = [self._descent(controls) for controls in starts]
        for places, steps in heats:
            scores = []
            for runner in runners[:places]:
                for step in range(steps):
                    runner.step(1.5 * annealed(step / steps))
                    done += 1
                    self._tick("race", done, total)
                scores.append(self._offer(runner.controls))
            runners = [runners[index] for index in np.argsort(scores)]
        return runners[0].controls

    def _search(self, controls: Array) -> None:
        descent, total = self._descent(controls), self.record["search_steps"]
        for step in range(self.record["searched"], total):
            descent.step(annealed(step / total))
            self.record["searched"] = step + 1
            if (total - 1 - step) % (100 if self.quadrature.is_sampled else 10) == 0:
                self._offer(descent.controls)
            self._tick("search", step + 1, total)

    def _refine(self) -> str:
        record, earlier = self.record, self.record["iterations"]
        iterates: list[Any] = []

        def on_iterate(controls: Array) -> None:
            iterates.append(self._offer(controls))
            record["iterations"] = earlier + len(iterates) - 1
            self._tick("ipopt", record["iterations"], record["max_iterations"])

        left = record["max_iterations"] - earlier
        if left <= 0:
            return "iteration_limit"
        problem = self.scenario, self.quadrature, self.best, record["share"]
        outcome = refine(*problem, record["backend"], left, on_iterate)
        record["ipopt_status"] = outcome.ipopt_status
        # IPOPT's verdict is on its last iterate, and holds only if that is as good as the best.
        last_is_best = iterates and iterates[-1] <= self.best_score * (1 + 1e-3) + 1e-9
        if outcome.status in ("converged", "acceptable") and not last_is_best:
            return "kept_earlier"
        return outcome.status
