"""`simulate`: open-loop controls against many θ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from swarm_gym._checks import Array, finite_array, whole
from swarm_gym.scenario import ScenarioLike, load_scenario
from swarm_gym.sim.simulator import simulator_for


@dataclass(frozen=True, eq=False)
class Runs:
    """The outcome of M episodes."""

    survival: Array
    """(M,): the HVU's survival probability at the end."""
    cost: Array
    """(M,): J for each θ, which is 1 - survival plus the effort. Tiny costs keep their digits."""
    gradient: Array | None = None
    """(M, horizon, K, 3): d cost / d controls, if it was asked for."""


def loss_of(hazard: Array) -> Array:
    """The chance that the HVU is lost."""
    return -np.expm1(-hazard)


def simulate(
    scenario: ScenarioLike,
    controls: Any,
    thetas: Sequence[Mapping[str, float]] = ({},),
    gradient: bool = False,
    *,
    seed: int = 0,
) -> Runs:
    """Run `controls` (horizon, K, 3), or one such plan for each θ, against every θ in parallel.

    What a θ leaves out is nominal. Controls are clipped to [-1, 1] as in the environment, so the
    gradient is zero beyond the bounds. `seed` matters only under `sampled` coupling.
    """
    scenario = load_scenario(scenario)
    rows = scenario.theta_rows(thetas)
    shape = scenario.control_shape
    given = finite_array("controls", controls, shape, (len(rows), *shape)).reshape(-1, *shape)
    clipped = given.clip(-1, 1)
    simulator, effort = simulator_for(scenario), scenario.effort_of(clipped)
    if not gradient:
        generator = np.random.default_rng(whole("seed", seed, 0))
        hazard = simulator.hazard(rows, clipped, simulator.draw_luck([generator] * len(rows)))
        return Runs(np.exp(-hazard), loss_of(hazard) + effort)
    derivatives = simulator.differentiate(rows, clipped)
    survival, slope = np.exp(-derivatives.hazard), derivatives.controls
    slope *= survival[:, None, None, None]
    slope += scenario.effort * clipped
    slope *= given == clipped
    return Runs(survival, loss_of(derivatives.hazard) + effort, slope)
