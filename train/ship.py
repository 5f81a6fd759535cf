"""Rebuild the shipped policies, resuming where it stopped: `python train/ship.py [NAME [ENV]]`."""

import shutil
import sys
from pathlib import Path

from swarm_gym.rl import train

HERE = Path(__file__).parent
SHIPPED = HERE.parent / "swarm_gym" / "policies" / "shipped"
FLAGSHIP = "SwarmDefense-v0"
RANDOM, SMOOTH, SMALL, FOG = (f"SwarmDefense{n}-v0" for n in ("Random", "Smooth", "Small", "Fog"))
OTHERS = "SwarmDefenseFrontal-v0", "SwarmDefenseBoids-v0", "SwarmDefenseHard-v0"
# (name, environment, recipe, seeds)
RUNS = [
    ("ppo", FLAGSHIP, "ppo-flagship", 3),
    ("apg", FLAGSHIP, "apg-flagship", 1),
    ("apg-told", FLAGSHIP, "apg-told", 1),
    *((name, FLAGSHIP, name, 3) for name in ("guided", "ppo-default")),
    *(("apg", env_id, "apg-flagship", 3) for env_id in (*OTHERS, SMOOTH)),
    *(("ppo", env_id, "ppo", 1) for env_id in OTHERS),
    ("ppo", SMOOTH, "ppo-smooth", 1),
    ("ppo", RANDOM, "ppo-attention", 3),
    ("apg", RANDOM, "apg", 3),
    *((name, SMALL, f"{name}-small", 3) for name in ("apg", "guided")),
    *((name, FOG, f"fog/{name}", 3) for name in ("apg", "apg-memory", "apg-told", "recurrent-ppo")),
]


def rebuild(name: str, env_id: str, recipe: str, seeds: int) -> None:
    """Ship the seed that is best on validation θ, and keep all of them for the leaderboard."""
    out = HERE.parent / "runs" / "ship" / env_id / name
    settings = HERE / f"{recipe}.toml"
    policies = [train(env_id, settings, seed, out, resume=True) for seed in range(seeds)]
    files = [out / f"seed-{seed}" / "best.npz" for seed in range(seeds)]
    costs = [policy.training["chosen"]["cost"] for policy in policies]
    (SHIPPED / env_id).mkdir(exist_ok=True)
    shutil.copy(files[costs.index(min(costs))], SHIPPED / env_id / f"{name}.npz")
    for seed, file in enumerate(files if seeds > 1 else []):
        (HERE / "seeds" / env_id).mkdir(exist_ok=True)
        shutil.copy(file, HERE / "seeds" / env_id / f"{name}-{seed}.npz")
    print(f"{env_id} {name}: validation J", *(f"{cost:.3g}" for cost in costs), flush=True)


if __name__ == "__main__":
    wanted = tuple(sys.argv[1:])
    chosen = [run for run in RUNS if run[: len(wanted)] == wanted]
    if not chosen:
        sys.exit(f"Choose from: {'; '.join(f'{name} {env_id}' for name, env_id, *_ in RUNS)}")
    for run in chosen:
        rebuild(*run)
