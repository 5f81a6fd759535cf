"""One solve: race some formations, search on fresh θ, then hand over to IPOPT."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from swarm_gym.common.checks import Array, Count, Positive, among, validated, whole
from swarm_gym.common.randomness import Stream, generator
from swarm_gym.gradients.batch import DEFAULT_SHARE
from swarm_gym.ocp.framework.quadrature import NodeChoice
from swarm_gym.ocp.planning.objective import Objective, make_objective
from swarm_gym.ocp.planning.plan import Plan, SolverRecord, checked_controls
from swarm_gym.ocp.planning.solve.formations import formations, race
from swarm_gym.ocp.planning.solve.shooting import refine, warms_up
from swarm_gym.ocp.planning.solve.state import OutOfTime, Progress, SolverState
from swarm_gym.scenario import ScenarioLike, load_scenario
from swarm_gym.scenario.scenario import weighted_twin
from swarm_gym.sim.simulator import simulator_for
from swarm_gym.sim.threads import num_threads

_MAX_SYMBOLIC_AGENTS = 40


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a solve. Its attribute `plan` is the best so far, marked unfinished."""

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self.plan = plan


@validated
@dataclass(frozen=True, eq=False, kw_only=True)
class SolverSettings:
    """What to minimise, and how. `solve_swarm` takes these as keywords."""

    uncertain: Any = None
    """The names of the parameters to keep uncertain. None keeps all, and `[]` none."""
    nodes: Count | None = None
    """The size of the quadrature in θ, as `rule` counts it."""
    rule: str = "auto"
    """"auto", "gauss", "sparse", "sobol" or "monte-carlo"."""
    samples: Any = None
    """Values of every uncertain parameter, as dicts, columns or an array, to stand in for the
    prior. They are the nodes, and the search draws from them."""
    weights: Any = None
    """One for each sample. They are equal by default."""
    objective: str = "mean"
    """"mean", or "cvar" for the mean of the worst `share` of θ."""
    share: Positive = DEFAULT_SHARE
    """The share of θ that "cvar" averages."""
    initial: Any = None
    """A `Plan` or controls to start from, in place of the race."""
    search_steps: Count | None = None
    """The default is 400, or 800 with no effort if the nodes or the coupling are sampled."""
    max_iterations: Count | None = None
    """IPOPT's limit on the nodes. With effort the default is 1,000, or 50 after a warm-up. Without,
    it is 300, or 3 on sampled nodes, which are soon overfitted, and under `sampled` coupling."""
    backend: Annotated[str, among(("numba", "symbolic"))] = "numba"
    """"numba" for the adjoint, or "symbolic" for CasADi's own derivatives."""
    seed: Count = 0
    """Seeds the search and any sampled nodes."""
    time_budget: Positive | None = None
    """Seconds after which to return an unfinished plan."""


def objective_for(scenario: ScenarioLike, settings: SolverSettings) -> Objective:
    scenario = load_scenario(scenario).with_uncertain(settings.uncertain)
    if settings.backend == "symbolic":
        agents = scenario.attackers + scenario.defenders
        whole("With the symbolic backend, the number of agents", agents, 1, _MAX_SYMBOLIC_AGENTS)
        if settings.objective == "cvar":
            raise ValueError("The symbolic backend minimises the mean; cvar needs numba.")
    own = settings.samples, settings.weights
    choice = NodeChoice(settings.nodes, settings.rule, settings.seed, *own)
    return make_objective(scenario, choice, settings.objective, settings.share)


