"""Rebuild the shipped plans, resuming where it stopped: `python baselines/plans.py [ENV ...]`."""

import io
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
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
# That search is chaotic, and kernels that round differently end at another local optimum.
COMMITS = {("SwarmDefense-v0", "robust"): "73d6cc3"}
CHECKPOINTS = ROOT / "runs" / "plans"


def solve_options(env_id: str, name: str) -> str:
    options = ROBUST_OPTIONS[env_id] if name == "robust" else "--uncertain none"
    return f"--env {env_id} {options}".strip()


def solve(options: list[str], commit: str | None) -> None:
    """With the package as it is, or as git has it at `commit`."""
    with tempfile.TemporaryDirectory() as folder:
        if commit:
            packed = subprocess.check_output(["git", "archive", commit, "swarm_gym"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
                archive.extractall(folder, filter="data")
        command = [sys.executable, "-m", "swarm_gym", "solve", *options]
        subprocess.run(command, cwd=folder if commit else ROOT, check=True)


def rebuild(env_id: str) -> None:
    for name in PLANS:
        checkpoint = CHECKPOINTS / env_id / f"{name}.npz"
        options = [*solve_options(env_id, name).split(), "--out", str(checkpoint), "--resume"]
        solve(options, COMMITS.get((env_id, name)))
        (SHIPPED / env_id).mkdir(exist_ok=True)
        shutil.copy(checkpoint, SHIPPED / env_id)


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(ROBUST_OPTIONS):
        sys.exit(f"Choose from: {', '.join(ROBUST_OPTIONS)}")
    for env_id in sys.argv[1:] or ROBUST_OPTIONS:
        rebuild(env_id)
