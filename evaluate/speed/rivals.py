"""An episode in NumPy, JAX and CasADi, for the speed benchmark to race against."""

from collections.abc import Callable
from functools import cache
from typing import Any

import casadi as ca
import gymnasium as gym
import numpy as np
from scipy.special import ndtr

from swarm_gym.ocp.planning.symbolic.engagement import episode_cost
from swarm_gym.scenario import Scenario


class _Broadcast:
    """Pairs as array code usually has them: one (sources, attackers, 3) array of offsets."""

    AXIS = 1

    @staticmethod
    def stored(points: Any) -> Any:
        return points

    def __init__(self, x: Any, sources: Any) -> None:
        self._offsets = x - sources[:, None]
        self.squares = (self._offsets**2).sum(-1)

    def force(self, strength: Any) -> Any:
        return (strength[..., None] * self._offsets).sum(0)


class _Tuned:
    """Points stored as (3, agents), and Σ_j s_ij (x_i - x_j) as a matrix product."""

    AXIS = 0

    @staticmethod
    def stored(points: Any) -> Any:
        return points.T.copy()

    def __init__(self, x: Any, sources: Any) -> None:
        self._x = x
        self._sources = sources
        self.squares = sum((x[axis] - sources[axis][:, None]) ** 2 for axis in range(3))

    def force(self, strength: Any) -> Any:
        return self._x * strength.sum(0) - self._sources @ strength


def _potential(xp: Any, swarm: Any, team: Any, weights: Any, softening: float, theta: Any) -> Any:
    def pair_force(between: Any, weight: Any, gain: Any, rest: Any, cutoff: Any) -> Any:
        square = between.squares + softening**2
        inverse = 1 / xp.sqrt(square)
        strength = gain * (rest * inverse - 1) * inverse * inverse
        strength = strength if weight is None else weight[:, None] * strength
        return between.force(xp.where(square < cutoff**2, strength, 0))

    cohesion = pair_force(swarm, weights[0], theta["alpha"], theta["d0"], theta["d1"])
    return cohesion + pair_force(team, weights[1], theta["alpha_h"], theta["h0"], theta["h0"])


def _boids(xp: Any, swarm: Any, team: Any, slips: Any, softening: float, theta: Any) -> Any:
    def mean(rule: str, between: Any, terms: Any, of_units: bool) -> Any:
        square = between.squares + softening**2
        near = square < theta[f"r_{rule}"] ** 2
        # An attacker is always in its own range, and adds nothing to a sum.
        count = xp.maximum(near.sum(0, dtype=float) - (between is swarm), 1)
        strength = xp.where(near, 1 / xp.sqrt(square) if of_units else 1.0, 0)
        return terms.force(strength) * xp.expand_dims(theta[f"w_{rule}"] / count, between.AXIS)

    pushes = mean("sep", swarm, swarm, True) + mean("I", team, team, True)
    return pushes - mean("coh", swarm, swarm, False) - mean("al", swarm, slips, False)


def _substep(
    xp: Any, cdf: Any, pairs: Any, scenario: Scenario, theta: Any, state: Any, u: Any
) -> Any:
    """Under `sampled` coupling q and p hold the luck, and an agent lives while that is above 1."""
    x, v, q, y, w, p, hazard = state
    h, c = 1 / scenario.substeps, scenario.constants
    x, y = x + h / 2 * v, y + h / 2 * w
    is_sampled = scenario.coupling == "sampled"

    def survival(entry: Any) -> Any:
        return xp.where(entry > 1, 1.0, 0.0) if is_sampled else entry

    to_hvu = (x * x).sum(pairs.AXIS)
    to_team = pairs(x, y)
    a = -c.K1 * x / xp.expand_dims(xp.sqrt(to_hvu + c.softening**2), pairs.AXIS)
    if scenario.model == "boids":
        a += _boids(xp, pairs(x, x), to_team, pairs(v, v), c.softening, theta)
    else:
        weights = (survival(q), survival(p)) if is_sampled else (None, None)
        a += _potential(xp, pairs(x, x), to_team, weights, c.softening, theta)

    fire = c.lambda_D * cdf(-to_team.squares / c.sigma_D)
    q = q * xp.exp(-h / 2 * (survival(p) @ fire))
    threat = cdf(-to_team.squares / theta["sigma_A"]) @ survival(q)
    p = p * xp.exp(-h * theta["lambda_A"] * threat)
    hazard = hazard + h * theta["lambda_A"] * (survival(q) @ cdf(-to_hvu / theta["sigma_A"]))
    q = q * xp.exp(-h / 2 * (survival(p) @ fire))

    v = ((1 - h * c.K2 / 2) * v + h * a) / (1 + h * c.K2 / 2)
    w = ((1 - h / 2) * w + h * pairs.stored(u)) / (1 + h / 2)
    return x + h / 2 * v, v, q, y + h / 2 * w, w, p, hazard


@cache
def _start(scenario: Scenario, pairs: Any) -> tuple[Any, ...]:
    """At the nominal θ, and with the luck of seed 0."""
    env = gym.make("SwarmDefense-v0", scenario=scenario)
    env.reset(seed=0, options={"theta": scenario.priors.nominal})
    state = env.get_wrapper_attr("state")
    x, y = pairs.stored(state.attacker_position), pairs.stored(state.defender_position)
    luck = state.luck if state.luck.size else np.ones(state.attackers + state.defenders)
    q, p = np.split(luck, [state.attackers])
    return x, 0 * x, q, y, 0 * y, p, np.float64(0)


def numpy_cost(scenario: Scenario, controls: Any, theta: dict[str, float]) -> float:
    state = _start(scenario, _Tuned)
    for u in np.repeat(controls, scenario.substeps, 0):
        state = _substep(np, ndtr, _Tuned, scenario, theta, state, u)
    return float(-np.expm1(-state[-1]))


def jax_functions(scenario: Scenario, tuned: bool) -> list[Callable[..., Any]]:
    """The cost and its gradient as functions of (controls, θ): float64, jit and scan."""
    import jax

    jax.config.update("jax_enable_x64", True)
    jnp = jax.numpy
    pairs = _Tuned if tuned else _Broadcast

    def cdf(z: Any) -> Any:
        return jax.scipy.special.erfc(-z / np.sqrt(2)) / 2

    def cost(controls: Any, theta: Any) -> Any:
        @jax.checkpoint  # recomputing a substep is faster than storing its pair arrays
        def advance(state: Any, u: Any) -> Any:
            return _substep(jnp, cdf, pairs, scenario, theta, state, u), None

        held = jnp.repeat(controls, scenario.substeps, 0)
        return -jnp.expm1(-jax.lax.scan(advance, _start(scenario, pairs), held)[0][-1])

    def waited(function: Any) -> Callable[..., Any]:
        return lambda *arguments: np.asarray(function(*arguments))

    return [waited(jax.jit(cost)), waited(jax.jit(jax.grad(cost)))]


def casadi_functions(scenario: Scenario) -> list[Callable[..., Any]]:
    """The same, as functions of the controls, at the nominal θ."""
    u = ca.MX.sym("u", int(np.prod(scenario.control_shape)))
    cost = episode_cost(scenario)(u, scenario.theta_rows([{}]).T)

    def on_arrays(expression: Any) -> Callable[..., Any]:
        function = ca.Function("f", [u], [expression])
        return lambda controls: function(controls.ravel()).full().ravel()

    return [on_arrays(cost), on_arrays(ca.gradient(cost, u))]
