"""`solve_swarm`: race some formations, search on fresh θ, then hand over to IPOPT."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from swarm_gym._checks import Array, one_of, whole
from swarm_gym._claims import claim
from swarm_gym._files import PathLike
from swarm_gym._random_streams import Stream, generator
from swarm_gym.gradients.risk import DEFAULT_SHARE, share_of
from swarm_gym.ocp.framework.nlp.solver import deadline_after
from swarm_gym.ocp.planning.nodes import plan_nodes, sobol_nodes
from swarm_gym.ocp.planning.objective import Objective
from swarm_gym.ocp.planning.plan import Plan, SolverRecord, checked_controls, load_plan
from swarm_gym.ocp.planning.solve.formations import formations
from swarm_gym.ocp.planning.solve.incumbent import Incumbent, OutOfTime, Progress, Supervision
from swarm_gym.ocp.planning.solve.race import race
from swarm_gym.ocp.planning.solve.refinement import BACKENDS, MAX_SYMBOLIC_AGENTS, Refinement
from swarm_gym.ocp.planning.solve.search import Search
from swarm_gym.scenario import ScenarioLike, load_scenario
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.sim.threads import num_threads

# The search is longer where it has to do the fine work too.
_SEARCH_STEPS, _LONG_SEARCH_STEPS = 400, 800
# With effort and this many nodes, IPOPT first works on a rule that is this many times coarser.
_WARM_UP_FROM, _COARSENING = 100, 8


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve.

    Args:
        plan: The best so far, marked unfinished. It is kept as the attribute `plan`.
    """

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self.plan = plan


def solve_swarm(
    scenario: ScenarioLike = FLAGSHIP,
    uncertain: Iterable[str] | None = None,
    nodes: int | None = None,
    *,
    rule: str = "auto",
    objective: str = "mean",
    share: float = DEFAULT_SHARE,
    initial: Any = None,
    search_steps: int | None = None,
    max_iterations: int | None = None,
    backend: str = "numba",
    seed: int = 0,
    time_budget: float | None = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    force: bool = False,
    progress: Progress | None = None,
) -> Plan:
    """Find one open-loop plan for all θ.

    Args:
        scenario: An environment id, a TOML file or a `Scenario`. Under `sampled` coupling, the
            search and every score draw lots, and IPOPT works under `weighted`.
        uncertain: The parameters to keep uncertain. None keeps all; `[]` gives the nominal plan.
        nodes: The size of the quadrature in θ, as `rule` counts it.
        rule: "auto", "gauss", "sparse", "sobol" or "monte-carlo".
        objective: "mean", or "cvar" for the mean of the worst `share` of θ.
        share: The share of θ that "cvar" averages.
        initial: A `Plan` or controls to start from, in place of the race.
        search_steps: Steps of the stochastic search. The default is 400, or 800 if there is
            no effort and the nodes or the coupling are sampled.
        max_iterations: IPOPT's limit on the nodes. The default depends on them and on the effort.
        backend: "numba" for the adjoint, or "symbolic" for CasADi's own derivatives.
        seed: Seeds the search and any sampled nodes.
        time_budget: Seconds after which to return an unfinished plan.
        checkpoint: A file in which to keep the best plan so far. It is locked meanwhile.
        resume: Whether to go on from `checkpoint`. If not, an earlier file is moved aside.
        force: Whether to delete that file instead.
        progress: Called with the phase, its steps done and in all, and the best objective so far.

    Returns:
        The plan. `plan.converged` is IPOPT's word on it, and `check(plan)` the minimum principle's.
    """
    scenario = load_scenario(scenario).with_uncertain(uncertain)
    goal = Objective(scenario, plan_nodes(scenario, nodes, rule, seed), share_of(objective, share))
    if search_steps is None:
        search_steps = _LONG_SEARCH_STEPS if _rests_on_the_search(goal) else _SEARCH_STEPS
    if max_iterations is None:
        max_iterations = _default_iterations(goal)
    record = SolverRecord(
        objective=objective,
        share=goal.share,
        backend=one_of("backend", backend, BACKENDS),
        seed=whole("seed", seed, 0),
        search_steps=whole("search_steps", search_steps, 0),
        max_iterations=whole("max_iterations", max_iterations, 0),
        raced=0,
        race_scores=[],
        searched=0,
        warm_up_iterations=0,
        iterations=0,
        ipopt_status=None,
        seconds=0.0,
        core_seconds=0.0,
        threads=num_threads(),
    )
    _check_solvable(goal, record)
    starts = None
    if initial is not None:
        starts = [checked_controls(scenario, getattr(initial, "controls", initial))]
    path = None if checkpoint is None else Path(checkpoint)
    if resume and path is None:
        raise ValueError("resume needs the path of a checkpoint.")
    with claim(path, force=force) if path else nullcontext() as held:
        earlier = None
        if resume and path and held and held.resume_from(path):
            earlier = _earlier_plan(path, goal)
            done = earlier.solver
            enough = (
                search_steps <= done["search_steps"] and max_iterations <= done["max_iterations"]
            )
            if earlier.finished and enough:
                return earlier
            starts = _resumed_starts(earlier, record, starts)
        supervision = Supervision(deadline_after(time_budget), path, progress)
        starts = starts or formations(goal.scenario)
        return _solve(Incumbent(goal, record, supervision), starts, earlier)


