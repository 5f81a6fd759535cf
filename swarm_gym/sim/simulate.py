"""`simulate`: open-loop controls against many θ, from the start or from mid-episode."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array, controls_of, finite_array, number, whole
from swarm_gym.scenario import Scenario, ScenarioLike, Thetas, load_scenario
from swarm_gym.sim.simulator import Derivatives, Simulator, simulator_for
from swarm_gym.sim.softening import softened_simulator
from swarm_gym.sim.state import HVU_DAMAGE, Observation, State, check_state, state_behind

MAX_BYTES = 4 * 2**30


@dataclass(frozen=True, eq=False)
class Runs:
    """The outcome of M runs. With `cross`, the first axes are (P, M) in the place of (M,)."""

    survival: Array
    """(M,): the HVU's chance of surviving the steps, if it is whole at their start."""
    cost: Array
    """(M,): 1 - survival plus the effort, which for a whole episode is J. Tiny ones stay exact."""
    gradient: Array | None = None
    """(M, steps, K, 3): d cost / d controls, if it was asked for."""
    states: State | None = None
    """The trajectories, if they were asked for, under the names of `env.unwrapped.state`.

    Each array starts with the axes (M, steps + 1), as `attacker_position` (M, steps + 1, N, 3).
    """
    costates: Array | None = None
    """(M, steps + 1, 7N + 7K + 2): λ(t) = +d cost / d state, if they were asked for.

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
    start: Any = None,
    cross: bool = False,
    seed: int | np.random.Generator = 0,
    precision: str = "float64",
    backward_softening: float = 0.0,
    trajectories: bool = False,
    costates: bool = False,
) -> Runs:
    """Run controls that are fixed in advance against many θ, in parallel.

    Args:
        scenario: An environment id, a TOML file or a `Scenario`.
        controls: A `Plan`, (steps, K, 3), or several plans (P, steps, K, 3). They may be fewer
            steps than remain. They are clipped to [-1, 1] as in the environment, so the gradient is
            zero beyond the bounds.
        thetas: A dict for each run, a dict of columns, or an array (M, parameters) in the order of
            the prior. What a dict leaves out is nominal. Several plans take one each, or share one.
        gradient: Whether to fill the result's `gradient`. Under `sampled` coupling it is an
            estimate along the luck that was drawn.
        start: A default observation, or an env's `state`. The default is the episode's start.
        cross: Whether every plan meets every θ, so that the results are (P, M).
        seed: Draws the luck of `sampled` coupling. Each θ has its own, which all plans share. The
            luck that a `state` holds is not used.
        precision: "float64", or the quicker "float32".
        backward_softening: Above 0, the derivatives are the solver's softened costates, which
            hold over a finite step in a chaotic episode, and do not vanish where the HVU is lost.
        trajectories: Whether to fill the result's `states`.
        costates: Whether to fill the result's `costates`.
    """
    scenario = load_scenario(scenario)
    simulator = simulator_for(scenario, precision)
    if softening := number("backward_softening", backward_softening, 0):
        simulator = softened_simulator(
            scenario, precision, softening=softening, every_step=costates
        )
    rows = scenario.theta_rows(thetas)
    state = None if start is None else _state_of(start, simulator)
    given = _plans(controls, scenario, 0 if state is None else int(state.time))
    if not cross and len(given) != len(rows) and 1 not in (len(given), len(rows)):
        raise ValueError(
            f"There are {len(given)} plans and {len(rows)} θ. Give one θ for each plan, or "
            "cross=True for every plan to meet every θ."
        )
    shape = (len(given), len(rows)) if cross else (max(len(given), len(rows)),)
    kept = given.shape[1] + 1 if trajectories or costates else 1
    own_controls = given[0].size * (gradient or len(given) > 1)
    _check_room(math.prod(shape), max(kept * simulator.size, own_controls))
    plan_of = np.broadcast_to(np.arange(len(given)).reshape(-1, *[1] * cross), shape).ravel()
    theta_of = np.broadcast_to(np.arange(len(rows)), shape).ravel()
    random = seed if isinstance(seed, np.random.Generator) else whole("seed", seed, 0)
    vector = None if state is None else state.vector
    luck = simulator.draw_luck([np.random.default_rng(random)] * len(rows), vector)[theta_of]
    states = None if vector is None else np.broadcast_to(vector, (len(theta_of), len(vector)))
    rows = rows[theta_of]
    clipped = given.clip(-1, 1)
    plans = clipped if len(given) == 1 else clipped[plan_of]

    def shaped(values: Array) -> Array:
        return values.reshape(*shape, *values.shape[1:])

    history = simulator.trajectory(rows, plans, luck.copy(), states) if trajectories else None
    controls_grad = states_grad = None
    if gradient or costates:
        derivatives = simulator.differentiate(rows, plans, states, costates, luck=luck)
        hazard = derivatives.hazard
        slope = 1 / (1 + hazard) if softening else np.exp(-hazard)
        if gradient:
            controls_grad = derivatives.controls * slope[:, None, None, None]
            controls_grad += scenario.effort * plans
            controls_grad = shaped(controls_grad * (given == clipped)[plan_of])
        states_grad = shaped(_costates_of_cost(derivatives, slope)) if costates else None
    elif history is not None and state is None:
        hazard = simulator.view(history).hazard[:, -1].astype(float)
    else:
        hazard = simulator.hazard(rows, plans, luck, states)
    return Runs(
        shaped(np.exp(-hazard)),
        shaped(loss_of(hazard) + scenario.effort_of(clipped)[plan_of]),
        controls_grad,
        None if history is None else simulator.view(shaped(history)),
        states_grad,
    )


def _state_of(start: Any, simulator: Simulator) -> State:
    scenario = simulator.scenario
    if not isinstance(start, State):
        if scenario.hides_state:
            raise ValueError(
                "This scenario's sensor hides the state, so start cannot be an observation. Give "
                "the env's state, or run from time 0 with the controls so far."
            )
        vector = finite_array("start", getattr(start, "vector", start), (simulator.size,))
        seen = Observation(vector, scenario.attackers, scenario.defenders)
        number("The HVU's survival in start", seen.hvu_survival, 0, 1)
        start = state_behind(seen, simulator.hits)
    check_state(start, scenario)
    return start


def _plans(controls: Any, scenario: Scenario, time: int) -> Array:
    """(P, steps, K, 3)"""
    given = finite_array("controls", controls_of(controls))
    left, each = scenario.horizon - time, (scenario.defenders, 3)
    if given.ndim not in (3, 4) or given.shape[-2:] != each or not given.size:
        raise ValueError(
            f"controls must have shape (steps, {each[0]}, 3), or (plans, steps, {each[0]}, 3), "
            f"got {given.shape}."
        )
    if given.shape[-3] > left or (hasattr(controls, "controls") and len(given) != left):
        raise ValueError(f"controls has {given.shape[-3]} steps, but {left} remain.")
    return given.reshape(-1, *given.shape[-3:])


def _costates_of_cost(derivatives: Derivatives, slope: Array) -> Array:
    costates = np.pad(derivatives.costates, [(0, 0), (0, 1), (0, 0)])
    costates[:, -1, HVU_DAMAGE] = costates[:, 0, HVU_DAMAGE]  # Nothing else matters at the end.
    costates *= slope[:, None, None]
    return costates


def _check_room(runs: int, numbers: int) -> None:
    """Each run holds so many `numbers`."""
    if 8 * numbers * runs > MAX_BYTES:
        raise ValueError(
            f"{runs:,} runs need {8 * numbers * runs / 2**30:.1f} GiB, past the limit of "
            f"{MAX_BYTES >> 30}. Pass at most {MAX_BYTES // (8 * numbers):,} at a time."
        )
