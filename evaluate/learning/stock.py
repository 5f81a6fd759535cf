"""Stock learners on SwarmDefenseSmall-v0: `python -m evaluate.learning.stock [ALGORITHM ...]`.

Each has its library's defaults, on the env as `gym.make` gives it. The script writes
results/stock-ALGORITHM.json, the learning curves and the docs' table.
"""

import json
import sys
import time
from typing import Any

import gymnasium as gym
import torch
from matplotlib.figure import Figure
from sb3_contrib import RecurrentPPO
from stable_baselines3 import A2C, PPO, SAC, TD3
from stable_baselines3.common.callbacks import BaseCallback

from evaluate.places import FIGURES, LEARNING_RESULTS
from evaluate.tables.pages import rewrite_tables
from swarm_gym import benchmark

SMALL = "SwarmDefenseSmall-v0"
SEEDS = range(3)
POINTS = 12
VALIDATION = benchmark.theta_set(SMALL, "validation", 128)
# The steps give each about the same time.
LEARNERS: dict[str, tuple[Any, str, int]] = {
    "PPO": (PPO, "MlpPolicy", 200_000),
    "A2C": (A2C, "MlpPolicy", 150_000),
    "RecurrentPPO": (RecurrentPPO, "MlpLstmPolicy", 24_000),
    "SAC": (SAC, "MlpPolicy", 12_000),
    "TD3": (TD3, "MlpPolicy", 12_000),
}


class LearningCurve(BaseCallback):
    """It only watches: the model that is scored is the last."""

    def __init__(self, period: int) -> None:
        super().__init__()
        self.period = period
        self.points: list[tuple[int, float]] = []

    def _on_step(self) -> bool:
        if self.num_timesteps % self.period == 0 or not self.points:
            cost = benchmark.episode_costs(self.model, SMALL, VALIDATION).mean()
            self.points.append((self.num_timesteps, float(cost)))
        return True


def run(name: str, seed: int) -> dict[str, Any]:
    algorithm, policy, steps = LEARNERS[name]
    began = time.process_time()
    curve = LearningCurve(steps // POINTS)
    model = algorithm(policy, gym.make(SMALL), seed=seed, device="cpu").learn(steps, curve)
    took = time.process_time() - began
    results = benchmark.without_episodes(benchmark.compare({name: model}, SMALL))
    (score,) = results["results"]
    print(f"{name}, seed {seed}: J = {score['cost']:.3g}", flush=True)
    return {
        "steps": steps,
        "core_seconds": took,
        "curve": curve.points,
        "episodes": results["episodes"],
        "score": score,
    }


def draw(runs: dict[str, Any]) -> None:
    optimum = benchmark.episode_costs("robust", SMALL, VALIDATION).mean()
    figure = Figure(figsize=(11, 3), layout="constrained")
    panels = figure.subplots(1, len(runs), sharey=True, squeeze=False)[0]
    for axes, (name, seeds) in zip(panels, runs.items(), strict=True):
        for each in seeds:
            steps, costs = zip(*each["curve"], strict=True)
            axes.plot([count / 1000 for count in steps], costs, color="#0072b2", alpha=0.8)
        axes.axhline(optimum, color="#d55e00", linestyle="--", label="open-loop local optimum")
        axes.set(title=name, yscale="log", xlabel="thousands of steps")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    panels[0].set_ylabel("validation J of each seed")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", frameon=False)
    figure.savefig(FIGURES / "stock.png", dpi=110)


if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(LEARNERS):
        sys.exit(f"Choose from: {', '.join(LEARNERS)}")
    torch.set_num_threads(1)
    files = {name: LEARNING_RESULTS / f"stock-{name}.json" for name in LEARNERS}
    for name in sys.argv[1:] or LEARNERS:
        files[name].write_text(json.dumps([run(name, seed) for seed in SEEDS], indent=1) + "\n")
    draw({name: json.loads(file.read_text()) for name, file in files.items() if file.exists()})
    rewrite_tables()
