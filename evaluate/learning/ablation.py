"""What PPO owes to each help: `python -m evaluate.learning.ablation [VARIANT ...]`.

It trains the default recipe with one help taken away at a time, and resumes if it is stopped. It
writes results/ablation.json and the docs' table, once every variant is trained.
"""

import json
import sys
from typing import Any

import numpy as np

from evaluate.leaderboard.rows import FLAGSHIP, SEEDS
from evaluate.places import LEARNING_RESULTS, ROOT
from evaluate.tables.pages import rewrite_tables
from swarm_gym import benchmark, rl

STEPS = 300_000
EPISODES = 1024
VARIANTS: dict[str, dict[str, Any]] = {
    "nothing": {},
    "features": {"observation": "state"},
    "steering": {"steering": False},
    "waypoints": {"action": "acceleration"},
    "shaping": {"reward": "survival"},
    "pairing": {"group": 1},
}


def trained(name: str) -> list[Any]:
    recipe = rl.Recipe(steps=STEPS, validations=3, validation_episodes=128, **VARIANTS[name])
    out = ROOT / "runs" / "ablation" / name
    return [rl.train(FLAGSHIP, recipe, seed, out, resume=True) for seed in SEEDS]


def publish() -> None:
    thetas = benchmark.theta_set(FLAGSHIP, "test", EPISODES)
    rows = {}
    for name, change in VARIANTS.items():
        policies = trained(name)
        rows[name] = {
            "change": change,
            "costs": [benchmark.episode_costs(p, FLAGSHIP, thetas).mean() for p in policies],
            "core_seconds": np.mean([policy.training["core_seconds"] for policy in policies]),
        }
    results = {"steps": STEPS, "episodes": EPISODES, "taken_away": rows}
    (LEARNING_RESULTS / "ablation.json").write_text(json.dumps(results, indent=1) + "\n")
    rewrite_tables()


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(VARIANTS):
        sys.exit(f"Choose from: {', '.join(VARIANTS)}")
    for variant in sys.argv[1:]:
        trained(variant)
    if not sys.argv[1:]:
        publish()
