"""Each built-in model's parameters. Its forces are in `sim/physics/models`, under its name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from swarm_gym.scenario.custom.model import SwarmModel as CustomModel
from swarm_gym.scenario.parameters import ATTRITION, Parameter, gain, length
from swarm_gym.scenario.prior import Priors


@dataclass(frozen=True)
class BuiltInModel:
    """`stiffness(prior, attackers, defenders, softening)` estimates the motion's largest ω²."""

    parameters: Mapping[str, Parameter]
    stiffness: Callable[[Priors, int, int, float], float]


SwarmModel = BuiltInModel  # its released name; users' own models are `swarm_gym.SwarmModel`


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
            "alpha": gain(0.5, 0.1, 0.9),
            "d0": length(1.0, 0.5, 1.5),
            "d1": length(6.0, 4.0, 8.0, is_cutoff=True),
            "alpha_h": gain(6.0, 5.0, 7.0),
            "h0": length(3.0, 2.0, 4.0),
        },
        _potential_stiffness,
    ),
    "boids": BuiltInModel(
        {
            "r_al": length(2.0, 1.5, 2.5, is_cutoff=True),
            "w_al": gain(0.75, 0.25, 1.25),
            "r_coh": length(2.0, 1.5, 2.5, is_cutoff=True),
            "w_coh": gain(0.75, 0.25, 1.25),
            "r_sep": length(1.0, 0.5, 1.5, is_cutoff=True),
            "w_sep": gain(0.5, 0.1, 0.9),
            "r_I": length(2.0, 1.5, 2.5, is_cutoff=True),
            "w_I": gain(4.5, 3.5, 5.5),
        },
        _boids_stiffness,
    ),
}


def parameters_of(model: str | CustomModel) -> dict[str, Parameter]:
    """In the order of a row of θ: the model's own, then attrition's. The start's follow."""
    definition = MODELS[model] if isinstance(model, str) else model
    return {**definition.parameters, **ATTRITION}
