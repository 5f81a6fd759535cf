"""Rebuild the shipped policies, resuming where it stopped: `python train/ship.py [NAME [ENV]]`."""

import shutil
import sys
from pathlib import Path

from swarm_gym.rl import train

HERE = Path(__file__).parent
SHIPPED = HERE.parent / "swarm_gym" / "policies" / "shipped"
FLAGSHIP = "SwarmDefense-v0"
OTHERS = "SwarmDefenseFrontal-v0", "SwarmDefenseBoids-v0", "SwarmDefenseHard-v0"
# (recipe, environment, seeds)
RUNS = [
    ("ppo", FLAGSHIP, 3),
    ("guided", FLAGSHIP, 3),
    ("ppo-default", FLAGSHIP, 1),
    *(("ppo", env_id, 1) for env_id in OTHERS),
]


def rebuild(name: str, env_id: str, seeds: int) -> None:
    """Ship the seed that is best on validation θ, and keep all of them for the leaderboard."""
    out, recipe = HERE.parent / "runs" / "ship" / env_id / name, HERE / f"{name}.toml"
    policies = [train(env_id, recipe, seed, out, resume=True) for seed in range(seeds)]
    files = [out / f"seed-{seed}" / "best.npz" for seed in range(seeds)]
    costs = [policy.training["chosen"]["cost"] for policy in policies]
    shutil.copy(files[costs.index(min(costs))], SHIPPED / env_id / f"{name}.npz")
    for seed, file in enumerate(files if seeds > 1 else []):
        shutil.copy(file, HERE / "seeds" / f"{name}-{seed}.npz")
    print(f"{env_id} {name}: validation J", *(f"{cost:.3g}" for cost in costs), flush=True)


if __name__ == "__main__":
    wanted = tuple(sys.argv[1:])
    chosen = [run for run in RUNS if run[: len(wanted)] == wanted]
    if not chosen:
        sys.exit(f"Choose from: {'; '.join(f'{name} {env_id}' for name, env_id, _ in RUNS)}")
    for run in chosen:
        rebuild(*run)
