"""`check`: one door to the test of the minimum principle, for swarms and for any system."""

from collections.abc import Iterable
from typing import Any, overload

from swarm_gym.common.checks import known_keywords
from swarm_gym.ocp.framework.definition import Problem
from swarm_gym.ocp.framework.problem_check import check_problem
from swarm_gym.ocp.framework.quadrature import NodeChoice
from swarm_gym.ocp.framework.solver import SUBSTEPS
from swarm_gym.ocp.framework.verdict import ProblemReport, Report, Tolerances
from swarm_gym.ocp.planning.objective import make_objective
from swarm_gym.ocp.planning.plan import Plan
from swarm_gym.ocp.planning.plan_check import PlanReport, check_plan, check_swarm
from swarm_gym.scenario import ScenarioLike, load_scenario

_NODE_KEYWORDS = "rule", "seed", "samples", "weights"


@overload
def check(scenario: Problem, *given: Any, **named: Any) -> ProblemReport: ...


@overload
def check(scenario: ScenarioLike | Plan, *given: Any, **named: Any) -> PlanReport: ...


def check(
    scenario: ScenarioLike | Problem | Plan,
    controls: Any = None,
    uncertain: Iterable[str] | None = None,
    nodes: int | None = None,
    *,
    tolerances: Tolerances | None = None,
    **keywords: Any,
) -> Report:
    """Test whether controls are a local optimum, as far as the minimum principle can tell.

    `check(plan)` tests a `Plan` on the problem and the nodes that it was solved for. Otherwise the
    nodes are those that `solve_swarm` and `solve` use for the same arguments. A pass means
    a local minimum on these nodes. Under `sampled` coupling only finite steps can test a plan.

    Args:
        scenario: A `Plan`; an environment id, a TOML file or a `Scenario`; or any `Problem`.
        controls: For a scenario, a `Plan` or an array (horizon, K, 3). For a `Problem`, an array
            (intervals, m) or a `Solution`, which brings its times and by default its nodes.
        uncertain: The parameters to keep uncertain. None keeps all.
        nodes: How many nodes in θ.
        tolerances: What to allow, in place of the defaults.
        **keywords: `rule`, `seed`, `samples` and `weights`, and for a scenario `objective` and
            `share`, all as in `SolverSettings`. A `Problem` takes `substeps` and `intervals` as in
            `solve`, and a free `final_time`, by default that of the optimum nearest the controls.

    Returns:
        The verdict and its evidence: a `ProblemReport`, or else a `PlanReport`.
    """
    if isinstance(scenario, Plan):
        given = {"controls": controls, "uncertain": uncertain, "nodes": nodes, **keywords}
        if names := [name for name, value in given.items() if value is not None]:
            raise ValueError(
                f"{', '.join(names)} would be ignored. A plan is checked on its own problem and "
                "nodes. For others, call check(scenario, plan, ...)."
            )
        return check_plan(scenario, tolerances)
    if controls is None:
        raise ValueError("check needs controls, unless its first argument is a Plan.")
    placing = {key: keywords.pop(key) for key in _NODE_KEYWORDS if key in keywords}
    if not isinstance(scenario, Problem):
        known_keywords(keywords, (*_NODE_KEYWORDS, "objective", "share"))
        scenario = load_scenario(scenario).with_uncertain(uncertain)
        goal = make_objective(scenario, NodeChoice(nodes, **placing), **keywords)
        return check_swarm(goal, controls, tolerances)
    known_keywords(keywords, (*_NODE_KEYWORDS, "substeps", "intervals", "final_time"))
    if isinstance(controls, Plan):  # It is for a `swarm_problem`.
        controls = controls.controls.reshape(len(controls.controls), -1)
    options: dict[str, Any] = {
        "substeps": SUBSTEPS,
        "intervals": None,
        "final_time": None,
    } | keywords
    choice = NodeChoice(nodes, uncertain=uncertain, **placing)
    tolerances = tolerances or Tolerances()
    return check_problem(scenario, controls, choice=choice, tolerances=tolerances, **options)
