"""The parts of the study that test the solver on the flagship."""

from concurrent.futures import Executor
from typing import Any

import numpy as np
from places import FLAGSHIP, PLANS_KEPT, SEEDS

from swarm_gym import load_plan, load_scenario, ocp
from swarm_gym.benchmark import episode_costs, estimate, theta_set

EPISODES = 2048
DEFAULT_SEEDS = 3
FURTHER_STEPS = 500
ARRIVAL = 12  # about when the defenders reach their posts around the HVU


def _scored(plan: ocp.Plan) -> dict[str, Any]:
    thetas = theta_set(plan.scenario, "test", EPISODES)
    return {"test": estimate(episode_costs(plan, plan.scenario, thetas)), **plan.summary()}


def _solve(name: str, scenario: Any, settings: Any, executor: Executor | None) -> ocp.Plan:
    return ocp.solve_many({PLANS_KEPT / "solves" / f"{name}.npz": scenario}, settings, executor)[0]


def solves(executor: Executor | None) -> Any:
    """The defaults, the shipped plan's long search, and the same start under `sampled` coupling."""
    sampled = load_scenario(FLAGSHIP).replace(coupling="sampled")
    plans = {
        "default": [
            _solve(f"default-{seed}", FLAGSHIP, {"seed": seed}, executor)
            for seed in range(DEFAULT_SEEDS)
        ],
        "long": [load_plan(path) for path in sorted((SEEDS / FLAGSHIP).glob("robust-*.npz"))],
        "sampled": [_solve("sampled", sampled, {}, executor)],
    }
    return {name: [_scored(plan) for plan in seeds] for name, seeds in plans.items()}


def with_roles_swapped(plan: ocp.Plan, first: int, second: int) -> Any:
    """On their way in, two defenders each cross over to the other's path."""
    start = plan.scenario.defender_start.place("defenders", plan.scenario.defenders)
    paths = start + plan.controls.cumsum(0)  # the position is nearly the sum of the controls
    blend = (np.arange(1, len(paths) + 1) / ARRIVAL).clip(max=1)[:, None, None]
    pair = [first, second]
    paths[:, pair] += blend * (paths[:, pair[::-1]] - paths[:, pair])
    return np.diff(paths, axis=0, prepend=start[None]).clip(-1, 1)


def plateau(executor: Executor | None) -> Any:
    """Whether more search improves the shipped plan, on the validation θ."""
    shipped = load_plan("robust")
    starts = {
        "the plan itself": shipped.controls,
        "defenders 1 and 2 swapped": with_roles_swapped(shipped, 0, 1),
    }
    thetas = theta_set(FLAGSHIP, "validation", EPISODES)
    before = episode_costs(shipped, FLAGSHIP, thetas)
    rows = {}
    for name, start in starts.items():
        settings = {"initial": start, "search_steps": FURTHER_STEPS, "max_iterations": 0, "seed": 3}
        after = episode_costs(_solve(name, FLAGSHIP, settings, executor), FLAGSHIP, thetas)
        rows[name] = [end / before.mean() for end in estimate(before - after, (-1, 1))]
    return rows
