"""A scenario's `Sensor` at work on a batch of episodes.

Each draw is a hash of the episode's key, the time, the viewer and the attacker. So it does not
depend on what else was drawn, and the key is all that a saved state needs.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import uint64, uintp

from swarm_gym.common.checks import Array, finite_array, whole
from swarm_gym.scenario import Sensor
from swarm_gym.sim.compiling import EntryPoint, inline, kernel
from swarm_gym.sim.compiling.records import Record
from swarm_gym.sim.kernels.packing import side_offsets, side_size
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
        _kernel(self._world, self.keys, exact, self.history, views)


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


# These are the constants of the SplitMix64 generator.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@dataclass(frozen=True)
class SensorWorld(Record):
    attackers: int
    defenders: int
    range_squared: float
    noise: float
    detection: float
    delay: int
    observation_bound: float


@inline
def _hashed(seed: int, count: int) -> int:
    bits = seed + uint64(count + 1) * _INCREMENT
    bits = (bits ^ (bits >> uint64(30))) * _MULTIPLIERS[0]
    bits = (bits ^ (bits >> uint64(27))) * _MULTIPLIERS[1]
    return bits ^ (bits >> uint64(31))


@inline
def _uniform_pair(bits: int) -> tuple[float, float]:
    return (bits >> uint64(32)) * 2.0**-32, (bits & uint64(0xFFFFFFFF)) * 2.0**-32


@inline
def _normal_pair(seed: int) -> tuple[float, float]:
    """Marsaglia's polar method."""
    tries = 0
    while True:
        first, second = _uniform_pair(_hashed(seed, tries))
        x = 2 * first - 1
        y = 2 * second - 1
        square = x * x + y * y
        if 0 < square < 1:
            scale = math.sqrt(-2 * math.log(square) / square)
            return scale * x, scale * y
        tries += 1


@inline
def _is_in_range(world: SensorWorld, exact: Array, attacker: int, first: int, end: int) -> bool:
    """Whether one of the defenders from `first` to `end` is near enough, and survives."""
    team = side_size(world.attackers)
    _, survivals = side_offsets(world.defenders)
    for k in range(first, end):
        square = 0.0
        for axis in range(3):
            offset = exact[uintp(3 * attacker + axis)] - exact[uintp(team + 3 * k + axis)]
            square += offset * offset
        if square <= world.range_squared and exact[uintp(team + survivals + k)] > 0:
            return True
    return False


@kernel
def _sense_swarm(
    world: SensorWorld, exact: Array, seed: int, first: int, end: int, sensed: Array
) -> None:
    velocities, survivals = side_offsets(world.attackers)
    bound = world.observation_bound
    for i in range(world.attackers):
        draws = _hashed(seed, i)
        chance, _ = _uniform_pair(_hashed(draws, 3))
        if chance < world.detection and _is_in_range(world, exact, i, first, end):
            sensed[uintp(survivals + i)] = exact[uintp(survivals + i)]
            for axis in range(3):
                errors = _normal_pair(_hashed(draws, axis)) if world.noise else (0.0, 0.0)
                for part in range(2):
                    entry = uintp(part * velocities + 3 * i + axis)
                    value = exact[entry] + world.noise * errors[part]
                    sensed[entry] = min(max(value, -bound), bound)


def _sense(world: SensorWorld, keys: Array, exact: Array, history: Array, sensed: Array) -> None:
    """Notes (M, size) in a ring (M, delay + 1, size), and fills the views (M, 1 or K, size)."""
    team = side_size(world.attackers)
    depth = history.shape[1]
    viewers = sensed.shape[1]
    for row in range(len(exact)):
        now = exact[row]
        time = int(now[TIME])
        kept = history[row, time % depth]
        for i in range(uintp(len(now))):
            kept[i] = now[i]
        earlier = history[row, (time + 1) % depth]
        for viewer in range(viewers):
            view = sensed[row, viewer]
            for i in range(uintp(len(now))):
                view[i] = 0 if i < uintp(team) else now[i]
            if earlier[TIME] == time - world.delay:
                seed = _hashed(_hashed(keys[row], time - world.delay), viewer)
                end = world.defenders if viewers == 1 else viewer + 1
                _sense_swarm(world, earlier, seed, viewer, end, view)


_kernel = EntryPoint(_sense, "sensor")
