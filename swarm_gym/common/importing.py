"""Imports what the user names. No other file of the working folder can run.

The folder is never on `sys.path`, where any library's optional import would find its files. A
finder serves only the modules that were named, and those that they import themselves.
"""

import hashlib
import importlib.util
import inspect
import os
import pkgutil
import sys
import uuid
from importlib.machinery import ModuleSpec, PathFinder
from typing import Any, NamedTuple


class LocalModules(NamedTuple):
    """The modules that one process has taken from its working folder."""

    process: str
    places: dict[str, tuple[str, str]]
    """By the name that each is imported under, its folder and its name there."""


local = LocalModules(uuid.uuid4().hex, {})


def adopt(parent: LocalModules) -> None:
    """In a worker. One on a cluster outlives its client, whose files may since have been edited."""
    global local
    if parent.process != local.process:
        for name in [name for name in sys.modules if name.partition(".")[0] in local.places]:
            del sys.modules[name]
        local = LocalModules(parent.process, {})
    local.places.update(parent.places)


def import_named(name: str) -> Any:
    """What "module:attribute" names. A module in the working folder comes before any other."""
    module, colon, attribute = name.partition(":")
    if not all(part.isidentifier() for part in name.replace(":", ".", 1).split(".")):
        raise ValueError(f"Give MODULE:NAME, as in mine:act for mine.py; got {name!r}.")
    top, dot, rest = module.partition(".")
    importlib.invalidate_caches()
    module = _reachable(top, rest) + dot + rest
    try:
        importlib.import_module(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise  # The module is there, and one of its own imports failed.
        raise ValueError(f"Cannot import {name}: {error}.") from error
    try:
        return pkgutil.resolve_name(module + colon + attribute)
    except AttributeError:
        cause = f"the module has no attribute {attribute!r}"
        raise ValueError(f"Cannot import {name}: {cause}.") from None


def _reachable(top: str, rest: str) -> str:
    """The name to import it under, which displaces no module that is installed or loaded."""
    folder = os.getcwd()
    path = os.path.join(folder, top, *filter(None, rest.split(".")))
    files = f"{path}.py", os.path.join(path, "__init__.py")
    if top == "__main__" or not any(map(os.path.isfile, files)):
        return top
    rival = importlib.util.find_spec(top)
    places = [*(rival.submodule_search_locations or [rival.origin or ""])] if rival else []
    alias = top
    if rival and os.path.realpath(folder) not in map(_real_parent, places):
        alias += "_" + hashlib.sha256(os.fsencode(folder)).hexdigest()[:8]
    local.places[alias] = folder, top
    return alias


def _real_parent(path: str) -> str:
    return os.path.realpath(os.path.dirname(path)) if os.path.isabs(path) else ""


def _importer() -> str:
    """The top-level name of the module whose import is being served."""
    frame = inspect.currentframe()
    while frame:
        name = str(frame.f_globals.get("__name__"))
        if name != __name__ and not name.startswith(("importlib", "_frozen_importlib")):
            return name.partition(".")[0]
        frame = frame.f_back
    return ""


class _LocalFinder:
    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if path is not None or not local.places:
            return None
        folder, stem = local.places.get(name) or (local.places.get(_importer(), [""])[0], name)
        spec = PathFinder.find_spec(stem, [folder]) if folder else None
        if spec is None:
            return None
        local.places[name] = folder, stem
        if spec.origin:
            return importlib.util.spec_from_file_location(name, spec.origin)
        package = ModuleSpec(name, None)  # It is a folder without an __init__.py.
        package.submodule_search_locations = [os.path.join(folder, stem)]
        return package


sys.meta_path.append(_LocalFinder)
