"""Scenarios to and from plain tables, as held in TOML files, plans, policies and results."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from swarm_gym._checks import one_of, sequence, table
from swarm_gym._files import PathLike, blaming, check_format, read_toml
from swarm_gym.scenario.catalog import FLAGSHIP, SCENARIOS
from swarm_gym.scenario.scenario import Constants, Scenario
from swarm_gym.scenario.starts import Group, Leader, Start
from swarm_gym.scenario.stiffness import reopening

FORMAT = 2

ScenarioLike: TypeAlias = Scenario | PathLike
Record = TypeVar("Record")


def load_scenario(source: ScenarioLike = FLAGSHIP) -> Scenario:
    """Resolve an environment id, the path of a TOML file, or a `Scenario`."""
    if isinstance(source, Scenario):
        return source
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"scenario must be an env id, a path or a Scenario, got {source!r}.")
    if isinstance(source, str):
        env_id, path = source.removeprefix("swarm_gym:"), Path(source)
        if env_id in SCENARIOS or not (path.suffix or len(path.parts) > 1 or path.is_file()):
            return SCENARIOS[one_of("environment", env_id, SCENARIOS)]
    content = read_toml(source)
    with blaming(source):
        return _scenario(content)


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
    return json.loads(json.dumps(content))  # tuples become lists, as they would in a file
