"""A scenario's `Sensor` at work on a batch of episodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array, finite_array, whole
from swarm_gym.scenario import Sensor
from swarm_gym.sim.kernels.sensing import SensorWorld, sensing_kernel
from swarm_gym.sim.physics.workspace import World
from swarm_gym.sim.simulator import Simulator
from swarm_gym.sim.state import TIME, Layout, state_size


@dataclass(frozen=True, eq=False)
class SensorState:
    """What a sensor needs to go on with an episode."""

    key: int
    """It decides all the noise and all the missed detections."""
    history: Array
    """(steps, 7N + 7K + 2): the exact observations that a delay has yet to show."""


class Sensing:
    """A slot is an episode's place in the batch."""

    def __init__(self, sensor: Sensor, world: World, count: int) -> None:
        size = state_size(world.attackers, world.defenders)
        limits = sensor.range**2, sensor.noise, sensor.detection, sensor.delay
        self._world = SensorWorld(
            world.attackers, world.defenders, *limits, world.observation_bound
        )
        self.keys = np.zeros(count, np.uint64)
        # Each episode's last steps lie in a ring. A time of NaN marks an empty place.
        self.history = np.full((count, sensor.delay + 1, size), np.nan, np.float32)

    def reset(self, slots: Any, generators: Sequence[np.random.Generator]) -> None:
        """A spawned generator leaves its parent's own draws as they were."""
        self.keys[slots] = [each.spawn(1)[0].bit_generator.random_raw() for each in generators]
        self.history[slots, :, TIME] = np.nan

    def state(self, slot: int) -> SensorState:
        steps = self.history[slot]
        return SensorState(int(self.keys[slot]), steps[~np.isnan(steps[:, TIME])])

    def restore(self, slot: int, state: SensorState, time: float) -> None:
        self.keys[slot] = state.key
        depth = self.history.shape[1]
        for exact in state.history:
            if time - depth < exact[TIME] <= time:
                self.history[slot, int(exact[TIME]) % depth] = exact

    def sense(self, exact: Array, sensed: Array) -> None:
        """From float32 (M, size), fill the team's view (M, size), or each defender's (M, K, size).

        Both are C-ordered. It must be called at every step, and may be called again.
        """
        views = sensed if sensed.ndim == 3 else sensed.reshape(len(sensed), 1, -1)
        sensing_kernel()(self._world, self.keys, exact, self.history, views)


def check_sensor_state(state: SensorState, size: int) -> None:
    whole("The key of the state's sensor", state.key, 0, 2**64 - 1)
    finite_array("The history of the state's sensor", state.history, (len(state.history), size))


def is_sensed(seen: Layout) -> Array:
    """(..., N): all entries of any other attacker are 0."""
    is_placed = seen.attacker_position.any(-1) | seen.attacker_velocity.any(-1)
    return is_placed | (seen.attacker_survival > 0)


def sensing_in_place(
    simulator: Simulator, random: np.random.Generator, count: int
) -> Callable[[Array], None]:
    """For new episodes: turns each step's exact observations (count, size) into the team's view."""
    sensor = simulator.scenario.sensor
    if not sensor:
        return lambda _: None
    sensing = Sensing(sensor, simulator.world, count)
    sensing.reset(slice(None), [random] * count)

    def sense(observations: Array) -> None:
        sensed = np.empty(observations.shape, np.float32)
        sensing.sense(np.ascontiguousarray(observations, np.float32), sensed)
        observations[:] = sensed

    return sense
