"""What feedback is worth, and what knowing θ is worth, on the flagship's test θ."""

from concurrent.futures import Executor
from typing import Any

import numpy as np
from places import FLAGSHIP, SEEDS

from swarm_gym import load_scenario, ocp
from swarm_gym.benchmark import episode_costs, estimate, record_episode, theta_set
from swarm_gym.jobs import run_jobs

EPISODES = 512
# Each search goes on from the last, until next to nothing is left to lose.
SEARCH_STEPS = 30, 100, 300, 600
SOLVED = 3e-6
TOLD = SEEDS / FLAGSHIP / "apg-told.npz"
# Each rung, and the one that its gain is taken from.
BELOW = {
    "robust": "nominal",
    "apg": "robust",
    "told": "apg",
    "guided": "robust",
    "own plan": "guided",
}


def cost_when_solved_for(theta: dict[str, float]) -> float:
    """A local optimum for this θ alone, scored through the env in float64.

    It starts from what `guided` or the told policy does, whichever costs less.
    """
    scenario = load_scenario(FLAGSHIP).replace(prior=theta)
    starts = [record_episode(controller, FLAGSHIP, theta) for controller in ("guided", TOLD)]
    plan: Any = min(starts, key=lambda episode: episode.cost)
    for steps in SEARCH_STEPS:
        plan = ocp.solve_swarm(scenario, initial=plan, search_steps=steps, max_iterations=0)
        if plan.cost < SOLVED:
            break
    return float(episode_costs(plan, scenario, [theta])[0])


def ladder(executor: Executor | None) -> Any:
    thetas = theta_set(FLAGSHIP, "test", EPISODES)
    controllers = {
        "nominal": "nominal",
        "robust": "robust",
        "apg": "apg",
        "told": TOLD,
        "guided": "guided",
    }
    costs = {name: episode_costs(each, FLAGSHIP, thetas) for name, each in controllers.items()}
    costs["own plan"] = np.array(
        run_jobs(cost_when_solved_for, [(theta,) for theta in thetas], executor)
    )
    rungs: dict[str, Any] = {name: {"cost": estimate(each)} for name, each in costs.items()}
    for name, below in BELOW.items():
        rungs[name] |= {"over": below, "gain": estimate(costs[below] - costs[name], (-1, 1))}
    return {"episodes": EPISODES, "rungs": rungs}
