"""Rebuild the paper's study, resuming where it stopped: `python baselines/study.py [PART ...]`.

It writes baselines/results/*.json and the figures in docs/figures.
"""

import json
import shutil
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from certificates import hamiltonians, softening
from checks import false_alarms, needles
from places import FIGURES, PLANS_KEPT, RESULTS
from solves import plateau, solves
from sweeps import SWEPT, sweeps

from swarm_gym import ENV_IDS, load_plan, ocp, viz
from swarm_gym.benchmark import record_episode
from swarm_gym.jobs import make_executor


def kept(name: str, compute: Callable[[], Any]) -> Path:
    """The file of a result, which is computed only if it is not there yet."""
    done = PLANS_KEPT / f"{name}.json"
    if not done.exists():
        text = json.dumps(compute(), indent=1, allow_nan=False)
        draft = done.with_suffix(".draft")  # A file that is cut short must not count as done.
        draft.write_text(f"{text}\n")
        draft.replace(done)
    return done


def shipped_plans(_: Executor | None) -> Any:
    """The check of each shipped robust plan."""
    return {env_id: ocp.check(load_plan("robust", env_id)).summary() for env_id in ENV_IDS}


def pictures(_: Executor | None) -> Any:
    """Snapshots of the nominal plan, and the robust plan's sensitivities."""
    viz.write_movie(FIGURES / "snapshots.png", record_episode("nominal"), force=True)
    folder = PLANS_KEPT / "sensitivity"
    options = ["robust", "--samples", "1024", "--out", str(folder), "--force"]
    subprocess.run([sys.executable, "-m", "swarm_gym", "sensitivity", *options], check=True)
    shutil.copy(folder / "sensitivity.png", FIGURES)
    return json.loads((folder / "sensitivity.json").read_text())["parameters"]


PARTS: dict[str, Callable[[Executor | None], Any]] = {
    "hamiltonians": hamiltonians,
    "softening": softening,
    **{f"sweep-{name}": partial(sweeps, name) for name in SWEPT},
    "solves": solves,
    "plateau": plateau,
    "needles": needles,
    "false-alarms": false_alarms,
    "plans": shipped_plans,
    "sensitivity": pictures,
}


def main(
    parts: Annotated[list[str] | None, typer.Argument(help=", ".join(PARTS))] = None,
    workers: Annotated[int, typer.Option(help="Local worker processes.")] = 1,
    scheduler: Annotated[str | None, typer.Option(help="A Dask cluster's address.")] = None,
) -> None:
    if unknown := [name for name in parts or () if name not in PARTS]:
        raise typer.BadParameter(f"Unknown part {unknown[0]}. Choose from: {', '.join(PARTS)}.")
    PLANS_KEPT.mkdir(parents=True, exist_ok=True)
    with make_executor(workers, scheduler) as executor:
        for name in parts or PARTS:
            shutil.copy(kept(name, partial(PARTS[name], executor)), RESULTS)
            print(f"{name}: done", flush=True)


if __name__ == "__main__":
    typer.run(main)
