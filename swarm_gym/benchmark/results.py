"""The results of a comparison, and the file that holds them."""

import math
from typing import Any, NotRequired, cast

from typing_extensions import TypedDict

from swarm_gym.common.checks import Count, Finite, Flag, parse, whole
from swarm_gym.policies.learned.network_policy import CurvePoint
from swarm_gym.scenario.reader import from_table
from swarm_gym.storage.files import PathLike, blaming, read_json


class StressScore(TypedDict):
    """One controller's J under one change at test time, with its 95% interval."""

    cost: Finite
    cost_low: Finite
    cost_high: Finite


class WorstScore(StressScore):
    """One controller's J at its worst θ, with its 95% interval."""

    theta: dict[str, Finite]


class InterfaceRecord(TypedDict):
    """What a controller saw and did."""

    observation: str
    action: str
    guided: Flag
    """Whether its actions were offsets from a plan's path."""
    normaliser: str | None
    """Where the statistics that rescaled its observations came from, if there were any."""
    per_defender: NotRequired[Flag]
    wrappers: NotRequired[list[str]]
    """The classes of the wrappers that it played through, outermost first."""


class Score(TypedDict):
    """One controller's row of the results. `_low` and `_high` end a 95% interval."""

    name: str
    kind: str
    """What it is, such as "open-loop plan" or "learned policy"."""
    digest: str | None
    """The SHA-256 of its weights or controls, or None if it has neither."""
    played: str | None
    """A digest of the set that it played. Rows can be paired only if theirs are equal."""
    episodes: Count
    """How many θ of that set it played. A published row may have fewer than the others."""
    cost: Finite
    """J, the mean over the episodes."""
    cost_low: Finite
    cost_high: Finite
    worst_5_percent: Finite
    """The mean cost of the worst 5% of the episodes."""
    worst_5_percent_low: Finite
    worst_5_percent_high: Finite
    worst_5_percent_difference: NotRequired[Finite]
    """That less the baseline's, as for `difference`."""
    worst_5_percent_difference_low: NotRequired[Finite]
    worst_5_percent_difference_high: NotRequired[Finite]
    difference: NotRequired[Finite]
    """Its J less the baseline's on the θ that both played, if there is a baseline."""
    difference_low: NotRequired[Finite]
    difference_high: NotRequired[Finite]
    loss: Finite
    """The chance that the HVU is lost, which is J less the effort."""
    loss_low: Finite
    loss_high: Finite
    core_seconds_per_episode: Finite
    """The CPU time of playing, simulation included."""
    told_theta: Flag
    interface: InterfaceRecord
    provenance: dict[str, Any]
    """How it was made: the `core_seconds` that a seed took, and a plan's `status`, or a trained
    policy's `recipe`, `seed`, learning `curve` and the `chosen` point of that."""
    costs: NotRequired[list[Finite]]
    """Each episode's cost, in the order of `thetas`. For `Seeds`, the mean over them."""
    losses: NotRequired[list[Finite]]
    """Each episode's chance of losing the HVU, if the scenario has effort."""
    seeds: NotRequired[list[Finite]]
    """For `Seeds`, the J of each."""
    seed_costs: NotRequired[list[list[Finite]]]
    """For `Seeds`, each one's cost in each episode."""
    published: NotRequired[str]
    """For a published row, the release that scored it."""
    stress: NotRequired[dict[str, StressScore]]
    """If asked for: J under "no change", and under each change that it could play."""
    worst_case: NotRequired[WorstScore]
    """If asked for: what `worst_case` found."""


