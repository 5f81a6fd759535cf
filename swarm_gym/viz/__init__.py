"""Pictures: frames, windows, movies and plots."""

from typing import TYPE_CHECKING, Any

from swarm_gym.common.lazy import lazy_attribute as _lazy_attribute

if TYPE_CHECKING:
    from swarm_gym.viz.movie import write_movie
    from swarm_gym.viz.plots import lines

__all__ = ["lines", "write_movie"]

# Loaded on first use, since an env draws its frames without Matplotlib.
_MODULES = {"lines": "plots", "write_movie": "movie"}


def __getattr__(name: str) -> Any:
    return _lazy_attribute(__name__, _MODULES, name)
