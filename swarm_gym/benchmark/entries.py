"""What a row of a comparison can be beside one controller: several seeds, or a published score."""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from swarm_gym.benchmark.scoring import Played
from swarm_gym.common.checks import one_of, sequence, whole
from swarm_gym.policies.loading import to_policy
from swarm_gym.policies.policy import Policy
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario, theta_sets
from swarm_gym.scenario.catalog import FLAGSHIP, env_id_of
from swarm_gym.scenario.reader import from_table
from swarm_gym.storage.files import read_archive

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
    _header: dict[str, Any]
    _played: Played

    def _taken(
        self, scenario: Scenario, split: str, seed: int, episodes: int
    ) -> tuple[dict[str, Any], Played]:
        """What its row says of it, and as many of those episodes as it has."""
        board = self._header
        scored = self.scenario, board["split"], board["seed"], board["theta_set_version"]
        if (scenario, split, seed, theta_sets.VERSION) != scored:
            raise ValueError(
                f"The published {self.name} was scored on {board['env']}, with the split "
                f"{board['split']!r} and the seed {board['seed']}, and stands for nothing else."
            )
        costs, losses, seconds = self._played
        share = min(episodes / self.episodes, 1)
        played = Played(costs[:, :episodes], losses[:, :episodes], share * seconds)
        return {**deepcopy(board["results"][0]), "published": board["swarm_gym"]}, played


def published(name: str, scenario: ScenarioLike = FLAGSHIP) -> Published:
    """Take a row of a leaderboard, from the cost of each episode that comes with the package.

    `compare` takes the row in the place of a controller, and refuses it for another scenario, set
    of θ or seed. If it played fewer episodes than the other rows, it is paired with them on those.
    """
    env_id = env_id_of(load_scenario(scenario))
    if env_id is None:
        raise ValueError("Scores are published only for the registered environments, as they are.")
    name = one_of(f"published row of {env_id}", name, published_names(env_id))
    header, arrays = read_archive(PUBLISHED / env_id / f"{name}.npz", "results")
    costs, losses = (arrays.get(key, arrays["costs"]).astype(float) for key in ("costs", "losses"))
    played = Played(costs, losses, header["results"][0]["core_seconds_per_episode"] * costs.size)
    return Published(name, from_table(header["scenario"]), costs.shape[1], header, played)


def published_names(env_id: str) -> list[str]:
    return sorted(path.stem for path in (PUBLISHED / env_id).glob("*.npz"))


def declaring(entries: Mapping[str, Any]) -> dict[str, Any]:
    """Whatever may say which scenario is meant, by a label for messages."""
    declaring: dict[str, Any] = {}
    for name, entry in entries.items():
        if isinstance(entry, Seeds):
            declaring |= {f"{name}[{index}]": each for index, each in enumerate(entry.controllers)}
        else:
            declaring[name] = entry.scenario if isinstance(entry, Published) else entry
    return declaring


def policies_of(entry: Any, scenario: Scenario, name: str) -> list[Policy]:
    """Those that must play for a row."""
    if isinstance(entry, Published):
        return []
    members = entry.controllers if isinstance(entry, Seeds) else [entry]
    return [to_policy(member, scenario, name) for member in members]
