"""The paper's main experiment, and how much it turns on the choices that the paper leaves open."""

from concurrent.futures import Executor
from typing import Any

import numpy as np
from places import FIGURES, FLAGSHIP, PLANS_KEPT, report

from swarm_gym import Scenario, load_scenario, ocp, simulate
from swarm_gym.ocp.planning import sweep
from swarm_gym.ocp.planning.solve.formations import formations

SWEPT = {"pincer": FLAGSHIP, "frontal": "SwarmDefenseFrontal-v0", "boids": "SwarmDefenseBoids-v0"}
# The paper makes a claim for every parameter of `potential`, but only for these of `boids`.
CLAIMED = {"boids": ["lambda_A", "sigma_A", "w_I"]}
OTHER_SEEDS = 1, 2
# A nominal solve draws nothing, so no seed changes it. Where it starts, and the price, could.
STARTS = {"cage": 0, "ring": 3, "screen": 8}  # Their places among the solver's formations.
PRICES = sweep.NOMINAL_EFFORT, sweep.NOMINAL_EFFORT / 10


def _other_nominal_plans(name: str, scenario: Scenario, executor: Executor | None) -> Any:
    plans = {}
    steps = sweep.LONGER_SEARCH * sweep.BUDGET["search_steps"]
    for price in PRICES:
        priced = scenario.with_uncertain([]).replace(effort=price)
        for start, place in STARTS.items():
            settings = sweep.BUDGET | {"search_steps": steps, "initial": formations(priced)[place]}
            path = PLANS_KEPT / name / f"nominal-{start}-{price:g}.npz"
            (plans[f"{start}, {price:g}"],) = ocp.solve_many({path: priced}, settings, executor)
    return plans


def sweeps(name: str, executor: Executor | None) -> Any:
    """What `swarm-gym sweep --solve` does, and the same with other nominal and robust plans."""
    scenario = load_scenario(SWEPT[name])
    settings = ocp.SolverSettings(**sweep.BUDGET)
    folder = PLANS_KEPT / name / "seed-0"
    pairs = sweep.solve_for_sweep(scenario, settings, folder, False, executor, report)
    curves = ocp.sweep(scenario, pairs, executor=executor)
    sweep.sweep_figure(curves).savefig(FIGURES / f"sweep-{name}.png", dpi=110)

    claimed = CLAIMED.get(name, list(pairs))
    nominal = {"default": pairs[claimed[0]]["nominal"]}
    nominal |= _other_nominal_plans(name, scenario, executor)
    robust = {each: {"seed 0": pairs[each]["robust"]} for each in claimed}
    for seed in OTHER_SEEDS:
        folder = PLANS_KEPT / name / f"seed-{seed}"
        problems = {folder / f"robust-{k}.npz": scenario.with_uncertain([k]) for k in claimed}
        plans = ocp.solve_many(problems, sweep.BUDGET | {"seed": seed}, executor, report)
        for each, plan in zip(claimed, plans, strict=True):
            robust[each][f"seed {seed}"] = plan

    def mean_costs(plans: Any) -> Any:
        swept = ocp.sweep(scenario, plans, executor=executor)
        return {each["name"]: each["mean_costs"] for each in swept}

    return {
        "curves": curves,
        "nominal plans": {
            label: {
                "effort": float(np.square(plan.controls).sum() / 2),
                "loss": float(simulate(scenario, plan).cost[0]),
            }
            for label, plan in nominal.items()
        },
        "nominal": mean_costs(dict.fromkeys(claimed, nominal)),
        "robust": mean_costs(robust),
    }
