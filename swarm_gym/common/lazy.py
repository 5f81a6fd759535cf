"""Names of a package that are imported on first use, because their modules are slow to load."""

import pkgutil
from collections.abc import Mapping
from typing import Any


def lazy_attribute(package: str, modules: Mapping[str, str], name: str) -> Any:
    """For a package's `__getattr__`. `modules` says which of its modules holds each name."""
    if name not in modules:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return pkgutil.resolve_name(f"{package}.{modules[name]}:{name}")
