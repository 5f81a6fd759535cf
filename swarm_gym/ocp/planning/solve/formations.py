"""The solver's scripted starts, and its first stage, which is a race between them.

From u = 0 the HVU is lost and the gradient vanishes.
"""

from collections.abc import Sequence

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.envs.actions import track
from swarm_gym.ocp.planning.solve.state import SolverState
from swarm_gym.scenario import Scenario
from swarm_gym.scenario.starts import sphere
from swarm_gym.sim.simulator import simulator_for

# For each heat: how many formations run, and for what share of the search's steps. The final
# is long because a screen gains fastest at first, and then ends well behind a cage.
_HEATS = ((10, 0.05), (3, 0.45))
_MOST_STEPS = 400  # A longer search gets no longer race.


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


def race(state: SolverState, starts: Sequence[Array], random: np.random.Generator) -> Array:
    """The winner's controls. The record says how far an interrupted race had come."""
    record = state.record
    search_steps = min(record["search_steps"], _MOST_STEPS)
    heats = [(places, round(part * search_steps)) for places, part in _HEATS]
    total = sum(places * steps for places, steps in heats)
    runners = [state.search(start, random, rough=True) for start in starts]
    leg = done = 0
    for places, steps in heats:
        for runner in runners[:places]:
            if leg == len(record["race_scores"]):
                for step in range(max(0, record["raced"] - done), steps):
                    runner.step(step / steps)
                    record["raced"] = done + step + 1
                    state.tick("race", record["raced"], total, [r.controls for r in runners])
                record["race_scores"] = [*record["race_scores"], state.offer(runner.controls)]
            leg, done = leg + 1, done + steps
        if record["raced"] <= done:  # Otherwise the checkpoint has them in order already.
            order = np.argsort(record["race_scores"][leg - places : leg])
            runners = [runners[index] for index in order]
    return runners[0].controls
