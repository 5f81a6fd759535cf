"""Score the shipped files again: `python -m evaluate.leaderboard [BOARD [ROW ...]]`.

It writes each row's costs into the package, the side boards into results/ beside it, and the docs'
tables and figures.
"""

import json
from concurrent.futures import Executor
from typing import Annotated, Any

import numpy as np
import typer

from evaluate.leaderboard.rows import FLAGSHIP, ONLINE, WORST_CASES, episodes_of, rows_of
from evaluate.places import FIGURES, LEADERBOARD_RESULTS, PUBLISHED
from evaluate.tables.pages import rewrite_tables
from swarm_gym import ENV_IDS, benchmark, load_policy, viz
from swarm_gym.jobs import make_executor
from swarm_gym.storage.files import write_archive

SIDE_BOARDS: dict[str, dict[str, Any]] = {
    "shifted": {"episodes": 1024, "split": "shifted"},
    "stress": {"episodes": 512, "stress": True},
}


def _losses_of_each_seed(env_id: str, entry: Any, row: Any) -> list[Any]:
    """A row holds only their mean."""
    if not isinstance(entry, benchmark.Seeds):
        return [row["losses"]]
    seeds = {str(seed): each for seed, each in enumerate(entry.controllers)}
    results = benchmark.compare(seeds, env_id, row["episodes"], baseline="0")
    return [each["losses"] for each in results["results"]]


def publish(env_id: str, name: str, entry: Any, executor: Executor | None) -> None:
    """Keep each episode's cost in the package, for `benchmark.published`. θ can be drawn again."""
    benchmark.compare({name: entry}, env_id, 2, baseline=name)  # Compiling must not be timed.
    results = benchmark.compare(
        {name: entry},
        env_id,
        episodes_of(name, env_id),
        baseline=name,
        worst=name in WORST_CASES.get(env_id, ()),
        executor=executor,
    )
    (row,) = results["results"]
    arrays = {"costs": np.array(row.get("seed_costs", [row["costs"]]), np.float32)}
    if "losses" in row:
        arrays["losses"] = np.array(_losses_of_each_seed(env_id, entry, row), np.float32)
    path = PUBLISHED / env_id / f"{name}.npz"
    path.unlink(missing_ok=True)
    write_archive(path, benchmark.without_episodes(results), arrays)
    print(f"{env_id} {name}: J = {row['cost']:.3g}", flush=True)


def score_side_board(board: str, executor: Executor | None) -> None:
    rows = rows_of(FLAGSHIP)
    controllers = {name: rows[name] for name in (*WORST_CASES[FLAGSHIP], "cage")}
    results = benchmark.compare(controllers, FLAGSHIP, executor=executor, **SIDE_BOARDS[board])
    text = json.dumps(benchmark.without_episodes(results), indent=1, allow_nan=False)
    (LEADERBOARD_RESULTS / f"{board}.json").write_text(f"{text}\n")


def draw_figures() -> None:
    curves = {}
    for seed, path in enumerate(rows_of(FLAGSHIP)["ppo"].controllers):
        points = load_policy(path).provenance()["curve"]
        curves[f"seed {seed}"] = [p["steps"] for p in points], [p["cost"] for p in points]
    figure = viz.lines({"environment steps": curves}, "validation J")
    figure.savefig(FIGURES / "learning.png", dpi=110)
    (theta,) = benchmark.theta_set(FLAGSHIP, "test", 1)
    episode = benchmark.record_episode("apg", FLAGSHIP, theta)
    viz.write_movie(FIGURES / "episode.gif", episode, force=True)


def main(
    board: Annotated[str | None, typer.Argument(help="An id, shifted, stress or figures.")] = None,
    names: Annotated[list[str] | None, typer.Argument(help="Some of an id's rows.")] = None,
    workers: Annotated[int, typer.Option(help="Local worker processes.")] = 1,
    scheduler: Annotated[str | None, typer.Option(help="A Dask cluster's address.")] = None,
) -> None:
    boards = [*ENV_IDS, *SIDE_BOARDS, "figures"]
    if board not in (None, *boards):
        raise typer.BadParameter(f"Unknown board {board}. Choose from: {', '.join(boards)}.")
    with make_executor(workers, scheduler) as executor:
        for each in [board] if board else boards:
            if each == "figures":
                draw_figures()
            elif each in SIDE_BOARDS:
                score_side_board(each, executor)
            else:
                rows = rows_of(each) | {name: name for name in ONLINE.get(each, ())}
                if not set(names or ()) <= rows.keys():
                    raise typer.BadParameter(f"Choose rows from: {', '.join(rows)}.")
                for name in names or rows:
                    publish(each, name, rows[name], executor)
    rewrite_tables()


if __name__ == "__main__":
    typer.run(main)
