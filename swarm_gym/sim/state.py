"""Where each entry lies in a state, and in an observation. No other module knows.

Both hold the attackers, the defenders, one entry for the HVU, and the time. A side holds all its
positions, then all its velocities, then its survivals. A costate is laid out as a state.

Where an observation has a survival, a state has the chance of no hit so far, and for the HVU the
damage. With one hit to destroy an agent, those are its survival and the HVU's hazard.
"""

from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from swarm_gym.common.checks import Array, finite_array, number, whole
from swarm_gym.scenario import Scenario
from swarm_gym.sim.hits import ONE_HIT, Hits, damage_at, hazard_of, survival_of

Values = TypeVar("Values", bound=Any)  # They are arrays or tensors.

AGENTS = slice(0, -2)
HVU_DAMAGE = -2  # A state has this entry.
HVU_SURVIVAL = -2  # An observation has this one in its place.
TIME = -1
# Squares of distances stay finite below this, in float32 too.
_LARGEST_ENTRY = 1e12


def side_size(count: int) -> int:
    """The entries of one side. The defenders' begin where the attackers' end."""
    return 7 * count


def side_offsets(count: int) -> tuple[int, int]:
    """Where a side's velocities begin, and where its survivals do."""
    return 3 * count, 6 * count


def state_size(attackers: int, defenders: int) -> int:
    return side_size(attackers + defenders) + 2


def attacker_count(size: int, defenders: int) -> int:
    """The inverse of `state_size`."""
    return (size - state_size(0, defenders)) // side_size(1)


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
        return self.vector[..., AGENTS][..., -self.defenders :]

    @property
    def time(self) -> Values:
        """The steps since the episode began."""
        return self.vector[..., TIME][()]


@dataclass(frozen=True, eq=False)
class State(Layout[Array]):
    """The simulator's state. Its HVU entry is the damage so far, which keeps tiny costs exact.

    Where it takes several hits to destroy an agent, its entry in `vector` is the chance that it has
    had none. Its survival is then worked out from that, and cannot be edited.
    """

    _hits: Hits = field(default=ONE_HIT, kw_only=True, repr=False)

    @property
    def attacker_survival(self) -> Array:
        """(..., N): the probability that each attacker is still whole."""
        unhit = super().attacker_survival
        return self._derived(survival_of(unhit, self._hits.attacker, np, self._hits.sampled))

    @property
    def defender_survival(self) -> Array:
        """(..., K): the probability that each defender is still whole."""
        unhit = super().defender_survival
        return self._derived(survival_of(unhit, self._hits.defender, np, self._hits.sampled))

    @property
    def hazard(self) -> Array:
        """-log `hvu_survival`."""
        return self._derived(hazard_of(self.vector[..., HVU_DAMAGE], self._hits.hvu))[()]

    @property
    def hvu_survival(self) -> Array:
        """The probability that the HVU is still whole."""
        return np.exp(-self.hazard)

    def _derived(self, values: Array) -> Array:
        """An edit of a copy would be lost without a word."""
        values = np.asarray(values)
        if not np.may_share_memory(values, self.vector):
            values.flags.writeable = False
        return values


def survival_entries(attackers: int, defenders: int) -> Array:
    """The indices of the attackers' survivals, and then of the defenders'."""
    places = Layout(np.arange(state_size(attackers, defenders)), attackers, defenders)
    return np.concatenate([places.attacker_survival, places.defender_survival])


class Observation(Layout[Array]):
    """The default observation. Its HVU entry is the survival probability."""

    @property
    def hvu_survival(self) -> Array:
        """The probability that the HVU is still whole."""
        return self.vector[..., HVU_SURVIVAL][()]

    def as_state(self) -> State:
        """A float64 copy in the simulator's form, with the hazard for the HVU's survival."""
        vector = self.vector.astype(np.float64)
        vector[..., HVU_DAMAGE] = -np.log(np.maximum(vector[..., HVU_SURVIVAL], 1e-45))
        return State(vector, self.attackers, self.defenders)


def state_behind(seen: Observation, hits: Hits) -> State:
    """`as_state` for any `hits`. Under `sampled` coupling, no survivor's damage shows."""
    state = seen.as_state()
    if hits.hvu > 1:
        state.vector[..., HVU_DAMAGE] = damage_at(np.asarray(seen.hvu_survival, float), hits.hvu)
    sides = (state.attacker_survival, hits.attacker), (state.defender_survival, hits.defender)
    for survival, count in sides:
        if count > 1:
            survival[:] = np.exp(-damage_at(survival, count)) * (survival > 0)
    return State(state.vector, seen.attackers, seen.defenders, _hits=hits)


def check_state(state: State, scenario: Scenario) -> None:
    """Refuse one that an episode of `scenario` cannot go on from."""
    counts = scenario.attackers, scenario.defenders
    if (state.attackers, state.defenders) != counts:
        raise ValueError(
            f"The state has {state.attackers} attackers and {state.defenders} defenders, "
            f"but the scenario has {scenario.attackers} and {scenario.defenders}."
        )
    if state._hits != Hits.of(scenario):
        raise ValueError(
            "The state's entries mean something else in this scenario: attacker_hits, "
            "defender_hits and hvu_hits must be the same, and with several hits the coupling must "
            "be `sampled` in both or in neither."
        )
    vector = finite_array("The state", state.vector, (state_size(*counts),))
    number("Each entry of the state", np.abs(vector).max(), 0, _LARGEST_ENTRY)
    if whole("The state's time", state.time, 0) >= scenario.horizon:
        raise ValueError(
            f"The state's time is {state.time:g}, so its episode has ended: "
            f"the horizon is {scenario.horizon}."
        )
    number("The state's hazard", vector[HVU_DAMAGE], 0, _LARGEST_ENTRY)
    unhit = vector[survival_entries(*counts)]
    if unhit.min() < 0 or unhit.max() > 1:
        raise ValueError("Every survival in the state must lie in [0, 1].")
