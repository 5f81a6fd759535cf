"""Pontryagin's needle variation, which measures H with no derivative.

One control interval is stretched and shrunk, and J is differenced on the same θ. The package offers
no way to do that, so this reaches into its simulator.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from swarm_gym import Scenario
from swarm_gym.ocp.planning.fresh_tests import fresh_batch, margin_of_mean, scoring_precision
from swarm_gym.sim.simulate import loss_of
from swarm_gym.sim.simulator import Simulator

STRETCH = 0.03  # A tenth is too long for a good plan, whose J bends within it.


def _stretched(simulator: Simulator, factor: float) -> Simulator:
    stretched = Simulator(simulator.scenario, simulator.precision)
    stretched.world = replace(simulator.world, step=factor * simulator.world.step)
    return stretched


def needle_variations(
    scenario: Scenario, controls: Any, intervals: Sequence[int], episodes: int
) -> tuple[Any, Any]:
    """dJ / d(length) for each of the `intervals`, and half the width of its 95% interval."""
    simulator = Simulator(scenario, scoring_precision(scenario))
    batch = fresh_batch(simulator, scenario.priors, controls, episodes, np.random.default_rng(0))
    history = simulator.trajectory(batch.thetas, controls[None])

    def losses(interval: int, factor: float) -> Any:
        states = history[:, interval].copy()
        _stretched(simulator, factor).advance(states, batch.thetas, controls[None, [interval]])
        later = controls[None, interval + 1 :]
        to_come = simulator.hazard(batch.thetas, later, states=states)
        return loss_of(simulator.view(states).hazard + to_come)

    changes = [losses(each, 1 + STRETCH) - losses(each, 1 - STRETCH) for each in intervals]
    terms = len(batch) * batch.weights[:, None] * np.transpose(changes) / (2 * STRETCH)
    running_cost = scenario.effort_of(controls[intervals, None])
    return terms.mean(0) + running_cost, margin_of_mean(terms)
