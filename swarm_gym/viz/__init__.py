"""Pictures: frames, windows, movies and plots."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from swarm_gym.viz.movie import write_movie
    from swarm_gym.viz.plots import lines

__all__ = ["lines", "write_movie"]

# Loaded on first use, since an env draws its frames without Matplotlib.
__getattr__, __dir__, _ = lazy_loader.attach(
    __name__, submod_attrs={"movie": ["write_movie"], "plots": ["lines"]}
)
