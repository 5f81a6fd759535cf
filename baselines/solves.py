"""The parts of the study that test the solver on the flagship."""

from concurrent.futures import Executor
from typing import Any

import numpy as np
from places import FLAGSHIP, PLANS_KEPT, SEED_FILES

from swarm_gym import load_plan, ocp
from swarm_gym.benchmark import episode_costs, estimate, theta_set

EPISODES = 2048
DEFAULT_SEEDS = 3
FURTHER_STEPS = 500
ARRIVAL = 12  # about when the defenders reach their posts around the HVU


def _solve(name: str, settings: Any, executor: Executor | None) -> ocp.Plan:
    return ocp.solve_many({PLANS_KEPT / "solves" / f"{name}.npz": FLAGSHIP}, settings, executor)[0]


def solves(executor: Executor | None) -> Any:
    """The share of the shipped plan's J that other solves gain, on the test θ."""
    plans = {
        "the default solve": [
            _solve(f"default-{seed}", {"seed": seed}, executor) for seed in range(DEFAULT_SEEDS)
        ],
        "the shipped plan's search": sorted((SEED_FILES / FLAGSHIP).glob("robust-*.npz")),
    }
    thetas = theta_set(FLAGSHIP, "test", EPISODES)
    shipped = episode_costs("robust", FLAGSHIP, thetas).mean()
    return {
        f"{name}, with three seeds": [
            1 - episode_costs(plan, FLAGSHIP, thetas).mean() / shipped for plan in seeds
        ]
        for name, seeds in plans.items()
    }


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
        after = episode_costs(_solve(name, settings, executor), FLAGSHIP, thetas)
        rows[name] = [end / before.mean() for end in estimate(before - after, (-1, 1))]
    return rows
