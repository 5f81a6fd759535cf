"""Which rows each leaderboard has, and how many θ they play."""

from typing import Any

from evaluate.places import SEED_FILES
from swarm_gym import benchmark

FLAGSHIP, RANDOM, SMALL, FOG = (f"SwarmDefense{name}-v0" for name in ("", "Random", "Small", "Fog"))
EPISODES = 8192
SEEDS = range(3)
# These solve as they play, and take about a second for an episode, so they play fewer.
ONLINE = {
    FLAGSHIP: {"mpc": 1024, "mppi": 1024},
    RANDOM: {"mpc": 1024, "mppi": 1024, "replan": 512},
    SMALL: {"mpc": 1024, "mppi": 1024},
    FOG: {"clairvoyant": 1024},
}
WORST_CASES = {
    FLAGSHIP: ("robust", "minimax", "ppo", "apg", "guided"),
    SMALL: ("robust", "apg", "guided"),
}


def rows_of(env_id: str) -> dict[str, Any]:
    """The quick ones. A learned row is the mean of its seeds, and a plan's is the shipped plan."""
    rows: dict[str, Any] = {name: name for name in benchmark.shipped_defenders(env_id)}
    for first in sorted((SEED_FILES / env_id).glob("*-0.npz")):
        if (name := first.stem.removesuffix("-0")) != "robust":
            rows[name] = benchmark.Seeds(sorted(first.parent.glob(f"{name}-?.npz")))
    return rows


def episodes_of(name: str, env_id: str) -> int:
    return ONLINE.get(env_id, {}).get(name, EPISODES)
