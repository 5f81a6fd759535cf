"""An episode's whole state at one step, and how `reset` is told to start an episode."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array, finite_array, number
from swarm_gym.scenario import Scenario
from swarm_gym.sim.sensing import SensorState, check_sensor_state
from swarm_gym.sim.state import State, check_state


@dataclass(frozen=True, eq=False)
class Snapshot(State):
    """A copy of an episode's state. With θ, it is all that `reset` needs to go on exactly."""

    effort: float
    """The part of J that the defenders' effort has cost so far."""
    luck: Array | None
    """Under `sampled` coupling, the draws that decide when each agent will be destroyed."""
    sensor: SensorState | None = None
    """With a `Sensor`, its draws and what it has yet to show."""

    def without_luck(self) -> "Snapshot":
        """The same state, from which each reset under `sampled` coupling draws a new future."""
        return replace(self, vector=self.vector.copy(), luck=None)


@dataclass(frozen=True)
class Opening:
    """The checked options of one env's reset."""

    pins: Mapping[str, float] = field(default_factory=dict)
    state: Snapshot | None = None


def checked_snapshot(state: Any, scenario: Scenario) -> Snapshot:
    """`state`, if an episode of `scenario` can go on from it. Its arrays may have been edited."""
    if not isinstance(state, Snapshot):
        raise ValueError(
            "The state must come from env.unwrapped.state, or from the PettingZoo env's snapshot, "
            f"since an observation leaves out part of it; got a {type(state).__name__}."
        )
    check_state(state, scenario)
    number("The state's effort", state.effort, 0, np.inf)
    if scenario.coupling == "sampled":
        survival = np.concatenate([state.attacker_survival, state.defender_survival])
        _check_sampled(state.luck, survival)
    if state.sensor:
        check_sensor_state(state.sensor, len(state.vector))
    return state


def _check_sampled(luck: Array | None, survival: Array) -> None:
    if luck is not None and not np.size(luck):
        raise ValueError(
            "The state is not from an env with `sampled` coupling, so it does not say when each "
            "agent will be destroyed. To draw that anew, give state.without_luck()."
        )
    if not np.isin(survival, (0, 1)).all():
        raise ValueError("Under `sampled` coupling, every survival in the state must be 0 or 1.")
    if luck is not None:
        alive = finite_array("The state's luck", luck, survival.shape) > 1
        if (survival > alive).any():
            raise ValueError("The state revives a destroyed agent; give state.without_luck().")
