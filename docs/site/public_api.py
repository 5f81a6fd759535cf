"""What the API reference lists: the exported names, and every class that they lead to."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import griffe

PACKAGES = [
    "swarm_gym",
    *(f"swarm_gym.{part}" for part in ("scenario", "ocp", "rl", "benchmark", "viz", "jobs")),
]
# Gymnasium makes two of these by id, and `parallel_env` needs an extra, so no `__all__` has them.
ENVIRONMENTS = [
    "swarm_gym.envs.single.SwarmDefenseEnv",
    "swarm_gym.envs.settings.Settings",
    "swarm_gym.envs.vector.SwarmDefenseVectorEnv",
    "swarm_gym.parallel_env",
    "swarm_gym.envs.parallel.SwarmDefenseParallelEnv",
]
# Only other parts of the package use these.
INTERNAL = {
    "SwarmModel": {"formulas", "forces", "parameters"},
    "Policy": {"interface", "bound_to", "batch_size", "reads_destroyed", "has_memory"},
}


@cache
def _loaded() -> Any:
    return griffe.load("swarm_gym", search_paths=[Path(__file__).parents[2]])


def find(path: str) -> Any:
    """The griffe object at a dotted path, wherever it is defined."""
    found = _loaded()[path.removeprefix("swarm_gym.")] if "." in path else _loaded()
    return found.final_target if found.is_alias else found


def arguments_described(thing: Any) -> set[str]:
    sections = thing.docstring.parse("google", warnings=False) if thing.docstring else []
    entries = [
        e for section in sections if section.kind.value == "parameters" for e in section.value
    ]
    return {entry.name.lstrip("*") for entry in entries if entry.description}


def members(owner: Any) -> list[Any]:
    """A class's own public fields and methods, less overrides that add nothing to their docs."""
    inherited = {name for base in owner.mro() for name in base.members}
    return [
        member
        for name, member in owner.members.items()
        if (not name.startswith("_") or name == "__call__")
        and name not in INTERNAL.get(owner.name, ())
        and (member.docstring or (name not in inherited and _is_declared(member)))
    ]


def _is_declared(member: Any) -> bool:
    """Not merely assigned, as `metadata` is and as `__init__` does."""
    init = member.parent.members.get("__init__")
    in_init = init and init.lineno and init.lineno <= member.lineno <= init.endlineno
    return member.is_function or (member.annotation is not None and not in_init)


def _classes_behind(thing: Any) -> Iterator[Any]:
    """The package's classes that it returns, holds or extends."""
    if thing.is_class:
        annotations = thing.bases
        for member in members(thing):
            yield from _classes_behind(member)
    elif thing.is_function:
        annotations = [thing.returns]
    else:
        annotations = [thing.annotation]
    for annotation in annotations:
        for part in annotation.iterate() if isinstance(annotation, griffe.Expr) else ():
            path = part.canonical_path if isinstance(part, griffe.ExprName) else ""
            if path.startswith("swarm_gym.") and find(path).is_class:
                yield find(path)


@cache
def reference() -> dict[str, list[str]]:
    """For each page of the reference, the paths of what it describes. Nothing is listed twice."""
    named = {"environments": ENVIRONMENTS}
    named |= {part: [f"{part}.{name}" for name in find(part).exports] for part in PACKAGES}
    pages: dict[str, list[str]] = {page: [] for page in named}
    seen = set()

    def add(page: str, path: str) -> None:
        if find(path).path not in seen:
            seen.add(find(path).path)
            pages[page].append(path)

    # What `swarm_gym` takes from `scenario` is described there.
    for page in sorted(named, key=lambda page: page == "swarm_gym"):
        for path in sorted(named[page], key=lambda path: page in PACKAGES and _rank(path)):
            add(page, path)
    for page in [PACKAGES[0], "environments", *PACKAGES[1:]]:
        for path in pages[page]:  # which grows meanwhile
            for found in _classes_behind(find(path)):
                add(page, found.path)
    return pages


def _rank(path: str) -> tuple[bool, bool]:
    """Functions come first, then classes, then values."""
    return not find(path).is_function, not find(path).is_class