def solve_plan(
    goal: Objective,
    settings: SolverSettings,
    earlier: Plan | None = None,
    progress: Progress | None = None,
    checkpoint: Callable[[Plan], None] | None = None,
) -> Plan:
    """Go on from an `earlier` plan for the same goal, unless it has had its whole budget.

    `checkpoint` gets the best plan so far every few seconds, and the last however the solve ends.
    """
    record = _new_record(goal, settings)
    starts = []
    if settings.initial is not None:
        starts = [checked_controls(goal.scenario, settings.initial)]
    if earlier:
        if (
            earlier.finished
            and record["search_steps"] <= earlier.solver["search_steps"]
            and record["max_iterations"] <= earlier.solver["max_iterations"]
        ):
            return earlier
        starts = _resumed_starts(earlier, record, starts)
    state = SolverState(goal, record, settings.time_budget, progress, checkpoint)
    simulator = simulator_for(weighted_twin(goal.scenario))
    starts = starts or formations(simulator.scenario)
    if simulator.placement.always_coincide:
        # Softened costates hide what attackers at one point do to IPOPT's gradient, so try it now.
        simulator.differentiate(goal.scenario.theta_rows([{}]), starts[0][None])
    try:
        state.offer(earlier.controls if earlier else starts[0])
        status = _run_stages(state, starts)
    except OutOfTime:
        status = "time_budget"
    except KeyboardInterrupt:
        if state.score == np.inf:
            raise
        raise Interrupted(state.keep("interrupted")) from None
    return state.keep(status)


def _new_record(goal: Objective, settings: SolverSettings) -> SolverRecord:
    if goal.scenario.effort:
        steps, iterations = 400, 50 if warms_up(goal) else 1000
    elif goal.has_random_nodes or goal.has_luck:
        # IPOPT soon learns a sample of θ by heart, and cannot see luck. The search must do it all.
        steps, iterations = 800, 3
    else:
        steps, iterations = 400, 300
    return SolverRecord(
        objective=settings.objective,
        share=goal.share,
        backend=settings.backend,
        seed=settings.seed,
        search_steps=steps if settings.search_steps is None else settings.search_steps,
        max_iterations=iterations if settings.max_iterations is None else settings.max_iterations,
        raced=0,
        race_scores=[],
        searched=0,
        warm_up_iterations=0,
        iterations=0,
        ipopt_status=None,
        seconds=0.0,
        core_seconds=0.0,
        threads=num_threads(),
        stage_costs={},
    )


def _resumed_starts(earlier: Plan, record: SolverRecord, starts: list[Array]) -> list[Array]:
    """Take over the counts of `earlier`, and return the controls to go on from, or none to race."""
    done, under_way = earlier.solver, earlier.under_way
    record["seconds"], record["core_seconds"] = done["seconds"], done["core_seconds"]
    if under_way is None:
        if not (starts or earlier.finished or done["searched"] or done["iterations"]):
            return []  # It kept nothing of its race.
    elif len(under_way) > 1 and done["search_steps"] != record["search_steps"]:
        return []  # The heats have another length now.
    record["raced"], record["race_scores"] = done["raced"], done["race_scores"]
    record["searched"], record["iterations"] = done["searched"], done["iterations"]
    record["warm_up_iterations"] = done["warm_up_iterations"]
    record["stage_costs"] = done["stage_costs"]
    return [earlier.controls] if under_way is None else list(under_way)


def _run_stages(state: SolverState, starts: list[Array]) -> str:
    record = state.record
    random = generator(Stream.SEARCH, record["seed"], record["searched"])
    has_searched = record["searched"] >= record["search_steps"]
    was_in_ipopt = has_searched and (record["iterations"] or record["warm_up_iterations"])
    if not record["stage_costs"]:
        state.end_stage("start")
    controls = starts[0]
    if len(starts) > 1:
        controls = race(state, starts, random)
        state.end_stage("race")
    if not has_searched:
        _search(state, controls, random)
    status = refine(state, controls if was_in_ipopt else state.controls)
    state.end_stage("ipopt")
    return status


def _search(state: SolverState, controls: Array, random: np.random.Generator) -> None:
    record = state.record
    total = record["search_steps"]
    search = state.search(controls, random)
    is_monitor_exact = not (state.objective.has_random_nodes or state.objective.has_luck)
    try:
        for step in range(record["searched"], total):
            search.step(step / total)
            done = record["searched"] = step + 1
            # Late iterates differ by less than a sampled monitor's error, and the last is best.
            is_due = done % 10 == 0 if is_monitor_exact else done % 200 == 0 and 2 * done <= total
            if is_due or done == total:
                state.offer(search.controls)
                state.end_stage("search")
            state.tick("search", done, total, [search.controls])
    except OutOfTime:
        state.offer(search.controls)
        raise
