"""Solve the shipped plans again, resuming where it stopped: `python baselines/plans.py [ENV ...]`.

A new plan replaces the shipped one if it is better on the validation θ.
"""

import shutil
import subprocess
import sys
from pathlib import Path

from places import FLAGSHIP, ROOT, SEED_FILES

from swarm_gym import Scenario, load_plan, load_scenario
from swarm_gym.benchmark import episode_costs, theta_set

SHIPPED = ROOT / "swarm_gym" / "policies" / "shipped"
CHECKPOINTS = ROOT / "runs" / "plans"
PLANS = "nominal", "robust"
ROBUST_OPTIONS = {
    FLAGSHIP: "--search-steps 5000 --initial cage",
    "SwarmDefenseFrontal-v0": "",
    "SwarmDefenseBoids-v0": "--search-steps 2500 --initial cage",
    "SwarmDefenseHard-v0": "--search-steps 3000",
    "SwarmDefenseSmooth-v0": "",
    "SwarmDefenseSmall-v0": "",
    "SwarmDefenseRandom-v0": "--search-steps 2500 --initial cage",
    "SwarmDefenseFog-v0": "--search-steps 2500 --initial cage",
}
FLAGSHIP_SEEDS = 3
VALIDATION_EPISODES = 2048
LEAST_GAIN = 1e-9  # two plans that both lose next to nothing are equally good


def solve_options(env_id: str, name: str, seed: int = 0) -> str:
    options = ROBUST_OPTIONS[env_id] if name == "robust" else "--uncertain none"
    return " ".join(filter(None, [f"--env {env_id}", options, f"--seed {seed}" if seed else ""]))


def solve(env_id: str, name: str, seed: int) -> Path:
    path = CHECKPOINTS / env_id / f"{name}-{seed}.npz"
    options = [*solve_options(env_id, name, seed).split(), "--out", str(path), "--resume"]
    subprocess.run([sys.executable, "-m", "swarm_gym", "solve", *options], check=True)
    return path


def validation_cost(path: Path, scenario: Scenario) -> float:
    varies = scenario.priors.uncertain or scenario.coupling == "sampled"
    thetas = theta_set(scenario, "validation", VALIDATION_EPISODES if varies else 1)
    cost = float(episode_costs(load_plan(path), scenario, thetas).mean())
    print(f"{path.relative_to(ROOT)}: validation J {cost:.4g}", flush=True)
    return cost


def rebuild(env_id: str, name: str) -> None:
    """A nominal plan is judged on the problem that it solves, which has the nominal θ alone."""
    scenario = load_scenario(env_id).with_uncertain([] if name == "nominal" else None)
    seeds = FLAGSHIP_SEEDS if (env_id, name) == (FLAGSHIP, "robust") else 1
    paths = [solve(env_id, name, seed) for seed in range(seeds)]
    if seeds > 1:
        for path in paths:
            shutil.copy(path, SEED_FILES / env_id)
    costs = {path: validation_cost(path, scenario) for path in paths}
    best = min(paths, key=costs.__getitem__)
    shipped = SHIPPED / env_id / f"{name}.npz"
    if not shipped.exists() or costs[best] < validation_cost(shipped, scenario) - LEAST_GAIN:
        shipped.parent.mkdir(exist_ok=True)
        shutil.copy(best, shipped)


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(ROBUST_OPTIONS):
        sys.exit(f"Choose from: {', '.join(ROBUST_OPTIONS)}")
    for env_id in sys.argv[1:] or ROBUST_OPTIONS:
        for name in PLANS:
            rebuild(env_id, name)
