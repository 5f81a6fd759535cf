"""How many substeps the integrator needs, to follow a scenario's forces.

*Stiffness* is an estimate of the motion's largest ω². A substep h is stable while h ω < 2.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.scenario.constants import defender_speed
from swarm_gym.scenario.custom.expressions import ONE, Node, evaluate
from swarm_gym.scenario.custom.force import Force, inputs_at, motion_adjoint
from swarm_gym.scenario.custom.model import corners
from swarm_gym.scenario.models import MODELS, Crowd, constant_priors
from swarm_gym.scenario.prior import Prior
from swarm_gym.scenario.starts import Leader, names_of

MOST_SUBSTEPS = 4096
# Costs can be 4% off at the limit of stability, so a stiff θ gets many times those substeps.
# A whole prior gets half as many, since its estimate is for its worst corner.
_MARGIN = 8
_RAYS = np.hstack([np.eye(3), -np.eye(3)])[..., None]  # (axis, ray, 1)
_POINTS = 192  # Each ray has this many.


class StepTest:
    """Finds the substeps of one `Scenario`, whose module imports this one."""

    def __init__(self, scenario: Any) -> None:
        self._scenario = scenario
        swarm = scenario.attacker_start.place("attackers", scenario.attackers)
        team = scenario.defender_start.place("defenders", scenario.defenders)
        self._extent = max(1.0, float(np.linalg.norm(np.vstack([swarm, team]), axis=1).max()))
        self._at_start = _nearest(swarm, swarm), _nearest(swarm, team)

    def substeps(self, theta: Mapping[str, float]) -> int:
        """1 / `step` if that is stable. What `theta` lacks may be anywhere in the prior."""
        estimates = self._estimates({name: Prior.fixed(value) for name, value in theta.items()})
        source = max(estimates, key=estimates.__getitem__)
        stable = math.ceil(math.sqrt(estimates[source]) / 2 - 1e-9)
        if stable <= (stated := round(1 / self._scenario.step)):
            return stated
        needed = stable * (_MARGIN if theta else _MARGIN // 2)
        if needed > MOST_SUBSTEPS:
            at = ", ".join(f"{name} = {value:g}" for name, value in theta.items())
            raise ValueError(
                f"The stiffness of {source}{at and ' at '}{at} needs {needed:,} substeps "
                f"in a step, past the limit of {MOST_SUBSTEPS:,}. Weaken it, or use more softening."
            )
        # Each count has scratch memory of its own, so there are few to choose from.
        return 2 ** math.ceil(math.log2(needed))

    def _estimates(self, pinned: dict[str, Prior]) -> dict[str, float]:
        """The stiffness, by what causes it."""
        scenario, constants = self._scenario, self._scenario.constants
        priors = {**scenario.priors, **pinned}
        laws = constant_priors(scenario.model, constants, priors)
        tracking, drag = laws["K1"].high, laws["K2"].low
        return self._of_the_model(priors, self._crowds(priors, tracking, drag)) | {
            "the leaders": sum(
                _rebound_stiffness(leader, constants.softening, drag) for leader in scenario.leaders
            ),
            "K1": tracking / constants.softening,
            "K2": laws["K2"].high ** 2,
            "defender_drag": constants.defender_drag**2,
        }

    def _of_the_model(
        self, priors: Mapping[str, Prior], crowds: dict[str, Crowd]
    ) -> dict[str, float]:
        model = self._scenario.model
        if isinstance(model, str):
            sides = crowds["between_attackers"], crowds["from_defender"]
            return {f"model {model!r}": MODELS[model].stiffness(priors, *sides)}
        laws = tuple(priors[name] for name in model.prior)
        terms = dict.fromkeys(crowds, 0.0)
        for term, force in model.forces().items():
            terms[term] = _term_stiffness(force, laws, crowds[term]) if crowds[term].sources else 0
        stiffest = max(terms, key=terms.__getitem__)
        pairs = max(terms["between_attackers"], terms["from_defender"])
        return {f"{stiffest} of model {model.name!r}": pairs + terms["alone"]}

    def _crowds(
        self, priors: Mapping[str, Prior], tracking: float, drag: float
    ) -> dict[str, Crowd]:
        scenario, constants = self._scenario, self._scenario.constants
        extent = self._extent
        for index, group in enumerate(scenario.attacker_start.groups):
            if distance := priors.get(names_of(index)[0]):
                extent = max(extent, math.ceil(distance.high + group.radius))
        extent += scenario.horizon * math.hypot(*scenario.hvu_velocity)  # It may leave the others.
        # Defenders press on attackers with their own thrust and speed, even if nothing else does.
        pull = max(1.0, constants.defender_thrust, tracking)
        speed = max(1.0, defender_speed(constants, scenario.horizon), tracking / drag)
        pair = constants.softening, 2 * extent, pull, speed
        packs = scenario.attackers > 1
        return {
            "between_attackers": Crowd(scenario.attackers * packs, *pair, packs, self._at_start[0]),
            "from_defender": Crowd(scenario.defenders, *pair, False, self._at_start[1]),
            "alone": Crowd(1, constants.softening, extent, pull, speed),
        }


def _nearest(attackers: Array, others: Array) -> tuple[float, ...]:
    """From the attacker that is nearest to any of `others`, the distances to its nearest."""
    sample = attackers[:: math.ceil(len(attackers) * len(others) / 1e6)]
    distances = np.linalg.norm(sample[:, None] - others, axis=-1)
    distances[distances == 0] = math.inf  # Agents at one point do not push each other.
    nearest = np.sort(distances[distances.min(1).argmin()])[:128]
    return tuple(nearest[nearest < math.inf].tolist())


def _rebound_stiffness(leader: Leader, softening: float, drag: float) -> float:
    """The stiffness where an attacker, pulled in past the rest range, is turned back."""
    rest = max(leader.rest_range, softening)
    at_rest = leader.gain / rest**2
    # Its kinetic energy over the gain: that of the terminal speed, or of the whole fall if less.
    fall = math.log(max(leader.cutoff_range / rest, 1))
    energy = min(at_rest / (32 * drag**2), fall)
    # The depth is the rest range over the nearest distance.
    depth = 1 + energy + math.sqrt(2 * energy)
    for _ in range(20):
        depth = 1 + energy + math.log(depth)
    depth = min(depth, rest / softening)
    return at_rest * depth**2 * (2 * depth - 1)


@lru_cache(maxsize=256)
def _jacobian_diagonals(force: Force) -> Sequence[Node]:
    """The diagonals of the force's Jacobians in position and in velocity."""
    rows = [motion_adjoint([(component, ONE)]) for component in force.components]
    return [row[which][axis] for which in (0, 1) for axis, row in enumerate(rows)]


