"""`simulate`: open-loop controls against many θ."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from swarm_gym._checks import Array, finite_array, sequence, whole
from swarm_gym.scenario import Scenario, ScenarioLike, load_scenario
from swarm_gym.sim.simulator import simulator_for
from swarm_gym.sim.state import State, state_size

MAX_TRAJECTORY_BYTES = 4 * 2**30


@dataclass(frozen=True, eq=False)
class Runs:
    """The outcome of M episodes."""

    survival: Array
    """(M,): the HVU's survival probability at the end."""
    cost: Array
    """(M,): J for each θ, which is 1 - survival plus the effort. Tiny costs keep their digits."""
    gradient: Array | None = None
    """(M, horizon, K, 3): d cost / d controls, if it was asked for."""
    states: State | None = None
    """The trajectories, if they were asked for, under the names of `env.unwrapped.state`.

    Each array starts with the axes (M, horizon + 1), as `attacker_position` (M, horizon + 1, N, 3).
    """


def loss_of(hazard: Array | float) -> Any:
    """The chance that the HVU is lost."""
    return -np.expm1(-hazard)


def simulate(
    scenario: ScenarioLike,
    controls: Any,
    thetas: Sequence[Mapping[str, float]] = ({},),
    gradient: bool = False,
    *,
    seed: int = 0,
    trajectories: bool = False,
) -> Runs:
    """Run controls that are fixed in advance against many θ, in parallel.

    Args:
        scenario: An environment id, a TOML file or a `Scenario`.
        controls: (horizon, K, 3), or one such plan for each θ. They are clipped to [-1, 1] as in
            the environment, so the gradient is zero beyond the bounds.
        thetas: A dict for each episode. What one leaves out is nominal.
        gradient: Whether to fill the result's `gradient`.
        seed: Seeds `sampled` coupling, and matters under no other.
        trajectories: Whether to fill the result's `states`, up to 4 GiB.

    Returns:
        Each episode's survival and cost, and whatever else was asked for.
    """
    scenario = load_scenario(scenario)
    thetas = sequence("thetas", thetas)
    if trajectories:
        _check_room(scenario, len(thetas))
    rows = scenario.theta_rows(thetas)
    shape = scenario.control_shape
    given = finite_array("controls", controls, shape, (len(rows), *shape)).reshape(-1, *shape)
    clipped = given.clip(-1, 1)
    simulator = simulator_for(scenario)
    effort = scenario.effort_of(clipped)
    if not gradient:
        generator = np.random.default_rng(whole("seed", seed, 0))
        luck = simulator.draw_luck([generator] * len(rows))
        states = simulator.view(simulator.trajectory(rows, clipped, luck)) if trajectories else None
        hazard = simulator.hazard(rows, clipped, luck) if states is None else states.hazard[:, -1]
        return Runs(np.exp(-hazard), loss_of(hazard) + effort, None, states)
    derivatives = simulator.differentiate(rows, clipped)
    survival = np.exp(-derivatives.hazard)
    controls_grad = derivatives.controls
    controls_grad *= survival[:, None, None, None]
    controls_grad += scenario.effort * clipped
    controls_grad *= given == clipped
    states = simulator.view(simulator.trajectory(rows, clipped)) if trajectories else None
    return Runs(survival, loss_of(derivatives.hazard) + effort, controls_grad, states)


def _check_room(scenario: Scenario, episodes: int) -> None:
    each = 8 * (scenario.horizon + 1) * state_size(scenario.attackers, scenario.defenders)
    if episodes * each > MAX_TRAJECTORY_BYTES:
        raise ValueError(
            f"The trajectories of {episodes:,} θ need {episodes * each / 2**30:.1f} GiB, past the "
            f"limit of {MAX_TRAJECTORY_BYTES >> 30}. "
            f"Pass at most {MAX_TRAJECTORY_BYTES // each:,} θ at a time."
        )
