"""How often the 95% intervals cover: `python -m evaluate.leaderboard.coverage`.

Each trial draws episodes from a published row, or from two rows at once, whose score over all their
episodes is taken as the truth.
"""

import json
from collections.abc import Callable, Iterator
from itertools import combinations
from typing import Any

import numpy as np

from evaluate.leaderboard.rows import rows_of
from evaluate.places import LEADERBOARD_RESULTS
from evaluate.tables.pages import rewrite_tables
from swarm_gym import ENV_IDS, benchmark
from swarm_gym.benchmark.statistics import estimate_over_seeds, estimate_tail

COUNTS = 16, 64, 256, 1024, 2048
TRIALS = 400
STATISTICS = {"J": estimate_over_seeds, "worst 5%": estimate_tail}


def populations() -> Iterator[tuple[str, Any]]:
    """Labels, and the costs (1 or 2, 1, episodes) of a row's first seed or of two rows'."""
    for env_id in ENV_IDS:
        rows = {
            name: benchmark.published(name, env_id)._played.costs[:1] for name in rows_of(env_id)
        }
        for name, costs in rows.items():
            yield f"{name} on {env_id}", costs[None]
        for first, second in combinations(rows, 2):
            if "robust" in (first, second):
                yield f"{first} less {second} on {env_id}", np.stack([rows[first], rows[second]])


def coverage(statistic: Callable[..., Any], sides: Any, count: int, random: Any) -> float:
    truth = statistic(*sides).mean
    found = (statistic(*random.choice(sides, count, axis=2)) for _ in range(TRIALS))
    return float(np.mean([low - 1e-12 <= truth <= high + 1e-12 for _, low, high in found]))


if __name__ == "__main__":
    every = list(populations())
    random = np.random.default_rng(1)
    table = []
    for count in COUNTS:
        row: dict[str, Any] = {"episodes": count}
        for name, statistic in STATISTICS.items():
            shares = {label: coverage(statistic, sides, count, random) for label, sides in every}
            worst = min(shares, key=shares.__getitem__)
            mean = float(np.mean(list(shares.values())))
            row[name] = {"mean": mean, "least": shares[worst], "of": worst}
        table.append(row)
        print(row, flush=True)
    (LEADERBOARD_RESULTS / "coverage.json").write_text(json.dumps(table, indent=1) + "\n")
    rewrite_tables()