@lru_cache(maxsize=4096)
def _term_stiffness(force: Force, laws: tuple[Prior, ...], crowd: Crowd) -> float:
    """That of a user's term over the prior, from its force along each axis."""
    lengths = np.geomspace(crowd.extent, min(crowd.softening, crowd.extent) / 30, _POINTS)
    # Three rays are at rest, and on the other three the attacker comes in at speed.
    offset = _RAYS * lengths
    slip = np.maximum(-_RAYS, 0) * crowd.speed
    outputs = [*force.components, *_jacobian_diagonals(force)]
    estimates = [0.0]
    for theta in corners(force, laws):
        found = evaluate(outputs, inputs_at(offset, slip, crowd.softening, theta))
        values = np.nan_to_num(np.broadcast_arrays(*found, offset[0])[:-1]).clip(-1e30, 1e30)
        push = (values[:3] * _RAYS).sum(0)
        springs = -values[3:6]
        damping = (-values[6:]).max(0).clip(0)
        # Damping is explicit, so a rate c is as hard to follow as a frequency c.
        rates = np.fmax(crowd.sources * springs.max(0), (crowd.sources * damping) ** 2)
        estimates += map(_from_one_place, crowd.sources * push - crowd.pull, rates)
        # A swarm that starts inside a repulsion bursts, which needs twice the stable substeps.
        repelling = np.where(push[:3].max(0) > 0, abs(springs[:, :3]).max((0, 1)), 0)
        estimates.append(4 * np.interp(crowd.at_start, lengths[::-1], repelling[::-1]).sum())
        if crowd.packs:
            along = push[:3].mean(0), springs[:, :3].mean((0, 1)), damping.max(0)
            estimates.append(_in_a_ball(crowd, lengths[::-1], *(each[::-1] for each in along)))
    return max(estimates)


def _from_one_place(excess: Array, rates: Array) -> float:
    """The largest rate on the way in to all the sources, until their push exceeds the pull."""
    free = excess <= 0
    first = int(free.argmax())  # A push from afar does not keep out those who start within.
    if free[first:].all():
        return float(rates[first:].max())
    stop = first + int(free[first:].argmin())
    if stop == 0:
        return float(rates[0])
    around = slice(stop - 1, stop + 1)
    return float(max(rates[first:stop].max(), np.interp(0, excess[around], rates[around])))


@lru_cache(maxsize=16)
def _neighbours(count: int) -> tuple[Array, Array]:
    """Shells of one member's neighbours in a packed unit ball: their distances and their sizes."""
    edges = np.unique(np.geomspace(1, count, 32).round()) - 1
    u = np.linspace(0, 2, 200)
    # This is the share of pairs that are nearer than u.
    within = u**3 * (1 - 9 * u / 16 + u**3 / 32)
    distances = np.interp((edges[1:] + edges[:-1]) / 2 / (count - 1), within, u)
    return distances.clip(min(1.6 * count ** (-1 / 3), 1.0)), np.diff(edges)


def _in_a_ball(crowd: Crowd, lengths: Array, push: Array, springs: Array, damping: Array) -> float:
    """The rate in a ball that the pull has squeezed until the pushes bear it.

    A force of short range is stiffest so, since a few neighbours carry the load of the whole swarm.
    """
    distances, sizes = _neighbours(crowd.sources)
    apart = lengths[:, None] * distances  # Each row is for a ball of one radius.
    # The virial theorem; the mean member is at 3/4 of the radius.
    excess = np.interp(apart, lengths, push) @ (sizes * distances) / 2 - 0.75 * crowd.pull
    yields = np.flatnonzero((excess[:-1] > 0) & (excess[1:] <= 0))
    if not len(yields):
        return 0.0
    around = [yields[-1] + 1, yields[-1]]
    apart = np.interp(0, excess[around], lengths[around]) * distances
    # In the quickest mode the nearest neighbours move against each other, which counts them twice.
    # The core bears more than the mean load; that factor is from runs of 3 to 300 attackers.
    nearest = distances == distances[0]
    core = min(crowd.sources ** (1 / 3), 4.5)
    spring = np.interp(apart, lengths, springs) @ (sizes * np.where(nearest, 2 * core, 1))
    drag = np.interp(apart, lengths, damping) @ (sizes * np.where(nearest, 2, 1))
    return float(max(spring, drag**2))
