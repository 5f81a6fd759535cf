"""Scripted starting points for the solver. From u = 0 the HVU is lost and the gradient vanishes."""

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.envs.tracking import track
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.starts import sphere
from swarm_gym.sim.simulator import simulator_for


def fly_to(scenario: Scenario, targets: Array) -> Array:
    """The controls that take the defenders to `targets` and park them there."""
    simulator = simulator_for(scenario)
    theta = scenario.theta_rows([{}])
    states = simulator.start(theta)
    controls = []
    for _ in range(scenario.horizon):
        controls.append(track(targets, simulator.view(states), scenario))
        simulator.advance(states, theta, controls[-1][:, None])
    return np.concatenate(controls)


def formations(scenario: Scenario) -> list[Array]:
    """Controls for cages, for rings, and for screens across the attackers' lines of approach."""
    count = scenario.defenders
    attackers = simulator_for(scenario).placement.positions(scenario.theta_rows([{}]))[0]
    bearings = np.array(
        [part.mean(0) for part in np.array_split(np.repeat(attackers, count, 0), count)]
    )
    bearings /= np.maximum(np.linalg.norm(bearings, axis=1, keepdims=True), 1e-9)
    ring = sphere(count, 1) * (1, 1, 0.2)
    ring /= np.linalg.norm(ring, axis=1, keepdims=True)
    shapes = [radius * shape for radius in (1, 2, 3) for shape in (sphere(count, 1), ring)]
    shapes += [radius * bearings + sphere(count, spread) for radius in (2, 4) for spread in (1, 2)]
    return [fly_to(scenario, targets) for targets in shapes]
