"""Rebuild the leaderboards from the shipped files: `python -m evaluate.leaderboard [BOARD ...]`.

It writes the published costs in the package, results/*.json beside it, a report under runs/, and
the docs' tables and figures.
"""

import json
from pathlib import Path
from typing import Annotated

import typer

from evaluate.places import FIGURES, LEADERBOARD_RESULTS, PUBLISHED, ROOT
from evaluate.tables.pages import rewrite_tables
from swarm_gym import ENV_IDS, benchmark, load_policy, viz
from swarm_gym.jobs import make_executor

FLAGSHIP = "SwarmDefense-v0"
RANDOM = "SwarmDefenseRandom-v0"
EPISODES = 2048
# MPC re-solves at every step, so it plays only the beginning of the test set.
MPC_EPISODES = 128
SIDE_EPISODES = 1024
STRESS_EPISODES = 512
SOLVING_EPISODES = 512
# The boards that users can take rows from, beside those of the environments.
ONLINE = "mpc", "solving"


def shipped(env_id: str) -> dict[str, str | Path]:
    return {name: name for name in benchmark.shipped_defenders(env_id)}


def seeds(env_id: str) -> dict[str, str | Path]:
    """Those of the shipped policies."""
    folder = ROOT / "train" / "seeds" / env_id
    names = "apg", "ppo"
    return {path.stem: path for name in names for path in sorted(folder.glob(f"{name}-?.npz"))}


def plot_learning(results: benchmark.Results) -> None:
    curves = {}
    for row in sorted(results["results"], key=lambda row: row["cost"]):
        points = row["provenance"]["curve"]
        curves[row["name"]] = [p["steps"] for p in points], [p["cost"] for p in points]
    figure = viz.lines({"environment steps": curves}, "validation J")
    figure.savefig(FIGURES / "learning.png", dpi=110)


def publish(board: str, results: benchmark.Results) -> None:
    """Keep each episode's cost in the package, for `benchmark.published`. θ can be drawn again."""
    kept = results.copy()
    del kept["thetas"]
    name = f"{results['env']}-online" if board in ONLINE else board
    PUBLISHED.mkdir(exist_ok=True)
    text = json.dumps(kept, separators=(",", ":"), allow_nan=False)
    (PUBLISHED / f"{name}.json").write_text(f"{text}\n")


def main(
    names: Annotated[
        list[str] | None,
        typer.Argument(help="Ids, seeds, random-seeds, shifted, mpc, stress or solving."),
    ] = None,
    workers: Annotated[int, typer.Option(help="Local worker processes.")] = 1,
    scheduler: Annotated[str | None, typer.Option(help="A Dask cluster's address.")] = None,
) -> None:
    boards = {env_id: (shipped(env_id), env_id, "test", EPISODES) for env_id in ENV_IDS}
    boards |= {
        "seeds": (seeds(FLAGSHIP), FLAGSHIP, "test", EPISODES),
        "random-seeds": (seeds(RANDOM), RANDOM, "test", EPISODES),
        "shifted": (shipped(FLAGSHIP), FLAGSHIP, "shifted", SIDE_EPISODES),
        "mpc": ({"mpc": "mpc"}, FLAGSHIP, "test", MPC_EPISODES),
        "stress": (shipped(FLAGSHIP), FLAGSHIP, "test", STRESS_EPISODES),
        "solving": ({"replan": "replan", "mpc": "mpc"}, RANDOM, "test", SOLVING_EPISODES),
    }
    if unknown := [name for name in names or () if name not in boards]:
        raise typer.BadParameter(f"Unknown board {unknown[0]}. Choose from: {', '.join(boards)}.")
    boards = {name: boards[name] for name in names or boards}
    with make_executor(workers, scheduler) as executor:
        for board, (sources, env_id, split, episodes) in boards.items():
            policies = {name: load_policy(source, env_id) for name, source in sources.items()}
            benchmark.compare(policies, env_id, 2)  # loads the kernels, before any timing
            results = benchmark.compare(
                policies, env_id, episodes, split=split, stress=board == "stress", executor=executor
            )
            if board in (*ENV_IDS, *ONLINE):
                publish(board, results)
            else:
                text = json.dumps(benchmark.without_episodes(results), indent=1, allow_nan=False)
                (LEADERBOARD_RESULTS / f"{board}.json").write_text(f"{text}\n")
            print(f"{board}: done", flush=True)
            if board == FLAGSHIP:
                folder = ROOT / "runs" / "leaderboard"
                print("Report:", benchmark.write_report(folder, results, policies))
            if board == "seeds":
                plot_learning(results)
    if FLAGSHIP in boards:
        (theta,) = benchmark.theta_set(FLAGSHIP, "test", 1)
        episode = benchmark.record_episode("apg", FLAGSHIP, theta)
        viz.write_movie(FIGURES / "episode.gif", episode, force=True)
    rewrite_tables()


if __name__ == "__main__":
    typer.run(main)
