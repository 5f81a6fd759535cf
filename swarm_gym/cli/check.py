from contextlib import nullcontext, suppress
from typing import Annotated

from typer import Argument, Option

from swarm_gym.cli import options as o
from swarm_gym.cli.output import show
from swarm_gym.common.checks import Array
from swarm_gym.common.notes import legible
from swarm_gym.scenario import Scenario
from swarm_gym.storage.runs import claim_file

OpenLoop = Annotated[str, Argument(help="A plan, a table of controls, hold or cage.")]


def fixed_controls(name: str, scenario: Scenario) -> tuple[Array, list[str]]:
    """The controls of an open-loop controller, and its notes."""
    from swarm_gym import benchmark, load_policy

    policy = load_policy(name, scenario)
    if not policy.open_loop:
        raise ValueError(
            f"{name} may react to what it sees, and this command needs controls that are fixed in "
            "advance. `evaluate` and `sweep` play it as it is, and `solve --initial` makes a plan "
            "from it."
        )
    return benchmark.record_episode(policy, scenario).controls, policy.notes()


def command(
    name: OpenLoop = "robust",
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
    from swarm_gym import load_plan, ocp
    from swarm_gym.ocp.planning.plan_check import SMOOTHED_CAPTION, hamiltonian_figure
    from swarm_gym.viz import plots

    problem = o.chosen_scenario(env, scenario, model, seed, uncertain, [name])
    if plot:
        plots.check_destination(plot)
    plan = None
    with suppress(ValueError):  # It need not be a plan, and `fixed_controls` names any fault.
        plan = load_plan(name, problem)
    if plan and not (env or scenario or model or uncertain is not None):
        problem = plan.scenario
    controls, notes = fixed_controls(name, problem)
    with claim_file(plot, force=force) if plot else nullcontext() as target:
        as_solved = (uncertain, nodes, rule, objective, seed) == (None, None, "auto", "mean", 0)
        if plan and as_solved and plan.scenario == problem:
            report = ocp.check(plan)
        else:
            goal = {"rule": rule, "objective": objective, "share": share, "seed": seed}
            report = ocp.check(problem, controls, None, nodes, **goal)
        if target:
            plots.save(hamiltonian_figure({legible(name): report}), target)
    is_tested = report.verdict != "no gradient"
    rows = [
        [name, "passes" if report.passed else "fails" if is_tested else "is not certified"],
        ["verdict", report.qualified_verdict],
        ["uncertain", ", ".join(problem.priors.uncertain) or "none"],
        [f"J on {len(report.weights)} nodes", f"{report.cost:.3g}"],
    ]
    if is_tested:
        rows += [
            ["largest |H|", f"{report.largest_hamiltonian:.3g}"],
            ["variation of H", f"{report.variation:.3g}"],
            ["gap", f"{report.gap:.3g}"],
            ["gap / J", f"{report.relative_gap:.3g}"],
        ]
    data = {"name": name, "uncertain": problem.priors.uncertain, "notes": notes, **report.summary()}
    caption = [SMOOTHED_CAPTION] if plot and report.needs_smoothing else []
    show(json, data, rows, *report.remarks, *caption)
    if strict and not report.passed:
        raise SystemExit(1)
