"""`check`: one door to the test of the minimum principle, for swarms and for any system."""

from collections.abc import Iterable
from typing import Any

from swarm_gym.ocp.framework.node_choice import NodeChoice
from swarm_gym.ocp.framework.problem import Problem
from swarm_gym.ocp.framework.problem_check import check_problem
from swarm_gym.ocp.framework.shooting import SUBSTEPS
from swarm_gym.ocp.framework.verdict import Report, Tolerances
from swarm_gym.ocp.planning.nodes import plan_nodes
from swarm_gym.ocp.planning.objective import Objective
from swarm_gym.ocp.planning.plan import Plan
from swarm_gym.ocp.planning.plan_check import check_plan, check_swarm
from swarm_gym.ocp.planning.risk import DEFAULT_SHARE, share_of
from swarm_gym.scenario import ScenarioLike, load_scenario


def check(
    scenario: ScenarioLike | Problem | Plan,
    controls: Any = None,
    uncertain: Iterable[str] | None = None,
    nodes: int | None = None,
    *,
    rule: str = "auto",
    objective: str = "mean",
    share: float = DEFAULT_SHARE,
    tolerances: Tolerances | None = None,
    substeps: int = SUBSTEPS,
    seed: int = 0,
    samples: Any = None,
    weights: Any = None,
    final_time: float | None = None,
) -> Report:
    """Test `controls` against the minimum principle, for a scenario or for any `Problem`.

    `check(plan)` tests a `Plan` on the problem and the nodes that it was solved for. Otherwise
    the nodes are those that `solve_swarm` and `solve` use for the same arguments.
    A pass means stationary on these nodes, no more.

    For a `Problem`, `controls` may be a `Solution`, which brings its final time and, unless others
    are asked for, its nodes. `substeps`, `samples` and `weights` are as in `solve`. Without a
    `final_time` or a `Solution`, a free final time is that of the optimum nearest the controls.
    """
    if not isinstance(scenario, Problem):
        _refuse(
            "Only a Problem takes that",
            samples=samples is not None,
            weights=weights is not None,
            final_time=final_time is not None,
        )
    if isinstance(scenario, Plan):
        _refuse(
            "A plan is checked on its own problem and nodes. For others, call "
            "check(scenario, plan, ...)",
            controls=controls is not None,
            uncertain=uncertain is not None,
            nodes=nodes is not None,
            rule=rule != "auto",
            objective=objective != "mean",
            share=share != DEFAULT_SHARE,
            substeps=substeps != SUBSTEPS,
            seed=seed != 0,
        )
        return check_plan(scenario, tolerances)
    if controls is None:
        raise ValueError("check needs controls, unless its first argument is a Plan.")
    share = share_of(objective, share)
    if not isinstance(scenario, Problem):
        scenario = load_scenario(scenario).with_uncertain(uncertain)
        goal = Objective(scenario, plan_nodes(scenario, nodes, rule, seed), share)
        controls = controls.controls if isinstance(controls, Plan) else controls
        return check_swarm(goal, controls, tolerances)
    if objective != "mean":
        raise ValueError("A Problem minimises the mean; cvar is for scenarios.")
    choice = NodeChoice(nodes, rule, seed, samples, weights, uncertain)
    return check_problem(
        scenario, controls, choice, substeps, final_time, tolerances or Tolerances()
    )


def _refuse(reason: str, **given: bool) -> None:
    """Raise if an argument was given that would have no effect."""
    if names := [name for name, is_given in given.items() if is_given]:
        raise ValueError(f"{', '.join(names)} would be ignored. {reason}.")
