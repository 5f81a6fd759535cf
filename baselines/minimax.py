"""Solve the flagship's plan for the worst θ again: `python baselines/minimax.py`.

The worst θ lie in corners of the prior, which a draw from it almost never meets. So each round
solves for the CVaR of the costliest of a pool of such θ, and then adds the plan's worst θ to it.
"""

import dataclasses
import itertools
import time
from typing import Any

import numpy as np
from places import FLAGSHIP
from plans import SHIPPED

from swarm_gym import load_plan, load_scenario, ocp, simulate
from swarm_gym.benchmark import worst_case

ROUNDS = 3
POOL = 2048
COSTLIEST = 128
SEARCH: dict[str, Any] = {
    "objective": "cvar",
    "share": 0.1,
    "search_steps": 500,
    "max_iterations": 0,
}


def main() -> None:
    scenario, began = load_scenario(FLAGSHIP), time.process_time()
    axes = len(scenario.priors.uncertain)
    corners = list(itertools.product((0, 1), repeat=axes))
    near_the_ends = np.random.default_rng(0).beta(0.15, 0.15, (POOL - len(corners), axes))
    pool = scenario.priors.quantiles(np.vstack([corners, near_the_ends]))
    plan = robust = load_plan("robust", FLAGSHIP)
    found = []
    for seed in range(1, ROUNDS + 1):  # The published worst case is searched for with seed 0.
        costliest = pool[np.argsort(-simulate(scenario, plan, pool).cost)[:COSTLIEST]]
        plan = ocp.solve_swarm(scenario, samples=costliest, initial=plan, seed=seed, **SEARCH)
        worst = worst_case(plan, scenario, seed=seed)
        print(f"round {seed}: J is {worst.cost:.3g} at its worst θ", flush=True)
        found.append((worst.cost, plan))
        pool = np.vstack([pool, *[scenario.theta_rows(worst.theta)] * 4])
    best = min(found, key=lambda pair: pair[0])[1]
    seconds = round(robust.core_seconds + time.process_time() - began, 1)
    path = SHIPPED / FLAGSHIP / "minimax.npz"
    path.unlink(missing_ok=True)
    dataclasses.replace(best, solver=best.solver | {"core_seconds": seconds}).save(path)


if __name__ == "__main__":
    main()
