"""`simulate`: open-loop controls against many θ."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array, controls_of, finite_array, whole
from swarm_gym.scenario import Scenario, ScenarioLike, Thetas, load_scenario
from swarm_gym.sim.simulator import Derivatives, simulator_for
from swarm_gym.sim.state import HVU_DAMAGE, State, state_size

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
    costates: Array | None = None
    """(M, horizon + 1, 7N + 7K + 2): λ(t) = +d cost / d state, if they were asked for.

    They are laid out as `states.vector`, and hold the controls fixed. With this sign an optimal
    control minimises H = running cost + λ·f. The time's entry is 0, as is that of the survival of
    an agent that has none left.
    """


def loss_of(hazard: Array | float) -> Any:
    """The chance that the HVU is lost."""
    return -np.expm1(-hazard)


def simulate(
    scenario: ScenarioLike,
    controls: Any,
    thetas: Thetas = ({},),
    gradient: bool = False,
    *,
    seed: int = 0,
    trajectories: bool = False,
    costates: bool = False,
) -> Runs:
    """Run controls that are fixed in advance against many θ, in parallel.

    Args:
        scenario: An environment id, a TOML file or a `Scenario`.
        controls: A `Plan`, (horizon, K, 3), or one such array for each θ. They are clipped to
            [-1, 1] as in the environment, so the gradient is zero beyond the bounds.
        thetas: A dict for each episode, a dict of columns, or an array (M, parameters) in the order
            of the prior. What a dict leaves out is nominal.
        gradient: Whether to fill the result's `gradient`.
        seed: Seeds `sampled` coupling, and matters under no other.
        trajectories: Whether to fill the result's `states`, up to 4 GiB.
        costates: Whether to fill the result's `costates`, up to 4 GiB.
    """
    scenario = load_scenario(scenario)
    rows = scenario.theta_rows(thetas)
    if trajectories or costates:
        _check_room(scenario, len(rows))
    shape = scenario.control_shape
    given = finite_array("controls", controls_of(controls), shape, (len(rows), *shape))
    given = given.reshape(-1, *shape)
    clipped = given.clip(-1, 1)
    simulator = simulator_for(scenario)
    effort = scenario.effort_of(clipped)
    if not (gradient or costates):
        generator = np.random.default_rng(whole("seed", seed, 0))
        luck = simulator.draw_luck([generator] * len(rows))
        states = simulator.view(simulator.trajectory(rows, clipped, luck)) if trajectories else None
        hazard = simulator.hazard(rows, clipped, luck) if states is None else states.hazard[:, -1]
        return Runs(np.exp(-hazard), loss_of(hazard) + effort, None, states)
    derivatives = simulator.differentiate(rows, clipped, costates=costates)
    survival = np.exp(-derivatives.hazard)
    controls_grad = derivatives.controls
    controls_grad *= survival[:, None, None, None]
    controls_grad += scenario.effort * clipped
    controls_grad *= given == clipped
    return Runs(
        survival,
        loss_of(derivatives.hazard) + effort,
        controls_grad if gradient else None,
        simulator.view(simulator.trajectory(rows, clipped)) if trajectories else None,
        _costates_of_cost(derivatives) if costates else None,
    )


def _costates_of_cost(derivatives: Derivatives) -> Array:
    costates = np.pad(derivatives.costates, [(0, 0), (0, 1), (0, 0)])
    costates[:, -1, HVU_DAMAGE] = costates[:, 0, HVU_DAMAGE]  # Nothing else matters at the end.
    costates *= np.exp(-derivatives.hazard)[:, None, None]
    return costates


def _check_room(scenario: Scenario, episodes: int) -> None:
    each = 8 * (scenario.horizon + 1) * state_size(scenario.attackers, scenario.defenders)
    if episodes * each > MAX_TRAJECTORY_BYTES:
        raise ValueError(
            f"The trajectories of {episodes:,} θ need {episodes * each / 2**30:.1f} GiB, past the "
            f"limit of {MAX_TRAJECTORY_BYTES >> 30}. "
            f"Pass at most {MAX_TRAJECTORY_BYTES // each:,} θ at a time."
        )