def _rests_on_the_search(goal: Objective) -> bool:
    """With free control, IPOPT soon learns a sample of θ by heart. It cannot see lots at all."""
    is_noisy = goal.nodes.is_sampled or goal.asked.coupling == "sampled"
    return is_noisy and not goal.scenario.effort


def _warms_up(goal: Objective) -> bool:
    return bool(goal.scenario.effort) and len(goal.nodes.weights) >= _WARM_UP_FROM


def _default_iterations(goal: Objective) -> int:
    if _rests_on_the_search(goal):
        return 3
    if goal.scenario.effort:
        return 50 if _warms_up(goal) else 1000
    return 300


def _check_solvable(goal: Objective, record: SolverRecord) -> None:
    scenario = goal.scenario
    if record["backend"] == "symbolic":
        agents = scenario.attackers + scenario.defenders
        whole("With the symbolic backend, the number of agents", agents, 1, MAX_SYMBOLIC_AGENTS)
        if record["objective"] != "mean":
            raise ValueError("The symbolic backend minimises the mean; cvar needs numba.")


def _earlier_plan(checkpoint: Path, goal: Objective) -> Plan:
    earlier = load_plan(checkpoint, goal.scenario)
    same = earlier.scenario == goal.asked and earlier.solver["share"] == goal.share
    if not (same and np.array_equal(earlier.quadrature.thetas, goal.nodes.thetas)):
        raise ValueError(f"{checkpoint} is for another scenario, objective or set of nodes.")
    return earlier


def _resumed_starts(
    earlier: Plan, record: SolverRecord, starts: list[Array] | None
) -> list[Array] | None:
    """Take over the counts of `earlier`, and return the controls to go on from."""
    done, under_way = earlier.solver, earlier.under_way
    record["seconds"], record["core_seconds"] = done["seconds"], earlier.core_seconds
    past_race = earlier.finished or done["searched"] or done["iterations"]
    if under_way is None:  # a finished plan, or one stopped at once or by the first release
        if not (past_race or starts):
            return None
    elif len(under_way) > 1 and done["search_steps"] != record["search_steps"]:
        return None  # the heats have another length now
    record["raced"], record["race_scores"] = done.get("raced", 0), done.get("race_scores", [])
    record["searched"], record["iterations"] = done["searched"], done["iterations"]
    record["warm_up_iterations"] = done.get("warm_up_iterations", 0)
    record["stage_costs"] = done.get("stage_costs", {})
    return [earlier.controls] if under_way is None else list(under_way)


