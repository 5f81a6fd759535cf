"""Scenarios to and from plain tables, as held in TOML files, plans, policies and results."""

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from swarm_gym.common.checks import one_of, parse, table
from swarm_gym.scenario.catalog import FLAGSHIP, SCENARIOS
from swarm_gym.scenario.custom.model import SwarmModel
from swarm_gym.scenario.scenario import Scenario
from swarm_gym.scenario.starts import Start
from swarm_gym.storage.files import PathLike, blaming, read_toml
from swarm_gym.storage.migrations import FORMATS, upgraded

ScenarioLike: TypeAlias = Scenario | PathLike | Mapping[str, Any]
"""Whatever can stand for a scenario: one itself, an env id, a TOML file's path, or a dict."""


def load_scenario(source: ScenarioLike = FLAGSHIP) -> Scenario:
    """Get a `Scenario`, to read its settings or to change them with `replace`.

    `source` is an env id, the path of a TOML file, a dict with such a file's keys, or a `Scenario`.
    """
    if isinstance(source, Scenario):
        return source
    if isinstance(source, Mapping):
        return _runnable(from_table(source))
    if is_file(source):
        content = read_toml(source)
        with blaming(source):
            return _runnable(from_table(content))
    if not isinstance(source, str):
        raise ValueError(
            f"scenario must be an env id, a path, a dict or a Scenario, got {source!r}."
        )
    return SCENARIOS[one_of("environment", source.removeprefix("swarm_gym:"), SCENARIOS)]


def _runnable(scenario: Scenario) -> Scenario:
    scenario.substeps_for({})  # This refuses forces that are too stiff.
    return scenario


def is_file(source: Any) -> bool:
    """Whether a scenario's source is meant as a path, though the file may be missing."""
    if not isinstance(source, str):
        return isinstance(source, os.PathLike)
    if source.removeprefix("swarm_gym:") in SCENARIOS:
        return False
    path = Path(source)
    return bool(path.suffix) or len(path.parts) > 1 or path.is_file()


def from_table(content: Any) -> Scenario:
    """The scenario that a table holds. One that states no format is taken to be of today's."""
    changes = upgraded("scenario", {"format": FORMATS["scenario"]} | table("scenario", content))
    table("scenario", changes, ["format", "base", *(f.name for f in dataclasses.fields(Scenario))])
    del changes["format"]
    base = SCENARIOS[one_of("base environment", changes.pop("base", FLAGSHIP), SCENARIOS)]
    starts = {key: changes[key] for key in ("attacker_start", "defender_start") if key in changes}
    for key, start in parse(dict[str, Start], starts, "scenario").items():
        changes[key] = start
        if start.stated_count is not None:
            changes.setdefault(key.replace("_start", "s"), start.stated_count)
    return base.replace(**changes)


def to_table(scenario: Scenario) -> dict[str, Any]:
    prior = {name: law.to_table() for name, law in scenario.priors.items()}
    content = {"format": FORMATS["scenario"], **dataclasses.asdict(scenario), "prior": prior}
    if isinstance(scenario.model, SwarmModel):
        content["model"] = scenario.model.to_table()
    if scenario.damage:
        content["damage"] = scenario.damage.to_table()
    if scenario.sensor and math.isinf(scenario.sensor.range):  # JSON has no infinity.
        del content["sensor"]["range"]
    # TOML has no null.
    stated = {key: value for key, value in content.items() if value is not None}
    return json.loads(json.dumps(stated))  # Tuples become lists, as they would in a file.
