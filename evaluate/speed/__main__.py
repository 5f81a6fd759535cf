"""The speed benchmark: `python -m evaluate.speed [PART ...]`, on a quiet machine.

It needs the `speed` extra. It writes results/speed.json beside it, and the docs' tables.
Parts that are not named keep their figures.
"""

import importlib.metadata
import json
import multiprocessing
import os
import platform
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from llvmlite.binding import get_host_cpu_features, get_host_cpu_name

from evaluate.places import SPEED_RESULTS
from evaluate.speed.floor import floors
from evaluate.speed.options import options
from evaluate.speed.races import custom_model, one_core, scale, two_cores
from evaluate.speed.starts import memory, starts
from evaluate.speed.training import training
from evaluate.tables.pages import rewrite_tables

# Each part, and the cores that it gets.
PARTS: dict[str, tuple[Callable[[], Any], int]] = {
    "one-core": (one_core, 1),
    "floors": (floors, 1),
    "options": (options, 1),
    "custom-model": (custom_model, 1),
    "two-cores": (two_cores, 2),
    "scale": (scale, 1),
    "starts": (starts, 1),
    "memory": (memory, 2),
    "training": (training, 2),
}


def alone(function: Callable[[], Any], cores: int) -> Any:
    """Run in a new process, held to `cores` from birth: JAX sizes its thread pool at import."""
    if not hasattr(os, "sched_setaffinity"):
        sys.exit("The benchmark pins processes to cores, which needs Linux.")
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:cores])
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(function).result()
    finally:
        os.sched_setaffinity(0, allowed)


def machine() -> str:
    names = [
        line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line
    ]
    processor = names[0].partition(":")[2].strip() if names else platform.machine()
    versions = (f"{p} {importlib.metadata.version(p)}" for p in ("numba", "jax", "numpy", "casadi"))
    bits = 512 if get_host_cpu_features().get("avx512f") else 256
    cores = f"{get_host_cpu_name()}, {os.cpu_count()} cores, {bits}-bit SIMD"
    return f"{processor} ({cores}); Python {platform.python_version()}, {', '.join(versions)}"


def main(names: list[str]) -> None:
    path = SPEED_RESULTS / "speed.json"
    if not set(names) <= set(PARTS):
        sys.exit(f"Choose from: {', '.join(PARTS)}")
    results = json.loads(path.read_text()) if names else {"machine": machine()}
    if results["machine"] != machine():
        sys.exit("The kept figures are from another machine. Name no part, to measure all again.")
    measured = {name: alone(*PARTS[name]) for name in names or PARTS}
    print(json.dumps(measured, indent=1))
    path.write_text(json.dumps(results | measured, indent=1, allow_nan=False) + "\n")
    rewrite_tables()


if __name__ == "__main__":
    main(sys.argv[1:])
