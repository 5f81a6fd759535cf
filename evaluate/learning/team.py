"""`TeamPolicy` on the flagship's default spaces: `python -m evaluate.learning.team [SET-UP ...]`.

It writes results/team-SET-UP.json and the docs' table.
"""

import json
import sys
import time
from typing import Any

import gymnasium as gym
import torch
from stable_baselines3 import PPO

from evaluate.leaderboard.rows import EPISODES, FLAGSHIP, SEEDS
from evaluate.places import LEARNING_RESULTS
from evaluate.tables.pages import rewrite_tables
from swarm_gym import benchmark, rl

STEPS = {"untrained": 0, "single": 250_000, "paired": 1_000_000}


def trained(setup: str, seed: int) -> PPO:
    if setup == "paired":
        envs = rl.make_vec_env(FLAGSHIP, 64, group=8)
        model = PPO(rl.TeamPolicy, envs, n_steps=45, batch_size=480, n_epochs=3, seed=seed)
    else:
        model = PPO(rl.TeamPolicy, gym.make(FLAGSHIP), seed=seed)
    return model.learn(STEPS[setup])


def run(setup: str) -> dict[str, Any]:
    began = time.process_time()
    models = [trained(setup, seed) for seed in SEEDS]
    took = (time.process_time() - began) / len(SEEDS)
    rows = {setup: benchmark.Seeds(models), "cage": benchmark.published("cage")}
    results = benchmark.compare(rows, FLAGSHIP, EPISODES, baseline="cage")
    score = benchmark.without_episodes(results)["results"][0]
    print(f"{setup}: J = {score['seeds']}", flush=True)
    return {"steps": STEPS[setup], "core_seconds": took, "score": score}


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(STEPS):
        sys.exit(f"Choose from: {', '.join(STEPS)}")
    torch.set_num_threads(1)
    for name in sys.argv[1:] or STEPS:
        (LEARNING_RESULTS / f"team-{name}.json").write_text(json.dumps(run(name), indent=1) + "\n")
    rewrite_tables()
