from contextlib import nullcontext
from typing import Annotated

from typer import Argument, Option

from swarm_gym.cli import options as o
from swarm_gym.cli.controllers import open_loop
from swarm_gym.cli.output import show
from swarm_gym.common.notes import legible
from swarm_gym.scenario.weighted_twin import weighted_twin
from swarm_gym.storage.claims import claim


def command(
    name: Annotated[str, Argument(help="A plan, or any controller as an open loop.")] = "robust",
    env: o.Env = None,
    scenario: o.ScenarioFile = None,
    model: o.Model = None,
    uncertain: o.Uncertain = None,
    nodes: Annotated[int | None, Option(help="The number of nodes.")] = None,
    rule: o.Rule = "auto",
    objective: o.Objective = "mean",
    share: o.Share = 0.05,
    plot: o.Plot = None,
    force: Annotated[bool, Option("--force", help="Delete an earlier --plot.")] = False,
    strict: Annotated[bool, Option("--strict", help="Exit with 1 if the check fails.")] = False,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Test a plan against the minimum principle.

    With no options, a plan is checked on the very problem that it was solved for.
    """
    from swarm_gym.gradients.risk import share_of
    from swarm_gym.ocp.framework.integration.node_choice import NodeChoice
    from swarm_gym.ocp.planning.check.figure import SMOOTHED_CAPTION, hamiltonian_figure
    from swarm_gym.ocp.planning.check.plan_check import check_plan, check_swarm
    from swarm_gym.ocp.planning.nodes import plan_nodes
    from swarm_gym.ocp.planning.objective import Objective
    from swarm_gym.policies.loading import load_policy
    from swarm_gym.policies.replay import PlanReplay
    from swarm_gym.viz import plots

    problem = o.chosen_scenario(env, scenario, model, seed, uncertain, [name])
    if plot:
        plots.check_destination(plot)
    described = env or scenario or model or uncertain is not None
    policy = load_policy(name, problem)
    plan = policy.plan if isinstance(policy, PlanReplay) else None
    if plan and not described:
        problem = plan.scenario
    notes: list[str] = []
    weighted_twin(problem, "The check")
    with claim(plot, force=force) if plot else nullcontext():
        as_solved = (uncertain, nodes, rule, objective, seed) == (None, None, "auto", "mean", 0)
        if plan and as_solved and plan.scenario == problem:
            report = check_plan(plan)
        else:
            quadrature = plan_nodes(problem, NodeChoice(nodes, rule, seed))
            goal = Objective(problem, quadrature, share_of(objective, share))
            controls, notes = open_loop(name, problem)
            report = check_swarm(goal, controls)
        if plot:
            plots.save(hamiltonian_figure({legible(name): report}), plot)
    rows = [
        [name + ", played blind" * bool(notes), "passes" if report.passed else "fails"],
        ["verdict", report.qualified_verdict],
        ["uncertain", ", ".join(problem.priors.uncertain) or "none"],
        [f"J on {len(report.weights)} nodes", f"{report.cost:.3g}"],
        ["largest |H|", f"{report.largest_hamiltonian:.3g}"],
        ["variation of H", f"{report.variation:.3g}"],
        ["gap", f"{report.gap:.3g}"],
        ["gap / J", f"{report.relative_gap:.3g}"],
    ]
    data = {"name": name, "uncertain": problem.priors.uncertain, "notes": notes, **report.summary()}
    caption = [SMOOTHED_CAPTION] if plot and report.verdict == "chaotic" else []
    show(json, data, rows, *notes, *report.remarks, *caption)
    if strict and not report.passed:
        raise SystemExit(1)
