"""What a row of a comparison can be beside one controller: several seeds, or a published score."""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from swarm_gym.benchmark.results import Results, load_results
from swarm_gym.common.checks import one_of, sequence, whole
from swarm_gym.policies.loading import to_policy
from swarm_gym.policies.policy import Policy
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario, theta_sets
from swarm_gym.scenario.catalog import FLAGSHIP, env_id_of
from swarm_gym.scenario.reader import from_table

PUBLISHED = Path(__file__).parent / "published"


class Seeds:
    """Several training runs of one method, as one row of `compare`.

    Each of the two or more `controllers` is anything that `compare` takes as one. The row's J is
    their mean, and its intervals allow for their spread.
    """

    def __init__(self, controllers: Iterable[Any]) -> None:
        self.controllers = sequence("Seeds' controllers", controllers)
        whole("The number of seeds", len(self.controllers), 2)
        if any(isinstance(each, Seeds | Published) for each in self.controllers):
            raise ValueError("Each of Seeds must be one controller that can play.")


@dataclass(frozen=True, eq=False)
class Published:
    """A leaderboard's row, which `compare` takes in the place of a controller."""

    name: str
    """The controller's."""
    scenario: Scenario
    """What it was scored on."""
    episodes: int
    """How many of the test θ it played."""
    _results: Results

    def _row(self, scenario: Scenario, split: str, seed: int, episodes: int) -> dict[str, Any]:
        """A copy, with the release that scored it."""
        board = self._results
        scored = self.scenario, board["split"], board["seed"], board["theta_set_version"]
        if (scenario, split, seed, theta_sets.VERSION) != scored:
            raise ValueError(
                f"The published {self.name} was scored on {board['env']}, with the split "
                f"{board['split']!r} and the seed {board['seed']}, and stands for nothing else."
            )
        if episodes > self.episodes:
            raise ValueError(
                f"The published {self.name} played {self.episodes:,} episodes, not {episodes:,}."
            )
        row = next(row for row in board["results"] if row["name"] == self.name)
        return {**deepcopy(row), "published": board["swarm_gym"]}


def published(name: str, scenario: ScenarioLike = FLAGSHIP) -> Published:
    """Take a row of a leaderboard, from the cost of each episode that comes with the package.

    `compare` takes the row in the place of a controller. It refuses it for another scenario, set of
    θ or seed, and for more episodes than it played.
    """
    env_id = env_id_of(load_scenario(scenario))
    if env_id is None:
        raise ValueError("Scores are published only for the registered environments, as they are.")
    boards = _boards(env_id)
    results = boards[one_of(f"published row of {env_id}", name, boards)]
    return Published(name, from_table(results["scenario"]), results["episodes"], results)


@cache
def _boards(env_id: str) -> dict[str, Results]:
    boards = map(load_results, sorted(PUBLISHED.glob(f"{env_id}*.json")))
    return {row["name"]: results for results in boards for row in results["results"]}


def policies_of(entry: Any, scenario: Scenario, name: str) -> list[Policy]:
    """Those that must play for a row."""
    if isinstance(entry, Published):
        return []
    members = entry.controllers if isinstance(entry, Seeds) else [entry]
    return [to_policy(member, scenario, name) for member in members]
