"""How often the 95% intervals cover: `python -m evaluate.leaderboard.coverage`.

Each trial draws episodes from a published row, or from the difference of two, whose mean over all
its episodes is taken as the truth.
"""

import json
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from evaluate.places import LEADERBOARD_RESULTS, PUBLISHED
from evaluate.tables.pages import rewrite_tables
from swarm_gym import ENV_IDS, benchmark

COUNTS = 4, 16, 64, 256, 1024, 2048
TRIALS = 500


def populations() -> Iterator[tuple[str, Any, tuple[float, float]]]:
    """The label, the values and the bounds of each."""
    for env_id in ENV_IDS:
        boards = map(benchmark.load_results, sorted(PUBLISHED.glob(f"{env_id}*.json")))
        rows = {row["name"]: np.array(row["costs"]) for each in boards for row in each["results"]}
        most = max(1, *(costs.max() for costs in rows.values()))
        for name, costs in rows.items():
            yield f"{name} on {env_id}", costs, (0, max(1, costs.max()))
        for (first, ours), (second, theirs) in combinations(rows.items(), 2):
            shared = min(len(ours), len(theirs))
            difference = ours[:shared] - theirs[:shared]
            yield f"{first} less {second} on {env_id}", difference, (-most, most)


def coverage(values: Any, bounds: tuple[float, float], count: int, random: Any) -> float:
    found = (benchmark.estimate(random.choice(values, count), bounds) for _ in range(TRIALS))
    return float(np.mean([low <= values.mean() <= high for _, low, high in found]))


if __name__ == "__main__":
    every = list(populations())
    random = np.random.default_rng(1)
    table = []
    for count in COUNTS:
        shares = {label: coverage(values, bounds, count, random) for label, values, bounds in every}
        worst = min(shares, key=shares.__getitem__)
        mean = float(np.mean(list(shares.values())))
        table.append({"episodes": count, "mean": mean, "least": shares[worst], "of": worst})
        print(table[-1], flush=True)
    (LEADERBOARD_RESULTS / "coverage.json").write_text(json.dumps(table, indent=1) + "\n")
    rewrite_tables()
