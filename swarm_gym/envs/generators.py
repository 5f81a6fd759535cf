"""Where the envs of a batch get their random draws."""

from collections.abc import Sequence

import numpy as np

from swarm_gym.common.checks import whole


class Generators:
    """A stream for each env that has been seeded.

    The others keep none, and take new entropy at each reset, so that no copy can repeat them.
    """

    def __init__(self, count: int) -> None:
        self._seeded: list[np.random.Generator | None] = [None] * count

    def seed(self, row: int, seed: int | None) -> None:
        """None leaves the env as it is."""
        if seed is not None:
            self._seeded[row] = np.random.default_rng(whole("seed", seed, 0))

    def of(self, rows: Sequence[int]) -> list[np.random.Generator]:
        fresh = np.random.default_rng()
        return [self._seeded[row] or fresh for row in rows]
