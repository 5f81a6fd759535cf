"""Each built-in model's parameters. Its forces are in `sim/physics/models`, under its name."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from swarm_gym.common.checks import SMALLEST
from swarm_gym.scenario.constants import Constants
from swarm_gym.scenario.custom.model import SwarmModel
from swarm_gym.scenario.prior import ATTRITION, Parameter, Prior, Priors

# The constants that are part of θ in a scenario whose prior names them, and their least values.
HIDEABLE = {"K1": 0.0, "K2": SMALLEST, "lambda_D": 0.0, "sigma_D": SMALLEST}
# A squeeze at the start is over at once, so it may be this much stiffer than what lasts.
_BRIEF = 4


class Crowd(NamedTuple):
    """The conditions that a force works under, which decide how stiff it is."""

    sources: int  # This many exert it on one attacker.
    softening: float
    extent: float  # This is the largest distance.
    pull: float  # This force presses attackers together.
    speed: float
    packs: bool = False  # If so, the sources are the attackers themselves.
    at_start: tuple[float, ...] = ()  # The most crowded attacker is this far from its nearest.


class ModelEntry(NamedTuple):
    """`stiffness(priors, attackers, defenders)` estimates the motion's largest ω²."""

    parameters: Mapping[str, Parameter]
    stiffness: Callable[[Mapping[str, Prior], Crowd, Crowd], float]


def _gain(nominal: float, low: float, high: float) -> Parameter:
    return Parameter(Prior(nominal, low, high), 0.0)


def _length(nominal: float, low: float, high: float, is_cutoff: bool = False) -> Parameter:
    return Parameter(Prior(nominal, low, high), SMALLEST, is_cutoff)


def _pair_stiffness(gain: float, rest: Prior, crowd: Crowd) -> float:
    # Every pair in a packed swarm acts as a spring of rate gain / rest length².
    packed = crowd.sources * gain / max(rest.low, crowd.softening) ** 2
    squares = (distance**2 + crowd.softening**2 for distance in crowd.at_start)
    squeezed = gain * sum(max(2 * rest.high / square**0.5 - 1, 0) / square for square in squares)
    return max(packed, squeezed / _BRIEF)


def _potential_stiffness(priors: Mapping[str, Prior], attackers: Crowd, defenders: Crowd) -> float:
    cohesion = _pair_stiffness(priors["alpha"].high, priors["d0"], attackers)
    return max(cohesion, _pair_stiffness(priors["alpha_h"].high, priors["h0"], defenders))


def _boids_stiffness(priors: Mapping[str, Prior], attackers: Crowd, defenders: Crowd) -> float:
    # Forces are means, so the counts drop out. Alignment is an explicit damping.
    repulsion = max(priors["w_sep"].high, priors["w_I"].high) / attackers.softening
    return max(repulsion, 2 * priors["w_coh"].high, (2 * priors["w_al"].high) ** 2)


MODELS = {
    "potential": ModelEntry(
        {
            "alpha": _gain(0.5, 0.1, 0.9),
            "d0": _length(1.0, 0.5, 1.5),
            "d1": _length(6.0, 4.0, 8.0, is_cutoff=True),
            "alpha_h": _gain(6.0, 5.0, 7.0),
            "h0": _length(3.0, 2.0, 4.0),
        },
        _potential_stiffness,
    ),
    "boids": ModelEntry(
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


def parameters_of(model: str | SwarmModel) -> dict[str, Parameter]:
    """In the order of a row of θ: the model's own, then attrition's.

    Any constants that the prior names follow them, and then the start's parameters.
    """
    definition = MODELS[model] if isinstance(model, str) else model
    return {**definition.parameters, **ATTRITION}


def hidden_constants(model: str | SwarmModel, prior: Mapping[str, Any]) -> list[str]:
    """Those that are part of θ. A stored model's own parameter of such a name hides none."""
    return [name for name in HIDEABLE if name in prior and name not in parameters_of(model)]


def constant_priors(
    model: str | SwarmModel, constants: Constants, priors: Mapping[str, Prior]
) -> Priors:
    """Those of the HIDEABLE, which are fixed unless they are hidden."""
    known = {name: getattr(constants, name) for name in HIDEABLE}
    return Priors(known | {name: priors[name] for name in hidden_constants(model, priors)})
