"""The results of a comparison, and the file that holds them."""

import json
from typing import Any, NotRequired, TypedDict

from swarm_gym.common.records import check_record
from swarm_gym.policies.interface import InterfaceRecord
from swarm_gym.policies.provenance import CurvePoint, Provenance
from swarm_gym.scenario.reader import from_table
from swarm_gym.storage.files import PathLike, blaming, check_stamp, read_bytes, refusing_damage

FORMAT = 1
_LOSS = "loss", "loss_low", "loss_high"
_DIFFERENCE = "difference", "difference_low", "difference_high"
_ADDED_SINCE_FIRST_RELEASE = (
    "notes",
    "told_theta",
    "interface",
    *_LOSS,
    "kind",
    "digest",
    "episodes_needed",
)


class StressScore(TypedDict):
    """One controller's J under one change at test time."""

    cost: float
    """The mean over the episodes."""
    cost_low: float
    """The lower end of its bootstrap interval."""
    cost_high: float
    """The upper end."""
    episodes_needed: NotRequired[int]
    """With fewer episodes than this, that interval misses more often than it should."""


class Score(TypedDict):
    """One controller's row of the results."""

    name: str
    """Its label."""
    kind: str
    """What it is, such as "open-loop plan" or "learned policy"."""
    digest: str | None
    """The SHA-256 of its weights or controls, or None if it has neither."""
    cost: float
    """J, the mean over the episodes."""
    cost_low: float
    """The lower end of J's bootstrap interval."""
    cost_high: float
    """The upper end."""
    worst_5_percent: float
    """The mean cost of the worst 5% of the episodes."""
    episodes_needed: int
    """With fewer episodes than this, J's interval misses more often than it should."""
    difference: NotRequired[float]
    """Its J less the baseline's on the same θ, if there is a baseline."""
    difference_low: NotRequired[float]
    """The lower end of the difference's bootstrap interval."""
    difference_high: NotRequired[float]
    """The upper end."""
    difference_episodes_needed: NotRequired[int]
    """The same as `episodes_needed`, for the difference."""
    loss: float
    """The chance that the HVU is lost, which is J less the effort."""
    loss_low: float
    """The lower end of that chance's bootstrap interval."""
    loss_high: float
    """The upper end."""
    core_seconds_per_episode: float
    """The CPU time of playing, simulation included."""
    told_theta: bool
    """Whether it was given each episode's θ."""
    interface: InterfaceRecord
    """The observation and action that it was scored with."""
    provenance: Provenance
    """How it was made: a plan's status, or a trained policy's recipe and learning curve."""
    costs: NotRequired[list[float]]
    """Each episode's cost, in the order of `thetas`. For `Seeds`, the mean over them."""
    losses: NotRequired[list[float]]
    """Each episode's chance of losing the HVU, if the scenario has effort."""
    seeds: NotRequired[list[float]]
    """For `Seeds`, the J of each."""
    seed_costs: NotRequired[list[list[float]]]
    """For `Seeds`, each one's cost in each episode."""
    published: NotRequired[str]
    """For a published row, the release that scored it."""
    stress: NotRequired[dict[str, StressScore]]
    """If asked for: J under "no change", and under each change that it could play."""


class Results(TypedDict):
    """What `compare` returns, and results.json holds."""

    kind: str
    """Always "results"."""
    format: int
    """The version of this layout."""
    swarm_gym: str
    """The release that made them."""
    env: str | None
    """The scenario's id, if it is a registered one."""
    scenario: dict[str, Any]
    """With the keys of a scenario file."""
    split: str
    """The set of θ: "test", "validation" or "shifted"."""
    theta_set_version: int
    """The version of the sets of θ."""
    seed: int
    """0 for the benchmark's own set."""
    episodes: int
    """How many θ were played."""
    confidence: float
    """The level of every interval, 0.95."""
    baseline: str | None
    """The label that differences are taken from, if there is one."""
    notes: list[str]
    """What was assumed, and which controllers were told θ or made for another scenario."""
    results: list[Score]
    """A row for each controller, in the order given."""
    thetas: NotRequired[dict[str, list[float]]]
    """Each parameter's value in each episode."""
    checks: NotRequired[dict[str, dict[str, Any]]]
    """Added by `write_report`: by label, the `summary()` of each plan's check."""


def without_episodes(results: Results) -> Results:
    """Make results small enough to keep in a repository.

    Args:
        results: From `compare` or `load_results`.

    Returns:
        A copy without each episode's θ and cost.
    """
    brief = results.copy()
    brief.pop("thetas", None)
    brief["results"] = [row.copy() for row in results["results"]]
    for row in brief["results"]:
        row.pop("costs", None)
        row.pop("losses", None)
        row.pop("seed_costs", None)
    return brief


def load_results(path: PathLike) -> Results:
    """Read saved results.

    Args:
        path: A results.json.

    Returns:
        The results. Those from the first release lack the keys added since.
    """
    content = read_bytes(path)
    with blaming(path):
        with refusing_damage("cut off, damaged, or not JSON."):
            results = json.loads(content)
        check_results(results)
    return results


def check_results(results: Any) -> None:
    """Refuse results that lack something that a table or the report reads."""
    check_stamp(results, "results", FORMAT)
    rows = check_record("results", results.get("results"), list[dict[str, Any]])
    # A user's own policy may say anything of its making, and only a learning curve is read.
    for index, row in enumerate(rows):
        made = check_record(f"results[{index}].provenance", row.get("provenance"), dict[str, Any])
        check_record(f"results[{index}].provenance.curve", made.get("curve", []), list[CurvePoint])
    plain = results | {"results": [row | {"provenance": {}} for row in rows]}
    check_record("its content", plain, Results, _ADDED_SINCE_FIRST_RELEASE)
    if not rows:
        raise ValueError("the results have no row.")
    scenario = from_table(results["scenario"])
    needed = [
        *(_DIFFERENCE if results["baseline"] is not None else ()),
        *(_LOSS if scenario.effort else ()),
        *(["costs"] if "thetas" in results else ()),
    ]
    for row in rows:
        if missing := [key for key in needed if key not in row]:
            raise ValueError(f"the row of {row['name']!r} lacks {missing[0]!r}.")
        if ("stress" in row) != ("stress" in rows[0]):
            raise ValueError(f"the row of {row['name']!r} has another stress test than the first.")
    if results.get("thetas", scenario.prior).keys() != scenario.prior.keys():
        raise ValueError("thetas does not name the parameters of the scenario.")
    lists = [
        *results.get("thetas", {}).values(),
        *(row[key] for row in rows for key in ("costs", "losses") if key in row),
    ]
    lists += [costs for row in rows for costs in row.get("seed_costs", [])]
    if any(len(values) != results["episodes"] for values in lists):
        raise ValueError(f"a list of θ or of costs does not have {results['episodes']} episodes.")
