"""Race this checkout against a git revision: `python -m evaluate.speed.against REVISION [LAP ...]`.

Each side runs in its own process, and they take turns on one core.
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from evaluate.places import ROOT
from evaluate.speed.laps import BOIDS, FLAGSHIP, RANDOM, SMALL, SMOOTH, lap_for, turn
from evaluate.speed.starts import STEP_PROGRAM

SECONDS = 8  # Each lap is raced for this long, and for at least three rounds.
TURN = 0.01  # Short turns meet the same disturbances.
FIRST_STEP = "first step"
LAPS = [
    *(
        f"{env_id} {kind}"
        for env_id in (FLAGSHIP, BOIDS, SMOOTH)
        for kind in ("episode", "gradient")
    ),
    *(f"{env_id} 256 {kind}" for env_id in (FLAGSHIP, SMALL) for kind in ("float64", "float32")),
    f"{RANDOM} episode",
]
LONG_LAPS = [f"{RANDOM} {kind}" for kind in ("replay", "apg", "mpc", "replan", "training")]


class Contestant:
    """A process that imports the package from `folder`, and times a turn of each lap it is sent."""

    def __init__(self, folder: Path) -> None:
        self.variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (folder, ROOT)))}
        self.process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__spec__.name} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=self.variables,
        )

    def turn(self, lap: str) -> tuple[float, float]:
        """Its CPU seconds, and its mean result."""
        if lap == FIRST_STEP:
            return self.first_step(), np.nan
        print(lap, file=self.process.stdin, flush=True)
        seconds, result = map(float, self.process.stdout.readline().split())
        return seconds, result

    def first_step(self) -> float:
        with tempfile.TemporaryDirectory() as empty:
            began = os.times().children_user
            program = [sys.executable, "-P", "-c", STEP_PROGRAM]
            variables = self.variables | {"NUMBA_CACHE_DIR": empty}
            subprocess.run(program, env=variables, check=True, capture_output=True)
        return os.times().children_user - began


def serve() -> None:
    prepared = cache(lap_for)
    results = cache(lambda *lap: np.mean(prepared(*lap)()))
    for line in sys.stdin:
        lap = line.strip().split(maxsplit=1)
        result = results(*lap)
        print(turn(prepared(*lap), time.process_time, TURN), result, flush=True)


def main(revision: str, laps: list[str]) -> None:
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision, "swarm_gym"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        sides = Contestant(Path(folder)), Contestant(ROOT)
        for lap in laps or [*LAPS, *LONG_LAPS, FIRST_STEP]:
            (_, its_result), (_, result) = (side.turn(lap) for side in sides)
            rounds: list[list[float]] = []
            while len(rounds) < 3 or np.maximum(rounds, TURN).sum() < SECONDS:
                rounds.append([side.turn(lap)[0] for side in sides])
            then, now = np.transpose(rounds)
            # A machine's speed drifts, so each turn is compared with the one beside it.
            print(
                f"{lap}: {np.median(then / now):.2f}x, at {1e3 * np.median(now):.4g} ms; "
                f"the mean result was {its_result:.6g}, and is {result:.6g}",
                flush=True,
            )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(sys.argv[1], sys.argv[2:])
