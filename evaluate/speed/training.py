"""How long `swarm-gym train` takes, and where its time goes."""

import json
import os
import runpy
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from evaluate.speed.starts import run_python

STEPS = 400_000
# A moment belongs to the first part that has one of its "file:function" on the stack.
PARTS = {
    "start-up": ["<frozen importlib._bootstrap>:_find_and_load", "dispatcher.py:compile"],
    "validation": ["run.py:_validate", "run.py:_cost"],
    "simulator": ["engagements.py:step"],
    "features": ["features.py:features_of"],
    "network update": ["ppo.py:train"],
    "acting": ["policies.py:forward"],
}
SAMPLE_SECONDS = 0.005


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


def training() -> dict[str, Any]:
    """The seconds of one run on one core and on two, and the shares of a third on one core."""
    with tempfile.TemporaryDirectory() as scratch:
        profile = Path(scratch, "profile.json")

        def train(program: Sequence[Any], steps: int, cores: int) -> float:
            options = ["train", "--steps", steps, "--out", tempfile.mkdtemp(dir=scratch)]
            return run_python(["-m", *program, *options], cores)[0]

        train(["swarm_gym"], 1, 2)  # This fills the cache of kernels.
        seconds = [train(["swarm_gym"], STEPS, cores) for cores in (1, 2)]
        train(["evaluate.speed.training", profile], STEPS, 1)
        shares = json.loads(profile.read_text())
    if missing := [part for part, share in shares.items() if not share]:
        raise RuntimeError(f"The profile never met {missing}: PARTS is out of date.")
    return {"steps": STEPS, "seconds": seconds, "shares": shares}


if __name__ == "__main__":
    write_profile(Path(sys.argv[1]), sys.argv[2:])