class Results(TypedDict):
    """What `compare` returns, and results.json holds."""

    kind: str
    format: Count
    swarm_gym: str
    """The release that made them."""
    env: str | None
    """The scenario's id, if it is a registered one."""
    scenario: dict[str, Any]
    """With the keys of a scenario file."""
    split: str
    """The set of θ: "test", "validation" or "shifted"."""
    theta_set_version: Count
    seed: Count
    """0 for the benchmark's own set."""
    episodes: Count
    confidence: Finite
    interval_version: Count
    """2. Intervals of version 1 are plain bootstraps, which the tables widen."""
    baseline: str | None
    """The label that differences are taken from, if there is one."""
    notes: list[str]
    """Which controllers were told θ, or made for another scenario."""
    results: list[Score]
    """A row for each controller, in the order given."""
    thetas: NotRequired[dict[str, list[Finite]]]
    """Each parameter's value in each episode."""
    checks: NotRequired[dict[str, dict[str, Any]]]
    """Added by `write_report`: by label, the `summary()` of each plan's check."""


def without_episodes(results: Results) -> Results:
    """A copy without each episode's θ and cost, which is small enough to keep in a repository."""
    brief = results.copy()
    brief.pop("thetas", None)
    brief["results"] = [row.copy() for row in results["results"]]
    for row in brief["results"]:
        row.pop("costs", None)
        row.pop("losses", None)
        row.pop("seed_costs", None)
    return brief


def load_results(path: PathLike) -> Results:
    """Read a results.json of this or any earlier release."""
    results = cast(Results, read_json(path, "results"))
    with blaming(path):
        check_results(results)
    return results


def check_results(results: Results) -> None:
    """Refuse results that lack something that a table or the report reads."""
    parse(Results, results, "results")
    if not (rows := results["results"]) or results["episodes"] < 2:
        raise ValueError("the results have no row, or fewer than two episodes.")
    needed = ["difference", "difference_low", "difference_high"] * (results["baseline"] is not None)
    for row in rows:
        parse(list[CurvePoint], row["provenance"].get("curve", []), "provenance.curve")
        if missing := [key for key in needed + ["costs"] * ("thetas" in results) if key not in row]:
            raise ValueError(f"the row of {row['name']!r} lacks {missing[0]!r}.")
        if ("stress" in row) != ("stress" in rows[0]):
            raise ValueError(f"the row of {row['name']!r} has another stress test than the first.")
    prior = from_table(results["scenario"]).prior
    if results.get("thetas", prior).keys() != prior.keys():
        raise ValueError("thetas does not name the parameters of the scenario.")
    lists = [(values, results["episodes"]) for values in results.get("thetas", {}).values()]
    for row in rows:
        whole(f"The episodes of {row['name']!r}", row["episodes"], 2, results["episodes"])
        own = [row[key] for key in ("costs", "losses") if key in row] + row.get("seed_costs", [])
        lists += [(values, row["episodes"]) for values in own]
        if row.get("worst_case", {"theta": prior})["theta"].keys() != prior.keys():
            raise ValueError(f"the worst θ of {row['name']!r} is not one of the scenario.")
    if wrong := [count for values, count in lists if len(values) != count]:
        raise ValueError(f"a list of θ or of costs does not have {wrong[0]} episodes.")
    check_one_comparison(results)


def check_paired(first: Score, second: Score) -> None:
    """A shorter set is the beginning of a longer one. An earlier release's rows name no set."""
    ours, theirs = (row["played"] or row["episodes"] for row in (first, second))
    if ours != theirs:
        raise ValueError(
            f"{first['name']} and {second['name']} did not play the same episodes. Score them in "
            "one call of compare, or with the same scenario, split and seed."
        )


def check_one_comparison(results: Results) -> None:
    """Rows that were put together by hand must share their episodes and their baseline."""
    first, *others = results["results"]
    for row in others:
        check_paired(first, row)
        baselines = [each["cost"] - each.get("difference", each["cost"]) for each in (first, row)]
        is_comparable = results["baseline"] is not None and first["episodes"] == row["episodes"]
        if is_comparable and not math.isclose(*baselines, abs_tol=1e-9):
            raise ValueError(f"{first['name']} and {row['name']} have different baselines.")
