"""Trains in RL Baselines3 Zoo, from train/zoo: `python -m evaluate.learning.zoo [ALGORITHM [ID]]`.

It keeps each finished seed, scores the last models, and writes results/zoo-ALGORITHM-ID.json.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from evaluate.leaderboard.rows import EPISODES, FLAGSHIP, SMALL
from evaluate.places import LEARNING_RESULTS, ROOT
from swarm_gym import benchmark

RIVALS = {FLAGSHIP: "cage", SMALL: "robust"}
RUNS = [("ppo", FLAGSHIP), ("ppo", SMALL), ("ppo_lstm", SMALL)]
SEEDS = range(3)


def train(algorithm: str, env_id: str, folder: Path, seed: int, *options: str) -> Path:
    settings = ROOT / "train" / "zoo" / f"{algorithm}.yml"
    command = ["--algo", algorithm, "--env", env_id, "--gym-packages", "swarm_gym"]
    command += ["--conf-file", str(settings), "--log-folder", str(folder), "--seed", str(seed)]
    command += ["--eval-freq", "-1", "--verbose", "0", "--num-threads", "1", *options]
    subprocess.run([sys.executable, "-m", "rl_zoo3.train", *command], check=True)
    return max(folder.glob(f"{algorithm}/{env_id}_*/{env_id}.zip"), key=os.path.getmtime)


def _children_seconds() -> float:
    return os.times().children_user + os.times().children_system


def kept_seed(algorithm: str, env_id: str, seed: int) -> tuple[str, float]:
    """The model's path, and its CPU seconds."""
    folder = ROOT / "runs" / "zoo" / f"{algorithm}-{env_id}-{seed}"
    if not (record := folder / "done.json").exists():
        began = _children_seconds()
        path = train(algorithm, env_id, folder, seed)
        record.write_text(json.dumps([str(path), _children_seconds() - began]))
    path, seconds = json.loads(record.read_text())
    return str(path), seconds


def publish(algorithm: str, env_id: str) -> None:
    from stable_baselines3.common.save_util import load_from_zip_file

    paths, seconds = zip(*(kept_seed(algorithm, env_id, seed) for seed in SEEDS), strict=True)
    rows = {"zoo": benchmark.Seeds(paths), "rival": benchmark.published(RIVALS[env_id], env_id)}
    results = benchmark.compare(rows, env_id, EPISODES, baseline="rival")
    score = benchmark.without_episodes(results)["results"][0]
    steps = (load_from_zip_file(paths[0])[0] or {})["_total_timesteps"]
    run = {"steps": steps, "core_seconds": sum(seconds) / len(SEEDS), "score": score}
    text = json.dumps(run, indent=1)
    (LEARNING_RESULTS / f"zoo-{algorithm}-{env_id}.json").write_text(f"{text}\n")
    print(f"{algorithm} on {env_id}: J = {score['seeds']}", flush=True)


if __name__ == "__main__":
    from evaluate.tables.pages import rewrite_tables

    wanted = tuple(sys.argv[1:])
    if not (chosen := [run for run in RUNS if run[: len(wanted)] == wanted]):
        sys.exit(f"Choose from: {'; '.join(map(' '.join, RUNS))}")
    for run in chosen:
        publish(*run)
    rewrite_tables()
