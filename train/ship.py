"""Rebuild the shipped policies, resuming where it stopped: `python train/ship.py [NAME [ENV]]`."""

import shutil
import sys
from pathlib import Path

from swarm_gym.rl import train

HERE = Path(__file__).parent
SHIPPED = HERE.parent / "swarm_gym" / "policies" / "shipped"
FLAGSHIP = "SwarmDefense-v0"
RANDOM, SMALL, FOG = (f"SwarmDefense{name}-v0" for name in ("Random", "Small", "Fog"))
OTHERS = {name.lower(): f"SwarmDefense{name}-v0" for name in ("Frontal", "Boids", "Hard", "Smooth")}
SEEDS = range(3)
# (name, environment, recipe)
RUNS = [
    *((name, FLAGSHIP, f"{name}-flagship") for name in ("ppo", "apg")),
    *((name, FLAGSHIP, name) for name in ("apg-told", "guided", "ppo-short", "ppo-default")),
    *(("apg", env_id, "apg-fixed-start") for env_id in OTHERS.values()),
    *(("ppo", env_id, f"ppo-{name}") for name, env_id in OTHERS.items()),
    ("ppo", RANDOM, "ppo-attention"),
    ("apg", RANDOM, "apg"),
    *((name, SMALL, f"{name}-small") for name in ("apg", "guided")),
    *((name, FOG, f"fog/{name}") for name in ("apg", "apg-memory", "apg-told", "recurrent-ppo")),
]


def rebuild(name: str, env_id: str, recipe: str) -> None:
    """Ship the seed that is best on validation θ, and keep all of them for the leaderboard."""
    out = HERE.parent / "runs" / "ship" / env_id / name
    settings = HERE / f"{recipe}.toml"
    policies = [train(env_id, settings, seed, out, resume=True) for seed in SEEDS]
    files = [out / f"seed-{seed}" / "best.npz" for seed in SEEDS]
    costs = [policy.training["chosen"]["cost"] for policy in policies]
    (SHIPPED / env_id).mkdir(exist_ok=True)
    shutil.copy(files[costs.index(min(costs))], SHIPPED / env_id / f"{name}.npz")
    (HERE / "seeds" / env_id).mkdir(exist_ok=True)
    for seed, file in enumerate(files):
        shutil.copy(file, HERE / "seeds" / env_id / f"{name}-{seed}.npz")
    print(f"{env_id} {name}: validation J", *(f"{cost:.3g}" for cost in costs), flush=True)


if __name__ == "__main__":
    wanted = tuple(sys.argv[1:])
    chosen = [run for run in RUNS if run[: len(wanted)] == wanted]
    if not chosen:
        sys.exit(f"Choose from: {'; '.join(f'{name} {env_id}' for name, env_id, _ in RUNS)}")
    for run in chosen:
        rebuild(*run)
