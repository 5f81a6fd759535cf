"""How often the estimator's 95% region holds θ: `python -m evaluate.leaderboard.estimator`.

The region is the ellipsoid that a Gaussian with its mean and covariance would have.
"""

import json
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.stats import chi2

from evaluate.leaderboard.rows import FLAGSHIP, FOG, RANDOM, SMALL
from evaluate.places import LEADERBOARD_RESULTS
from evaluate.tables.pages import rewrite_tables
from swarm_gym import ThetaEstimator, benchmark, load_policy, load_scenario

EPISODES = 256
PLAYED = {
    FLAGSHIP: "apg",
    "SwarmDefenseBoids-v0": "robust",
    "SwarmDefenseHard-v0": "robust",
    RANDOM: "apg",
    SMALL: "robust",
    FOG: "apg",
}


def watch(env_id: str, controller: str, episodes: int) -> dict[str, Any]:
    """After each step, the share of regions that hold θ, and their size against the prior's."""
    env, policy = gym.make(env_id), load_policy(controller, env_id)
    scenario, estimator = load_scenario(env_id), ThetaEstimator(env_id)
    hidden, prior = list(estimator.mean), np.array(list(estimator.deviation.values()))
    columns = [list(scenario.prior).index(name) for name in hidden]
    holds, widths = np.zeros((2, episodes, scenario.horizon))
    for episode, theta in enumerate(benchmark.theta_set(env_id, "test", episodes)):
        seen, _ = env.reset(seed=episode, options={"theta": theta})
        policy.reset()
        for step in range(scenario.horizon):
            action = policy(seen)
            estimator.update(seen, action, seen := env.step(action)[0])
            error = [theta[name] - value for name, value in estimator.mean.items()]
            covariance = estimator.covariance[np.ix_(columns, columns)]
            distance = error @ np.linalg.solve(covariance, error)
            holds[episode, step] = distance <= chi2.ppf(0.95, len(hidden))
            widths[episode, step] = np.exp(np.log(np.sqrt(np.diag(covariance)) / prior).mean())
    return {
        "env": env_id,
        "controller": controller,
        "coverage": holds.mean(0).tolist(),
        "width": np.median(widths, 0).tolist(),
    }


if __name__ == "__main__":
    table = [watch(env_id, controller, EPISODES) for env_id, controller in PLAYED.items()]
    (LEADERBOARD_RESULTS / "estimator.json").write_text(json.dumps(table) + "\n")
    rewrite_tables()
