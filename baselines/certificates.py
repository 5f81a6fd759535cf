"""The parts of the study that are on the smooth problem, where an optimum can be certified."""

import dataclasses
from concurrent.futures import Executor
from typing import Any

from places import FIGURES, PLANS_KEPT

from swarm_gym import Scenario, load_scenario, ocp, viz
from swarm_gym.benchmark import compare, without_episodes

SMOOTH = "SwarmDefenseSmooth-v0"
NODE_COUNTS = (3, 5, 8, 11)
# Each softening, with IPOPT's limit for its robust plan.
SOFTENINGS = {2.0: 25, 1.7: 25, 1.6: 25, 1.5: 10, 1.0: 10, 0.5: 10, 0.1: 10}


def softened(softening: float) -> Scenario:
    smooth = load_scenario(SMOOTH)
    return smooth.replace(constants=dataclasses.replace(smooth.constants, softening=softening))


def hamiltonians(_: Executor | None) -> Any:
    """The Hamiltonian for uncertain d0 as M grows, and the M that `--nodes auto` selects."""

    def solve(nodes: int) -> ocp.Plan:
        kept = PLANS_KEPT / f"smooth-d0-{nodes}.npz"
        return ocp.solve_swarm(softened(1), ["d0"], nodes, checkpoint=kept, resume=True)

    trials = {nodes: ocp.Trial.of(solve(nodes)) for nodes in NODE_COUNTS}
    chosen = ocp.choose_nodes(solve)[-1]
    trials[len(chosen.plan.weights)] = chosen
    fine = f"{len(chosen.fine.weights)} nodes"
    panels: dict[str, Any] = {"H on M nodes": {}, f"H on {fine}": {}, "their difference": {}}
    for nodes, trial in trials.items():
        own, finer = trial.own.hamiltonian, trial.fine.hamiltonian
        for panel, curve in zip(panels.values(), (own, finer, own - finer), strict=True):
            panel[f"M = {nodes}"] = trial.own.times, abs(curve)
    titled = {f"time: {title}": curves for title, curves in panels.items()}
    viz.lines(titled, "absolute value").savefig(FIGURES / "hamiltonians.png", dpi=110)
    return {
        "chosen": len(chosen.plan.weights),
        "settled": chosen.settled,
        "trials": [
            {
                "plan": trial.plan.summary(),
                "discrepancy": trial.discrepancy,
                "relative_discrepancy": trial.relative_discrepancy,
                "own": trial.own.summary(),
                "fine": trial.fine.summary(),
            }
            for trial in trials.values()
        ],
    }


def softening(executor: Executor | None) -> Any:
    """Nominal and robust plans from soft to sharp, each started from the one before."""
    rows = []
    plans: dict[str, ocp.Plan] = {}
    for value, iterations in SOFTENINGS.items():
        scenario = softened(value)
        for name, uncertain, limit in [("nominal", (), None), ("robust", None, iterations)]:
            plans[name] = ocp.solve_swarm(
                scenario,
                uncertain,
                initial=plans.get(name),
                max_iterations=limit,
                checkpoint=PLANS_KEPT / "softening" / f"{name}-{value}.npz",
                resume=True,
            )
        scores = without_episodes(compare(plans, scenario, 1024, executor=executor))["results"]
        row: dict[str, Any] = {"softening": value}
        for score, (name, plan) in zip(scores, plans.items(), strict=True):
            report: Any = ocp.check(plan)
            check = report.summary() | {"fresh": dataclasses.asdict(report.fresh)}
            row[name] = {"plan": plan.summary(), "test": score, "check": check}
            print(value, name, plan.status, report.qualified_verdict, report.fresh, flush=True)
        rows.append(row)
    return rows
