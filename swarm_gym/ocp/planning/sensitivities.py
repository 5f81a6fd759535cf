"""Adjoint sensitivity: dJ/dθ for every parameter, from one backward pass for each θ."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array, number, whole
from swarm_gym.common.randomness import Stream, generator, sobol
from swarm_gym.ocp.framework.quadrature import MAX_NODES
from swarm_gym.ocp.planning.objective import require_gradient
from swarm_gym.ocp.planning.plan import checked_controls
from swarm_gym.scenario import Scenario, ScenarioLike, Thetas, load_scenario
from swarm_gym.scenario.custom.damage_law import shape_of
from swarm_gym.scenario.custom.force import parameters_in
from swarm_gym.scenario.models import parameters_of
from swarm_gym.scenario.starts import is_start_parameter
from swarm_gym.sim.simulator import Simulator, simulator_for
from swarm_gym.sim.softening import softened_simulator

RAMP_WIDTH = 0.2


def sensitivity(
    scenario: ScenarioLike,
    controls: Any,
    thetas: Thetas = ({},),
    smoothing: float = RAMP_WIDTH,
) -> dict[str, Array]:
    """Find how much a plan's cost depends on each hidden parameter.

    A cut-off range acts only through a jump in a force, where a plain derivative is zero. So each
    jump is spread over a ramp, and the derivatives are that model's.

    In a `SwarmModel` or a `DamageLaw`, only a test of `r` against a range is spread. A parameter
    that decides any other jump has no derivative: it is left out if fixed, and a ValueError if
    uncertain. The same goes for a `rise_k` of ±1.

    Args:
        scenario: An environment id, a TOML file or a `Scenario`, without `sampled` coupling.
        controls: A `Plan`, or (horizon, K, 3) within [-1, 1].
        thetas: The M values of θ at which to differentiate, in any form that `simulate` takes.
        smoothing: The width of the ramp.

    Returns:
        For each parameter, d cost / d parameter at each θ, as an array (M,).
    """
    scenario = load_scenario(scenario)
    require_gradient(scenario, "Unlike a sweep, the sensitivity")
    simulator = simulator_for(scenario, "float64", number("smoothing", smoothing, 1e-3))
    return _theta_gradients(simulator, controls, thetas)


def _theta_gradients(simulator: Simulator, controls: Any, thetas: Thetas) -> dict[str, Array]:
    scenario = simulator.scenario
    hidden = _behind_jumps(scenario)
    controls = checked_controls(scenario, controls)[None]
    runs = simulator.differentiate(scenario.theta_rows(thetas), controls, in_theta=True)
    gradients = zip(scenario.prior, np.exp(-runs.hazard) * runs.theta.T, strict=True)
    return {
        name: gradient
        for name, gradient in gradients
        if name not in hidden and not (is_start_parameter(name) and np.isnan(gradient).any())
    }


def _behind_jumps(scenario: Scenario) -> set[str]:
    """The fixed parameters whose effect a derivative would miss. Uncertain ones are refused."""
    model = scenario.model
    deciding = {}
    if not isinstance(model, str):
        for term, force in model.forces().items():
            deciding[f"{term} of model {model.name!r}"] = parameters_in(
                force.jumps, list(model.prior)
            )
    if scenario.damage and parameters_in(shape_of(scenario.damage).jumps, ["sigma"]):
        deciding["The damage law"] = ["sigma_A", "sigma_D"]
    hidden = set[str]()
    for what, names in deciding.items():
        hidden.update(names)
        if uncertain := [name for name in scenario.priors.uncertain if name in hidden]:
            raise ValueError(
                f"{what} jumps at a place that depends on "
                f"{', '.join(uncertain)}, and a derivative would miss that. Compare r itself with "
                "a range, use casadi.tanh, fmin or fmax, fix the parameter, or sweep it instead."
            )
    return hidden


# An episode is chaotic if its exact derivatives are this many times its softened ones.
_CHAOTIC_RATIO = 2


def rank_parameters(
    scenario: Scenario, controls: Array, samples: int, seed: int = 0
) -> list[dict[str, Any]]:
    """The uncertain parameters by "effect": the mean over the prior of |dJ/dθ| × the range.

    In a chaotic episode the derivative is huge, and holds over no useful distance. So such an
    episode's come from the softened costates; "uncapped_effect" is the mean of the plain ones.
    """
    priors = scenario.priors
    parameters = parameters_of(scenario.model)
    if not priors.uncertain:
        raise ValueError("No parameter is uncertain, so there is nothing to rank.")
    count = whole("samples", samples, 2, MAX_NODES)
    random = generator(Stream.SENSITIVITY, seed)
    thetas = priors.as_dicts(priors.quantiles(sobol(len(priors.uncertain), count, random)))
    exact = sensitivity(scenario, controls, thetas)
    simulator = softened_simulator(scenario, "float64", every_step=True)
    softened = _theta_gradients(simulator, controls, thetas)
    widths = {name: priors[name].high - priors[name].low for name in priors.uncertain}

    def size(gradients: Mapping[str, Array]) -> Array:
        return np.sum([np.abs(gradients[name]) * width for name, width in widths.items()], 0)

    is_chaotic = size(exact) > _CHAOTIC_RATIO * size(softened)
    rows: list[dict[str, Any]] = []
    for name, width in widths.items():
        derivatives = np.where(is_chaotic, softened[name], exact[name])
        effects = np.abs(derivatives) * width
        rows.append(
            {
                "name": name,
                "effect": float(effects.mean()),
                "effect_error": float(effects.std(ddof=1) / np.sqrt(count)),
                "uncapped_effect": float(np.abs(exact[name]).mean() * width),
                "mean_derivative": float(derivatives.mean()),
                "is_cutoff": name in parameters and parameters[name].is_cutoff,
            }
        )
    return sorted(rows, key=lambda row: -row["effect"])
