"""A solve's settings, with their defaults, as the record that its plan will keep."""

from swarm_gym.common.checks import one_of, whole
from swarm_gym.ocp.planning.objective import Objective
from swarm_gym.ocp.planning.plan import SolverRecord
from swarm_gym.ocp.planning.solve.refinement import warms_up
from swarm_gym.ocp.planning.solve.shooting import BACKENDS, MAX_SYMBOLIC_AGENTS
from swarm_gym.sim.threads import num_threads

# The search is longer where it has to do the fine work too.
_SEARCH_STEPS = 400
_LONG_SEARCH_STEPS = 800


def _rests_on_the_search(goal: Objective) -> bool:
    """With free control, IPOPT soon learns a sample of θ by heart. It cannot see luck at all."""
    is_noisy = goal.is_sampled or goal.scenario.coupling == "sampled"
    return is_noisy and not goal.scenario.effort


def _default_iterations(goal: Objective) -> int:
    if _rests_on_the_search(goal):
        return 3
    if goal.scenario.effort:
        return 50 if warms_up(goal) else 1000
    return 300


def new_record(
    goal: Objective,
    objective: str,
    backend: str,
    seed: int,
    search_steps: int | None,
    max_iterations: int | None,
) -> SolverRecord:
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
    return record


def _check_solvable(goal: Objective, record: SolverRecord) -> None:
    scenario = goal.scenario
    if record["backend"] == "symbolic":
        agents = scenario.attackers + scenario.defenders
        whole("With the symbolic backend, the number of agents", agents, 1, MAX_SYMBOLIC_AGENTS)
        if record["objective"] != "mean":
            raise ValueError("The symbolic backend minimises the mean; cvar needs numba.")
