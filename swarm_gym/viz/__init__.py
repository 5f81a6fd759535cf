"""Pictures: frames, windows, movies and plots."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from swarm_gym.viz.movie import write_movie
    from swarm_gym.viz.plots import lines

__all__ = ["lines", "write_movie"]

# Loaded on first use, since an env draws its frames without Matplotlib.
_HOMES = {"lines": "plots", "write_movie": "movie"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
