"""Rebuild the shipped plans, resuming where it stopped: `python baselines/plans.py [ENV ...]`."""

import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
SHIPPED = ROOT / "swarm_gym" / "policies" / "shipped"
PLANS = "nominal", "robust"
# On validation θ, the flagship's long search ends lower from the cage than from the race's winner.
ROBUST_OPTIONS = {
    "SwarmDefense-v0": "--search-steps 5000 --initial cage",
    "SwarmDefenseFrontal-v0": "--search-steps 800",
    "SwarmDefenseBoids-v0": "--search-steps 800",
    "SwarmDefenseHard-v0": "--search-steps 600",
    "SwarmDefenseSmooth-v0": "",
    "SwarmDefenseSmall-v0": "",
    "SwarmDefenseRandom-v0": "--search-steps 500 --max-iterations 0",
}
CHECKPOINTS = ROOT / "runs" / "plans"


def solve_options(env_id: str, name: str) -> str:
    options = ROBUST_OPTIONS[env_id] if name == "robust" else "--uncertain none"
    return f"--env {env_id} {options}".strip()


def rebuild(env_id: str) -> None:
    for name in PLANS:
        checkpoint = CHECKPOINTS / env_id / f"{name}.npz"
        options = [*solve_options(env_id, name).split(), "--out", str(checkpoint), "--resume"]
        subprocess.run([sys.executable, "-m", "swarm_gym", "solve", *options], check=True)
        (SHIPPED / env_id).mkdir(exist_ok=True)
        shutil.copy(checkpoint, SHIPPED / env_id)


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(ROBUST_OPTIONS):
        sys.exit(f"Choose from: {', '.join(ROBUST_OPTIONS)}")
    for env_id in sys.argv[1:] or ROBUST_OPTIONS:
        rebuild(env_id)