def _solve(incumbent: Incumbent, starts: Sequence[Array], earlier: Plan | None) -> Plan:
    record = incumbent.record
    random = generator(Stream.SEARCH, record["seed"], record["searched"])
    in_ipopt = record["iterations"] or record["warm_up_iterations"]
    in_ipopt = in_ipopt and record["searched"] >= record["search_steps"]
    try:
        incumbent.offer(starts[0] if earlier is None else earlier.controls)
        if not record.get("stage_costs"):
            incumbent.end_stage("start")
        controls = starts[0]
        if len(starts) > 1:
            controls = race(incumbent, starts, random)
            incumbent.end_stage("race")
        if record["searched"] < record["search_steps"]:
            _search(incumbent, controls, random)
        status = _refine(incumbent, controls if in_ipopt else incumbent.controls)
        incumbent.end_stage("ipopt")
    except OutOfTime:
        status = "time_budget"
    except KeyboardInterrupt:
        if incumbent.score == np.inf:
            raise
        raise Interrupted(incumbent.keep("interrupted")) from None
    return incumbent.keep(status)


def _search(incumbent: Incumbent, controls: Array, random: np.random.Generator) -> None:
    record = incumbent.record
    total = record["search_steps"]
    search = Search(incumbent.objective, controls, random)
    is_monitor_exact = not (incumbent.objective.nodes.is_sampled or incumbent.monitor.lots.size)
    try:
        for step in range(record["searched"], total):
            search.step(step / total)
            done = record["searched"] = step + 1
            # Late iterates differ by less than a sampled monitor's error, and the last is best.
            is_due = done % 10 == 0 if is_monitor_exact else done % 200 == 0 and 2 * done <= total
            if is_due or done == total:
                incumbent.offer(search.controls)
                incumbent.end_stage("search")
            incumbent.tick("search", done, total, [search.controls])
    except OutOfTime:
        incumbent.offer(search.controls)
        raise


def _refine(incumbent: Incumbent, controls: Array) -> str:
    record, goal = incumbent.record, incumbent.objective
    left = record["max_iterations"] - record["iterations"]
    if left <= 0:
        return "iteration_limit"
    if _warms_up(goal) and not record["iterations"]:
        controls = _warm_up(incumbent, controls)
    is_due, counts = _pace(incumbent, goal), itertools.count(record["iterations"])

    def on_iterate(iterate: Array) -> None:
        record["iterations"] = next(counts)
        if is_due(record["iterations"]):
            incumbent.offer(iterate)
        incumbent.tick("ipopt", record["iterations"], record["max_iterations"], [iterate])

    outcome = Refinement(goal, on_iterate).run(controls, left, record["backend"])
    record["ipopt_status"] = outcome.ipopt_status
    score = incumbent.offer(outcome.variables)
    if outcome.status not in ("converged", "acceptable"):
        return outcome.status
    # IPOPT's verdict is on its last iterate. With free control that may have overfitted its nodes,
    # and under `sampled` coupling it is for another model.
    is_trusted = goal.scenario.effort and goal.scenario is goal.asked
    if not (is_trusted or score <= incumbent.score * (1 + 1e-3) + 1e-9):
        return "kept_earlier"
    incumbent.adopt(outcome.variables, score)
    return outcome.status


def _warm_up(incumbent: Incumbent, controls: Array) -> Array:
    """It may do as much work again as `max_iterations` allows on all the nodes."""
    record, goal = incumbent.record, incumbent.objective
    count = 2 ** round(math.log2(len(goal.nodes.weights) / _COARSENING))
    coarse = goal.on(sobol_nodes(goal.scenario, count, Stream.WARM_UP, record["seed"]))
    total, is_due = _COARSENING * record["max_iterations"], _pace(incumbent, coarse)
    counts = itertools.count(record["warm_up_iterations"])

    def on_iterate(iterate: Array) -> None:
        done = record["warm_up_iterations"] = min(next(counts), total)
        if done and is_due(done):
            incumbent.offer(iterate)
        incumbent.tick("warm-up", done, total, [iterate])

    left = total - record["warm_up_iterations"]
    return Refinement(goal, on_iterate).warm_up(coarse, controls, left)


def _pace(incumbent: Incumbent, iterated: Objective) -> Callable[[int], bool]:
    """Which iterates to score. With effort they change smoothly, so a few will do."""
    ratio = len(incumbent.monitor) / len(iterated.nodes.weights)
    period = math.ceil(4 * ratio) if iterated.scenario.effort else 1
    return lambda iteration: iteration % period == 0
