"""How often the 95% intervals cover: `python -m evaluate.leaderboard.coverage`.

Each trial draws episodes from a published row, whose mean over all of them is taken as the truth.
"""

import json
import warnings

import numpy as np

from evaluate.places import LEADERBOARD_RESULTS
from evaluate.tables.pages import rewrite_tables
from swarm_gym import benchmark

ROWS = [("SwarmDefenseRandom-v0", "apg"), ("SwarmDefense-v0", "robust")]
COUNTS = 64, 256, 1024, 2048
TRIALS = 400


def coverage(env_id: str, name: str, count: int) -> dict[str, float]:
    results = benchmark.compare({name: benchmark.published(name, env_id)}, baseline=name)
    (row,) = results["results"]
    zero = row | {"name": "zero", "costs": [0.0] * count}
    random = np.random.default_rng(0)
    covered, warned = np.zeros((2, TRIALS), bool)
    for trial in range(TRIALS):
        drawn = row | {"costs": random.choice(row["costs"], count).tolist()}
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = benchmark.difference(
                results | {"results": [drawn, zero], "episodes": count}, name, "zero"
            )
        covered[trial] = found.low <= row["cost"] <= found.high
        warned[trial] = bool(caught)
    return {
        "covered": covered.mean(),
        "warned": warned.mean(),
        "missed_silently": (~covered & ~warned).mean(),
    }


if __name__ == "__main__":
    rows = [
        {"env": env_id, "name": name, "episodes": count, **coverage(env_id, name, count)}
        for env_id, name in ROWS
        for count in COUNTS
    ]
    (LEADERBOARD_RESULTS / "coverage.json").write_text(json.dumps(rows, indent=1) + "\n")
    rewrite_tables()
