"""`solve_swarm`: race some formations, search on fresh θ, then hand over to IPOPT."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.common.randomness import Stream, generator
from swarm_gym.gradients.risk import DEFAULT_SHARE, share_of
from swarm_gym.ocp.framework.deadline import OutOfTime, deadline_after
from swarm_gym.ocp.framework.integration.node_choice import NodeChoice
from swarm_gym.ocp.planning.nodes import plan_nodes
from swarm_gym.ocp.planning.objective import Objective
from swarm_gym.ocp.planning.plan import Plan, checked_controls
from swarm_gym.ocp.planning.solve.formations import formations
from swarm_gym.ocp.planning.solve.race import race
from swarm_gym.ocp.planning.solve.refinement import refine
from swarm_gym.ocp.planning.solve.resuming import earlier_plan, is_enough, resumed_starts
from swarm_gym.ocp.planning.solve.search import run_search
from swarm_gym.ocp.planning.solve.settings import new_record
from swarm_gym.ocp.planning.solve.solver_state import Progress, SolverState, Supervision
from swarm_gym.scenario import Scenario, ScenarioLike, Thetas, load_scenario
from swarm_gym.scenario.catalog import FLAGSHIP
from swarm_gym.sim.simulator import simulator_for
from swarm_gym.storage.claims import claim
from swarm_gym.storage.files import PathLike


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
    samples: Thetas | None = None,
    weights: Any = None,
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
            search and every score draw luck, and IPOPT works under `weighted`.
        uncertain: The parameters to keep uncertain. None keeps all; `[]` gives the nominal plan.
        nodes: The size of the quadrature in θ, as `rule` counts it.
        rule: "auto", "gauss", "sparse", "sobol" or "monte-carlo".
        samples: Values of θ that stand in for the prior, such as a posterior's: dicts, columns or
            an array. They are the nodes, and the search draws from them. They must name every
            parameter that is uncertain.
        weights: One for each sample. They are equal by default.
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
    choice = NodeChoice(nodes, rule, seed, samples, weights)
    goal = Objective(scenario, plan_nodes(scenario, choice), share_of(objective, share))
    record = new_record(goal, objective, backend, seed, search_steps, max_iterations)
    starts = None
    if initial is not None:
        starts = [checked_controls(scenario, initial)]
    path = None if checkpoint is None else Path(checkpoint)
    if resume and path is None:
        raise ValueError("resume needs the path of a checkpoint.")
    with claim(path, force=force) if path else nullcontext() as held:
        earlier = None
        if resume and path and held and held.resume_from(path):
            earlier = earlier_plan(path, goal)
            if is_enough(earlier, record):
                return earlier
            starts = resumed_starts(earlier, record, starts)
        supervision = Supervision(deadline_after(time_budget), path, progress)
        starts = starts or formations(goal.twin)
        _check_differentiable(goal.twin, starts[0])
        return _solve(SolverState(goal, record, supervision), starts, earlier)


def _check_differentiable(scenario: Scenario, controls: Array) -> None:
    """Softened costates hide what attackers at one point do to IPOPT's gradient, so try it now."""
    simulator = simulator_for(scenario)
    if simulator.placement.always_coincide:
        simulator.differentiate(scenario.theta_rows([{}]), controls[None])


def _solve(state: SolverState, starts: Sequence[Array], earlier: Plan | None) -> Plan:
    record = state.record
    random = generator(Stream.SEARCH, record["seed"], record["searched"])
    in_ipopt = record["iterations"] or record["warm_up_iterations"]
    in_ipopt = in_ipopt and record["searched"] >= record["search_steps"]
    try:
        state.offer(starts[0] if earlier is None else earlier.controls)
        if not record.get("stage_costs"):
            state.end_stage("start")
        controls = starts[0]
        if len(starts) > 1:
            controls = race(state, starts, random)
            state.end_stage("race")
        if record["searched"] < record["search_steps"]:
            run_search(state, controls, random)
        status = refine(state, controls if in_ipopt else state.controls)
        state.end_stage("ipopt")
    except OutOfTime:
        status = "time_budget"
    except KeyboardInterrupt:
        if state.score == np.inf:
            raise
        raise Interrupted(state.keep("interrupted")) from None
    return state.keep(status)
