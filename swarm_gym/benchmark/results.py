"""The results of a comparison, and the file that holds them."""

import json
from typing import Any, NotRequired, TypedDict

from swarm_gym._files import PathLike, blaming, check_stamp, read_bytes
from swarm_gym.policies.provenance import Provenance
from swarm_gym.policies.space_adapter import InterfaceRecord

FORMAT = 1


class Score(TypedDict):
    """One defender's row. Each `_low` and `_high` is an end of that mean's bootstrap interval."""

    name: str
    cost: float
    """J, the mean over the episodes."""
    cost_low: float
    cost_high: float
    worst_5_percent: float
    """The mean cost of the worst 5% of the episodes."""
    difference: NotRequired[float]
    """Its J less the baseline's on the same θ, if there is a baseline."""
    difference_low: NotRequired[float]
    difference_high: NotRequired[float]
    loss: float
    """The chance that the HVU is lost, which is J less the effort."""
    loss_low: float
    loss_high: float
    core_seconds_per_episode: float
    told_theta: bool
    """Whether it was given each episode's θ."""
    interface: InterfaceRecord
    provenance: Provenance
    """How it was made: a plan's status, or a trained policy's recipe and learning curve."""
    costs: NotRequired[list[float]]
    """Each episode's cost, in the order of `thetas`."""


class Results(TypedDict):
    """What `compare` returns, and results.json holds."""

    kind: str
    format: int
    swarm_gym: str
    """The release that made them."""
    env: str | None
    """The scenario's id, if it is a registered one."""
    scenario: dict[str, Any]
    """With the keys of a scenario file."""
    split: str
    theta_set_version: int
    seed: int
    episodes: int
    confidence: float
    baseline: str | None
    notes: list[str]
    """What was assumed, and which defenders were told θ or made for another scenario."""
    results: list[Score]
    thetas: NotRequired[dict[str, list[float]]]
    """Each parameter's value in each episode."""


def without_episodes(results: Results) -> Results:
    """A copy of `results` less each episode's θ and cost, small enough to keep in a repository."""
    brief = results.copy()
    brief.pop("thetas", None)
    brief["results"] = [row.copy() for row in results["results"]]
    for row in brief["results"]:
        row.pop("costs", None)
    return brief


def load_results(path: PathLike) -> Results:
    """Read the results.json at `path`. One from the first release lacks the keys added since."""
    content = read_bytes(path)
    with blaming(path):
        try:
            results = json.loads(content)
        except ValueError as error:
            raise ValueError("cut off, damaged, or not JSON.") from error
        check_stamp(results, "results", FORMAT)
    return results
