"""Trains in RL Baselines3 Zoo, from train/zoo: `python -m evaluate.learning.zoo [ALGORITHM [ID]]`.

It keeps each finished seed, scores the last models, and writes results/zoo-ALGORITHM-ID.json.
"""

import json
import os
import runpy
import subprocess
import sys
from pathlib import Path
from typing import Any

from evaluate.leaderboard.rows import EPISODES, FLAGSHIP, SEEDS, SMALL
from evaluate.places import LEARNING_RESULTS, ROOT
from swarm_gym import benchmark, load_policy

RIVALS = {FLAGSHIP: "cage", SMALL: "robust"}
RUNS = [
    *((algorithm, FLAGSHIP) for algorithm in ("ppo", "tqc")),
    *((algorithm, SMALL) for algorithm in ("ppo", "ppo_lstm", "sac", "td3")),
]
NARROWED = "tqc", "sac", "td3"


def _settings(algorithm: str) -> Path:
    (path,) = (ROOT / "train" / "zoo").glob(f"{algorithm}.*")
    return path


def train(algorithm: str, env_id: str, folder: Path, seed: int, *options: str) -> Path:
    command = ["--algo", algorithm, "--env", env_id, "--gym-packages", "swarm_gym"]
    command += [
        "--conf-file",
        str(_settings(algorithm)),
        "--log-folder",
        str(folder),
        "--seed",
        str(seed),
    ]
    command += ["--eval-freq", "-1", "--verbose", "0", "--num-threads", "1", *options]
    subprocess.run([sys.executable, "-m", "rl_zoo3.train", *command], check=True)
    return max(folder.glob(f"{algorithm}/{env_id}_*/{env_id}.zip"), key=os.path.getmtime)


def controller(algorithm: str, env_id: str, path: Path) -> Any:
    """A zip holds no wrapper, so the one that narrowed its actions is put back."""
    if algorithm not in NARROWED:
        return path
    from rl_zoo3.utils import get_wrapper_class
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    settings = runpy.run_path(str(_settings(algorithm)))["hyperparams"][env_id]
    narrowed: Any = get_wrapper_class(settings)

    def wrap(env: Any) -> VecNormalize:
        statistics = path.with_suffix("") / "vecnormalize.pkl"
        return VecNormalize.load(str(statistics), DummyVecEnv([lambda: narrowed(env)]))

    spaces = {key: settings["env_kwargs"][key] for key in ("observation", "action")}
    return load_policy(path, env_id, wrap=wrap, **spaces)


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
    seeds = benchmark.Seeds([controller(algorithm, env_id, Path(path)) for path in paths])
    rows = {"zoo": seeds, "rival": benchmark.published(RIVALS[env_id], env_id)}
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
