"""The simulator against a release: laps, cold starts and memory. `evaluate/speed.py` calls it."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from speed_training import ROOT, in_tree, seconds

RELEASE = "b7233c7"
FLAGSHIP, SMOOTH, SMALL = (f"SwarmDefense{name}-v0" for name in ("", "Smooth", "Small"))
BOIDS = "SwarmDefenseBoids-v0"
_SHARED = [f"{FLAGSHIP} {kind}" for kind in ("episode", "gradient", "256 float64", "256 float32")]
_SHARED += [f"{BOIDS} episode", f"{BOIDS} gradient"]
_NEW = [f"{SMOOTH} episode", f"{SMOOTH} gradient", f"{SMALL} 256 float64", f"{SMALL} 256 float32"]
_ROUNDS = 20
STARTS = {
    "step": """
import gymnasium as gym
env = gym.make("swarm_gym:SwarmDefense-v0"); env.reset(seed=0); env.step(env.action_space.sample())
""",
    "gradient": """
import numpy, swarm_gym
swarm_gym.simulate("SwarmDefense-v0", numpy.zeros((45, 10, 3)), gradient=True)
""",
}
MEMORY = """
import numpy, swarm_gym
thetas = [{"d0": d0} for d0 in numpy.linspace(0.5, 1.5, 1024)]
swarm_gym.simulate("SwarmDefense-v0", numpy.zeros((45, 10, 3)), thetas, gradient=True)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def unpack_release(folder: Path) -> Path:
    found = subprocess.run(["git", "archive", RELEASE, "swarm_gym"], cwd=ROOT, capture_output=True)
    if found.returncode:
        sys.exit(f"This needs a clone with commit {RELEASE}: {found.stderr.decode()}")
    with tarfile.open(fileobj=io.BytesIO(found.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def laps(trees: dict[str, Path]) -> dict[str, dict[str, float]]:
    """Each tree has a process of its own on the same core, and they take turns."""
    best: dict[str, dict[str, float]] = {lap: {} for lap in (*_SHARED, *_NEW)}
    program = [sys.executable, ROOT / "evaluate" / "speed_laps.py"]
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        runners: dict[str, Any] = {
            name: stack.enter_context(subprocess.Popen(program, **pipes, **in_tree(tree, 1)))
            for name, tree in trees.items()
        }
        for lap in [*best] * _ROUNDS:
            costs = []
            for name in trees if lap in _SHARED else ["now"]:
                print(lap, file=runners[name].stdin, flush=True)
                cost, took = map(float, runners[name].stdout.readline().split())
                best[lap][name] = min(took, best[lap].get(name, took))
                costs.append(cost)
            np.testing.assert_allclose(
                costs, costs[0], 0, 1e-4 if "32" in lap else 1e-7, err_msg=lap
            )
    return best


def starts(trees: dict[str, Path]) -> dict[str, dict[str, float]]:
    """A new process on one core, from start to exit: the best of two."""
    best: dict[str, dict[str, float]] = {}
    for kind in [*STARTS] * 2:
        for name, tree in trees.items():
            with tempfile.TemporaryDirectory() as cache:
                for state in ("cold", "warm"):
                    took = seconds(tree, ["-c", STARTS[kind]], NUMBA_CACHE_DIR=cache)
                    row = best.setdefault(f"{state} {kind}", {})
                    row[name] = min(took, row.get(name, took))
    return best


def memory(tree: Path) -> int:
    """The peak resident bytes of 1,024 gradients on two threads, with the kernels on disk."""
    program = [sys.executable, "-c", MEMORY]
    cores = min(2, len(os.sched_getaffinity(0)))
    return 1024 * int(subprocess.check_output(program, **in_tree(tree, cores)))


def against_release(release: Path) -> dict[str, Any]:
    trees = {"release": release, "now": ROOT}
    return {
        "commit": RELEASE,
        "laps": laps(trees),
        "starts": starts(trees),
        "memory": {name: memory(tree) for name, tree in trees.items()},
    }
