"""What a new process takes: the time of its first step, and its memory."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from typing import Any

from evaluate.places import ROOT

STEP_PROGRAM = """
import gymnasium as gym
env = gym.make("swarm_gym:SwarmDefense-v0"); env.reset(seed=0); env.step(env.action_space.sample())
"""
MEMORY = """
import numpy, swarm_gym
thetas = [{"d0": d0} for d0 in numpy.linspace(0.5, 1.5, 1024)]
swarm_gym.simulate("SwarmDefense-v0", numpy.zeros((45, 10, 3)), thetas, gradient=True)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def run_python(arguments: Sequence[Any], cores: int = 1, **variables: str) -> tuple[float, str]:
    """The seconds of a new Python on that many cores, from start to exit, and what it printed."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    if len(allowed) < cores:
        raise RuntimeError(f"This needs {cores} cores, and has {len(allowed)}.")
    inherited = {name: value for name, value in os.environ.items() if "_THREADS" not in name}
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=ROOT,
        env=inherited | variables,
        preexec_fn=lambda: os.sched_setaffinity(0, allowed),
    )
    if done.returncode:
        raise RuntimeError(f"A program failed:\n{done.stderr}")
    return time.perf_counter() - began, done.stdout


def starts() -> dict[str, float]:
    """The best of two."""
    best: dict[str, float] = {}
    for _ in range(2):
        with tempfile.TemporaryDirectory() as cache:
            for name in ("cold step", "warm step"):
                took = run_python(["-c", STEP_PROGRAM], NUMBA_CACHE_DIR=cache)[0]
                best[name] = min(took, best.get(name, took))
    return best


def memory() -> int:
    """The peak resident bytes of 1,024 gradients on two threads, with the kernels on disk."""
    run_python(["-c", MEMORY])
    return 1024 * int(run_python(["-c", MEMORY], cores=2)[1])
