"""`check`: one door to the test of the minimum principle, for swarms and for any system."""

from collections.abc import Iterable
from typing import Any, overload

from swarm_gym.gradients.batch import DEFAULT_SHARE
from swarm_gym.ocp.framework.definition import Problem
from swarm_gym.ocp.framework.problem_check import check_problem
from swarm_gym.ocp.framework.quadrature import NodeChoice
from swarm_gym.ocp.framework.solver import SUBSTEPS
from swarm_gym.ocp.framework.verdict import Report, Tolerances
from swarm_gym.ocp.planning.objective import make_objective
from swarm_gym.ocp.planning.plan import Plan
from swarm_gym.ocp.planning.plan_check import PlanReport, check_plan, check_swarm
from swarm_gym.scenario import ScenarioLike, load_scenario


@overload
def check(scenario: Problem, *given: Any, **named: Any) -> Report: ...


@overload
def check(scenario: ScenarioLike | Plan, *given: Any, **named: Any) -> PlanReport: ...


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
    intervals: Any = None,
) -> Report:
    """Test whether controls are a local optimum, as far as the minimum principle can tell.

    `check(plan)` tests a `Plan` on the problem and the nodes that it was solved for. Otherwise the
    nodes are those that `solve_swarm` and `solve` use for the same arguments. A pass means
    a local minimum on these nodes. Under `sampled` coupling only finite steps can test a plan.

    Args:
        scenario: A `Plan`, which takes no other argument but `tolerances`; or an environment id, a
            TOML file or a `Scenario`; or any `Problem`.
        controls: For a scenario, a `Plan` or an array (horizon, K, 3). For a `Problem`, an array
            (intervals, m) or a `Solution`, which brings its times and, unless others are asked
            for, its nodes.
        uncertain: The parameters to keep uncertain. None keeps all.
        nodes: How many nodes in θ, counted as `rule` counts them.
        rule: "auto", "gauss", "sparse", "sobol" or "monte-carlo".
        objective: "mean", or for a scenario "cvar", the mean of the worst `share` of θ.
        share: The share of θ that "cvar" averages.
        tolerances: What to allow, in place of the defaults.
        substeps: For a `Problem`, the least number of integration steps in an interval.
        seed: For the rules that sample.
        samples: Your own nodes, which stand in for the prior, as in `solve_swarm` and `solve`.
        weights: One for each sample.
        final_time: For a `Problem` that leaves it free. Without this or a `Solution`, it is that of
            the optimum nearest the controls.
        intervals: For a `Problem` and bare controls, their times as in `solve`, if they are uneven.

    Returns:
        The verdict and its evidence. For a plan or a scenario it is a `PlanReport`, which can also
        test on fresh θ.
    """
    if not isinstance(scenario, Problem):
        _refuse(
            "Only a Problem takes that",
            final_time=final_time is not None,
            intervals=intervals is not None,
        )
    if isinstance(scenario, Plan):
        _refuse(
            "A plan is checked on its own problem and nodes. For others, call "
            "check(scenario, plan, ...)",
            controls=controls is not None,
            uncertain=uncertain is not None,
            nodes=nodes is not None,
            rule=rule != "auto",
            samples=samples is not None,
            weights=weights is not None,
            objective=objective != "mean",
            share=share != DEFAULT_SHARE,
            substeps=substeps != SUBSTEPS,
            seed=seed != 0,
        )
        return check_plan(scenario, tolerances)
    if controls is None:
        raise ValueError("check needs controls, unless its first argument is a Plan.")
    if not isinstance(scenario, Problem):
        scenario = load_scenario(scenario).with_uncertain(uncertain)
        choice = NodeChoice(nodes, rule, seed, samples, weights)
        goal = make_objective(scenario, choice, objective, share)
        return check_swarm(goal, controls, tolerances)
    if objective != "mean":
        raise ValueError("A Problem minimises the mean; cvar is for scenarios.")
    choice = NodeChoice(nodes, rule, seed, samples, weights, uncertain)
    if isinstance(controls, Plan):  # It is for a `swarm_problem`.
        controls = controls.controls.reshape(len(controls.controls), -1)
    return check_problem(
        scenario, controls, intervals, choice, substeps, final_time, tolerances or Tolerances()
    )


def _refuse(reason: str, **given: bool) -> None:
    """Raise if an argument was given that would have no effect."""
    if names := [name for name, is_given in given.items() if is_given]:
        raise ValueError(f"{', '.join(names)} would be ignored. {reason}.")
