"""Trains with RL Baselines3 Zoo and train/zoo/ppo.yml: `python -m evaluate.learning.zoo`.

It scores the last models, and writes results/zoo-ID.json and the docs' table.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from evaluate.places import LEARNING_RESULTS, ROOT
from evaluate.tables.pages import rewrite_tables
from swarm_gym import benchmark

SETTINGS = ROOT / "train" / "zoo" / "ppo.yml"
EPISODES = 1024


def train(env_id: str, folder: Path, *options: str) -> Path:
    command = ["--algo", "ppo", "--env", env_id, "--gym-packages", "swarm_gym", "--seed", "0"]
    command += ["--conf-file", str(SETTINGS), "--log-folder", str(folder), "--eval-freq", "-1"]
    subprocess.run([sys.executable, "-m", "rl_zoo3.train", *command, *options], check=True)
    return folder / "ppo" / f"{env_id}_1" / f"{env_id}.zip"


if __name__ == "__main__":
    for env_id in ("SwarmDefense-v0", "SwarmDefenseRandom-v0"):
        with tempfile.TemporaryDirectory() as scratch:
            controllers = {"zoo": train(env_id, Path(scratch)), "cage": "cage"}
            results = benchmark.compare(controllers, env_id, EPISODES, baseline="cage")
        text = json.dumps(benchmark.without_episodes(results), indent=1)
        (LEARNING_RESULTS / f"zoo-{env_id}.json").write_text(f"{text}\n")
    rewrite_tables()
