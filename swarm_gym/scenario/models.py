"""Each built-in model's parameters. Its forces are in `sim/physics/models`, under its name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from swarm_gym.common.checks import SMALLEST
from swarm_gym.scenario.constants import Constants
from swarm_gym.scenario.custom.model import SwarmModel as CustomModel
from swarm_gym.scenario.parameters import ATTRITION, Parameter, constant_parameters
from swarm_gym.scenario.prior import Prior, Priors


def _gain(nominal: float, low: float, high: float) -> Parameter:
    return Parameter(Prior(nominal, low, high), 0.0)


def _length(nominal: float, low: float, high: float, is_cutoff: bool = False) -> Parameter:
    return Parameter(Prior(nominal, low, high), SMALLEST, is_cutoff)


@dataclass(frozen=True)
class BuiltInModel:
    """`stiffness(prior, attackers, defenders, softening)` estimates the motion's largest ω²."""

    parameters: Mapping[str, Parameter]
    stiffness: Callable[[Priors, int, int, float], float]


# This released name must stay. A user's model is a `swarm_gym.SwarmModel`.
SwarmModel = BuiltInModel


def _potential_stiffness(prior: Priors, attackers: int, defenders: int, softening: float) -> float:
    # Every pair in a packed swarm acts as a spring of rate gain / rest length².
    cohesion = attackers * prior["alpha"].high / max(prior["d0"].low, softening) ** 2
    herding = defenders * prior["alpha_h"].high / max(prior["h0"].low, softening) ** 2
    return max(cohesion, herding)


def _boids_stiffness(prior: Priors, attackers: int, defenders: int, softening: float) -> float:
    # Forces are means, so the counts drop out. Alignment is an explicit damping.
    repulsion = max(prior["w_sep"].high, prior["w_I"].high) / softening
    return max(repulsion, 2 * prior["w_coh"].high, (2 * prior["w_al"].high) ** 2)


MODELS = {
    "potential": BuiltInModel(
        {
            "alpha": _gain(0.5, 0.1, 0.9),
            "d0": _length(1.0, 0.5, 1.5),
            "d1": _length(6.0, 4.0, 8.0, is_cutoff=True),
            "alpha_h": _gain(6.0, 5.0, 7.0),
            "h0": _length(3.0, 2.0, 4.0),
        },
        _potential_stiffness,
    ),
    "boids": BuiltInModel(
        {
            "r_al": _length(2.0, 1.5, 2.5, is_cutoff=True),
            "w_al": _gain(0.75, 0.25, 1.25),
            "r_coh": _length(2.0, 1.5, 2.5, is_cutoff=True),
            "w_coh": _gain(0.75, 0.25, 1.25),
            "r_sep": _length(1.0, 0.5, 1.5, is_cutoff=True),
            "w_sep": _gain(0.5, 0.1, 0.9),
            "r_I": _length(2.0, 1.5, 2.5, is_cutoff=True),
            "w_I": _gain(4.5, 3.5, 5.5),
        },
        _boids_stiffness,
    ),
}


def parameters_of(model: str | CustomModel) -> dict[str, Parameter]:
    """In the order of a row of θ: the model's own, then attrition's.

    Any constants that the prior names follow them, and then the start's parameters.
    """
    definition = MODELS[model] if isinstance(model, str) else model
    return {**definition.parameters, **ATTRITION}


def constant_priors(model: str | CustomModel, constants: Constants, priors: Priors) -> Priors:
    """Those of K1, K2, lambda_D and sigma_D. A model's own parameter of that name sets none."""
    named = {name: priors[name] for name in priors.keys() - parameters_of(model).keys()}
    defaults = constant_parameters(constants)
    return Priors({name: named.get(name, each.prior) for name, each in defaults.items()})
