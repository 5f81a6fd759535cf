"""The flat state vector, which observations and costates share."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from swarm_gym._checks import Array

Values = TypeVar("Values", bound=Any)  # arrays or tensors


def state_size(attackers: int, defenders: int) -> int:
    return 7 * (attackers + defenders) + 2


@dataclass(frozen=True, eq=False)
class Layout(Generic[Values]):
    """Named views of vectors (..., size): attackers, defenders, one HVU entry, and the time."""

    vector: Values
    """(..., 7N + 7K + 2): the flat numbers, whose memory the named parts share."""
    attackers: int
    """Their number, N."""
    defenders: int
    """Their number, K."""

    def _points(self, start: int, count: int) -> Values:
        return self.vector[..., start : start + 3 * count].reshape(*self.vector.shape[:-1], -1, 3)

    @property
    def attacker_position(self) -> Values:
        """(..., N, 3), with the HVU at the origin."""
        return self._points(0, self.attackers)

    @property
    def attacker_velocity(self) -> Values:
        """(..., N, 3)"""
        return self._points(3 * self.attackers, self.attackers)

    @property
    def attacker_survival(self) -> Values:
        """(..., N): the probability that each attacker is still whole."""
        return self.vector[..., 6 * self.attackers : 7 * self.attackers]

    @property
    def defender_position(self) -> Values:
        """(..., K, 3), with the HVU at the origin."""
        return self._points(7 * self.attackers, self.defenders)

    @property
    def defender_velocity(self) -> Values:
        """(..., K, 3)"""
        return self._points(7 * self.attackers + 3 * self.defenders, self.defenders)

    @property
    def defender_survival(self) -> Values:
        """(..., K): the probability that each defender is still whole."""
        return self.vector[..., -2 - self.defenders : -2]

    @property
    def time(self) -> Values:
        """The steps since the episode began."""
        return self.vector[..., -1][()]


class State(Layout[Array]):
    """The simulator's state. Its HVU entry is the hazard, which keeps tiny costs exact."""

    @property
    def hazard(self) -> Array:
        """The damage that the HVU has taken: -log `hvu_survival`."""
        return self.vector[..., -2][()]

    @property
    def hvu_survival(self) -> Array:
        """The probability that the HVU is still whole."""
        return np.exp(-self.hazard)


class Observation(Layout[Array]):
    """The default observation. Its HVU entry is the survival probability."""

    @property
    def hvu_survival(self) -> Array:
        """The probability that the HVU is still whole."""
        return self.vector[..., -2][()]

    def as_state(self) -> State:
        """Convert it to the simulator's form.

        Returns:
            A float64 copy that holds the hazard in place of the HVU's survival.
        """
        vector = self.vector.astype(np.float64)
        vector[..., -2] = -np.log(np.maximum(vector[..., -2], 1e-45))
        return State(vector, self.attackers, self.defenders)
