"""Scenarios to and from plain tables, as held in TOML files, plans, policies and results."""

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from swarm_gym.common.checks import one_of, sequence, table
from swarm_gym.scenario.catalog import FLAGSHIP, SCENARIOS
from swarm_gym.scenario.constants import Constants
from swarm_gym.scenario.custom.damage_law import DamageLaw
from swarm_gym.scenario.custom.model import SwarmModel
from swarm_gym.scenario.models import parameters_of
from swarm_gym.scenario.scenario import Scenario
from swarm_gym.scenario.sensor import Sensor
from swarm_gym.scenario.start_parameters import is_start_parameter
from swarm_gym.scenario.starts import Group, Leader, Start
from swarm_gym.scenario.stiffness import reopening
from swarm_gym.storage.files import PathLike, blaming, check_format, read_toml

FORMAT = 3
# A scenario that sets none of these, and hides no constant, is written in format 2.
_KEYS_OF_FORMAT_3 = "hvu_velocity", "damage", "sensor"
_CONSTANTS_OF_FORMAT_3 = (
    "attacker_hits",
    "defender_hits",
    "hvu_hits",
    "defender_thrust",
    "defender_drag",
)

ScenarioLike: TypeAlias = Scenario | PathLike | Mapping[str, Any]
"""Whatever can stand for a scenario: one itself, an env id, a TOML file's path, or a dict."""
Record = TypeVar("Record")


def load_scenario(source: ScenarioLike = FLAGSHIP) -> Scenario:
    """Get a `Scenario`, to read its settings or to change them with `replace`.

    Args:
        source: An environment id, the path of a TOML file, a dict with the keys of such a file, or
            a `Scenario`.

    Returns:
        The scenario that `source` stands for.
    """
    if isinstance(source, Scenario):
        return source
    if isinstance(source, Mapping):
        return _scenario(source)
    if is_file(source):
        content = read_toml(source)
        with blaming(source):
            return _scenario(content)
    if not isinstance(source, str):
        raise ValueError(
            f"scenario must be an env id, a path, a dict or a Scenario, got {source!r}."
        )
    return SCENARIOS[one_of("environment", source.removeprefix("swarm_gym:"), SCENARIOS)]


def is_file(source: Any) -> bool:
    """Whether a scenario's source is meant as a path, though the file may be missing."""
    if not isinstance(source, str):
        return isinstance(source, os.PathLike)
    if source.removeprefix("swarm_gym:") in SCENARIOS:
        return False
    path = Path(source)
    return bool(path.suffix) or len(path.parts) > 1 or path.is_file()


def build(kind: type[Record], what: str, content: Any) -> Record:
    """Make a dataclass from a table, naming any key that is unknown or missing."""
    fields = dataclasses.fields(kind)  # type: ignore[arg-type]
    values = table(what, content, [field.name for field in fields])
    for field in fields:
        if field.name not in values and field.default is field.default_factory:
            raise ValueError(f"{what} needs {field.name!r}.")
    return kind(**values)


def from_table(content: Any) -> Scenario:
    """The scenario that a saved plan, policy or result holds."""
    with reopening():
        return _scenario(content)


def _scenario(content: Any) -> Scenario:
    changes = table("scenario", content)
    check_format(changes.pop("format", 1), FORMAT)
    table("scenario", changes, ["format", "base", *(f.name for f in dataclasses.fields(Scenario))])
    base = SCENARIOS[one_of("base environment", changes.pop("base", FLAGSHIP), SCENARIOS)]
    if "constants" in changes:
        merged = dataclasses.asdict(base.constants) | table("constants", changes["constants"])
        changes["constants"] = build(Constants, "constants", merged)
    if isinstance(changes.get("model"), Mapping):
        changes["model"] = build(SwarmModel, "model", changes["model"])
    if isinstance(changes.get("damage"), Mapping):
        changes["damage"] = DamageLaw(changes["damage"])
    if isinstance(changes.get("sensor"), Mapping):
        changes["sensor"] = build(Sensor, "sensor", changes["sensor"])
    if "leaders" in changes:
        leaders = sequence("leaders", changes["leaders"])
        changes["leaders"] = [build(Leader, "leader", leader) for leader in leaders]
    for side in ("attacker", "defender"):
        if (key := f"{side}_start") in changes:
            start = changes[key] = _start(key, changes[key])
            if start.stated_count is not None:
                changes.setdefault(f"{side}s", start.stated_count)
    return base.replace(**changes)


def _start(what: str, content: Any) -> Start:
    values = table(what, content, ("groups", "positions"))
    groups = [build(Group, "group", g) for g in sequence("groups", values.get("groups", ()))]
    return Start(tuple(groups), values.get("positions", ()))


def to_table(scenario: Scenario) -> dict[str, Any]:
    prior = {name: law.to_table() for name, law in scenario.priors.items()}
    content = {"format": FORMAT, **dataclasses.asdict(scenario), "prior": prior}
    if isinstance(scenario.model, SwarmModel):
        content["model"] = scenario.model.to_table()
    if scenario.damage:
        content["damage"] = scenario.damage.to_table()
    if scenario.sensor and math.isinf(scenario.sensor.range):  # JSON has no infinity.
        del content["sensor"]["range"]
    uses = [
        _drop_defaults(content, _KEYS_OF_FORMAT_3, Scenario),
        _drop_defaults(content["constants"], _CONSTANTS_OF_FORMAT_3, Constants),
        not all(map(is_start_parameter, prior.keys() - parameters_of(scenario.model).keys())),
    ]
    content["format"] = FORMAT if any(uses) else 2
    return json.loads(json.dumps(content))  # Tuples become lists, as they would in a file.


def _drop_defaults(content: dict[str, Any], keys: tuple[str, ...], kind: type) -> bool:
    """Return whether any of the keys is left."""
    for key in keys:
        if content[key] == getattr(kind, key):
            del content[key]
    return any(key in content for key in keys)
