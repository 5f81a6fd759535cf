"""Rebuild the leaderboards from the shipped files: `python evaluate/leaderboard.py [BOARD ...]`.

It writes evaluate/results/leaderboard-*.json, a report under runs/, and the docs' tables and
figures.
"""

from pathlib import Path
from typing import Annotated

import doc_tables
import typer

from swarm_gym import load_policy
from swarm_gym._checks import one_of
from swarm_gym._files import write_json
from swarm_gym._shipped import PLANS, POLICIES, find_shipped
from swarm_gym.benchmark import compare
from swarm_gym.benchmark.comparison import EPISODES, without_episodes
from swarm_gym.benchmark.report import learning_curves, write_report
from swarm_gym.cli import options
from swarm_gym.cli.output import progress_bars
from swarm_gym.jobs import make_executor
from swarm_gym.policies.rollout import record
from swarm_gym.policies.scripted import SCRIPTED
from swarm_gym.scenario.catalog import FLAGSHIP, SCENARIOS
from swarm_gym.scenario.theta_sets import theta_set
from swarm_gym.viz import plots
from swarm_gym.viz.movie import write_movie

ROOT = Path(__file__).parents[1]
# MPC re-solves at every step, so it plays only the beginning of the test set.
MPC_EPISODES = 128
SIDE_EPISODES = 1024


def shipped(env_id: str) -> dict[str, str | Path]:
    names = [name for name in (*PLANS, *POLICIES) if find_shipped(name, SCENARIOS[env_id])]
    return {name: name for name in (*SCRIPTED, *names)}


def main(
    names: Annotated[list[str] | None, typer.Argument(help="Ids, seeds, shifted or mpc.")] = None,
    workers: options.Workers = 1,
    scheduler: options.Scheduler = None,
) -> None:
    seeds = {path.stem: path for path in sorted((ROOT / "train" / "seeds").glob("*.npz"))}
    boards = {env_id: (shipped(env_id), env_id, "test", EPISODES) for env_id in SCENARIOS}
    boards |= {
        "seeds": (dict(seeds), FLAGSHIP, "test", EPISODES),
        "shifted": (shipped(FLAGSHIP), FLAGSHIP, "shifted", SIDE_EPISODES),
        "mpc": ({n: n for n in ("robust", "ppo-guided", "mpc")}, FLAGSHIP, "test", MPC_EPISODES),
    }
    boards = {name: boards[one_of("board", name, boards)] for name in names or boards}
    with make_executor(workers, scheduler) as executor:
        for board, (sources, env_id, split, episodes) in boards.items():
            policies = {name: load_policy(source, env_id) for name, source in sources.items()}
            compare(policies, env_id, 2)  # loads the kernels, which the timings should leave out
            with progress_bars() as report:
                results = compare(
                    policies, env_id, episodes, split=split, executor=executor, progress=report
                )
            write_json(doc_tables.RESULTS / f"leaderboard-{board}.json", without_episodes(results))
            if board == FLAGSHIP:
                print("Report:", write_report(ROOT / "runs" / "leaderboard", results, policies))
            if board == "seeds":
                figure = plots.lines(
                    {"environment steps": learning_curves(results)}, "validation J"
                )
                plots.save(figure, ROOT / "docs" / "figures" / "learning.png")
    if FLAGSHIP in boards:
        scenario = SCENARIOS[FLAGSHIP]
        episode = record(load_policy("ppo-guided"), scenario, theta_set(scenario, "test", 1)[0])
        write_movie(ROOT / "docs" / "figures" / "episode.gif", episode)
    doc_tables.main()


if __name__ == "__main__":
    typer.run(main)
