"""Training, by the wall clock, against a release. `evaluate/speed.py` calls `training`.

`python evaluate/speed_training.py RELEASE [STEPS [SEEDS]]` prints the same figures.
"""

import json
import os
import runpy
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
FLAGSHIP = "SwarmDefense-v0"
# The program in docs/training.md.
OWN_PROGRAM = """
import sys
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecMonitor
from swarm_gym.rl import TeamPolicy, make_vec_env

easier = dict(uncertain=["d0"], observation="features", action="waypoint", reward="log_hazard")
envs = VecMonitor(make_vec_env("SwarmDefense-v0", n_envs=64, precision="float32", **easier))
model = PPO(TeamPolicy, envs, 1e-3, n_steps=45, batch_size=480, n_epochs=4, seed=0, verbose=1)
model.learn(int(sys.argv[1]))
"""
# A moment belongs to the first part that has one of its "file:function" on the stack.
PARTS = {
    "start-up": ["<frozen importlib._bootstrap>:_find_and_load", "dispatcher.py:compile"],
    "validation": ["validation.py:cost"],
    "simulator": ["engagements.py:step"],
    "features": ["features.py:features_of"],
    "network update": ["ppo.py:train"],
    "acting": ["policies.py:forward"],
}
SAMPLE_SECONDS = 0.005


def in_tree(tree: Path, cores: int, **variables: str) -> dict[str, Any]:
    """The keywords that give a subprocess `tree`'s package and that many cores."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    if len(allowed) < cores:
        raise RuntimeError(f"This needs {cores} cores, and has {len(allowed)}.")
    inherited = {name: value for name, value in os.environ.items() if "_THREADS" not in name}
    return {
        "cwd": tree,
        "env": inherited | {"PYTHONPATH": str(tree)} | variables,
        "preexec_fn": lambda: os.sched_setaffinity(0, allowed),
    }


def seconds(tree: Path, arguments: Sequence[Any], cores: int = 1, **variables: str) -> float:
    """Of a new Python, from start to exit."""
    began = time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, **in_tree(tree, cores, **variables)
    )
    if done.returncode:
        raise RuntimeError(f"A program failed in {tree}:\n{done.stderr}")
    return time.perf_counter() - began


def train(steps: int, seed: int, out: Path) -> list[Any]:
    return ["train", "--steps", steps, "--seed", seed, "--out", out]


def test_cost(policy: Path, episodes: int) -> float:
    from swarm_gym import benchmark  # not at the top, where the profile would miss its import

    thetas = benchmark.theta_set(FLAGSHIP, "test", episodes)
    return float(benchmark.episode_costs(policy, FLAGSHIP, thetas).mean())


def write_profile(path: Path, arguments: Sequence[str]) -> None:
    """Run `swarm-gym` here, and write the share of its time that each part takes."""
    spent: Counter[str] = Counter(dict.fromkeys([*PARTS, "rest"], 0))
    last = time.perf_counter()

    def sample(_: int, frame: Any) -> None:
        nonlocal last
        stack = set()
        while frame:
            stack.add(f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_code.co_name}")
            frame = frame.f_back
        part = next((part for part, marks in PARTS.items() if stack.intersection(marks)), "rest")
        before = last
        last = time.perf_counter()
        spent[part] += last - before  # type: ignore[assignment]

    signal.signal(signal.SIGALRM, sample)
    signal.setitimer(signal.ITIMER_REAL, SAMPLE_SECONDS, SAMPLE_SECONDS)
    sys.argv[1:] = arguments
    try:
        runpy.run_module("swarm_gym", run_name="__main__")
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        path.write_text(json.dumps({part: took / spent.total() for part, took in spent.items()}))


def training(
    release: Path,
    steps: int = 400_000,
    seeds: Sequence[int] = (0, 1, 2),
    own_steps: int = 60_000,
    episodes: int = 2048,
) -> dict[str, Any]:
    """Race this tree against the one in the folder `release`. It takes about ten minutes.

    "command" has the seconds of `swarm-gym train` on one core and the best policy's test J, for
    each tree and seed. "shares" are of this tree, at the first seed.
    """
    trees = {"release": release.resolve(), "now": ROOT}
    module = ["-m", "swarm_gym"]
    command: dict[str, Any] = {name: {"seconds": [], "costs": []} for name in trees}
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        for name, tree in trees.items():  # fills the caches of kernels
            seconds(tree, [*module, *train(1, 0, out / f"warm-{name}")], cores=2)
        for seed in seeds:
            for name, tree in trees.items():
                took = seconds(tree, [*module, *train(steps, seed, out / name)])
                command[name]["seconds"].append(took)
        own = {name: seconds(tree, ["-c", OWN_PROGRAM, own_steps]) for name, tree in trees.items()}
        profile = out / "profile.json"
        profiled = train(steps, seeds[0], out / "profiled")
        seconds(ROOT, [Path(__file__).resolve(), "--profile", profile, *profiled])
        shares = json.loads(profile.read_text())
        if missing := [part for part, share in shares.items() if not share]:
            raise RuntimeError(f"The profile never met {missing}: PARTS is out of date.")
        for name, runs in command.items():
            policies = (out / name / f"seed-{seed}" / "best.npz" for seed in seeds)
            runs["costs"] = [test_cost(policy, episodes) for policy in policies]
    return {
        "steps": steps,
        "seeds": list(seeds),
        "episodes": episodes,
        "command": command,
        "own_program": {"steps": own_steps, "seconds": own},
        "shares": shares,
    }


def training_by_cores(steps: int = 400_000) -> list[float]:
    """The seconds of one run on one core, and on two."""
    with tempfile.TemporaryDirectory() as scratch:
        runs = enumerate([(1, 2), (steps, 1), (steps, 2)])  # the first fills the cache of kernels
        return [
            seconds(ROOT, ["-m", "swarm_gym", *train(count, 0, Path(scratch, str(n)))], cores)
            for n, (count, cores) in runs
        ][1:]


if __name__ == "__main__":
    if sys.argv[1] == "--profile":
        write_profile(Path(sys.argv[2]), sys.argv[3:])
    else:
        steps, seeds = [*map(int, sys.argv[2:]), *(400_000, 3)[len(sys.argv) - 2 :]]
        print(json.dumps(training(Path(sys.argv[1]), steps, range(seeds)), indent=1))
