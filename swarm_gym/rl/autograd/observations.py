"""What is seen of a state, written again in torch. Tests hold it equal to `sim/kernels/`."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from swarm_gym.envs.observations import ObservationKind
from swarm_gym.rl.autograd.inputs import numbers_of
from swarm_gym.sim.hits import ONE_HIT, Hits, hazard_of, survival_of
from swarm_gym.sim.kernels.features import FEATURE_BOUND, LENGTH, TINY
from swarm_gym.sim.physics.special import TAIL_END, TAIL_ROOT
from swarm_gym.sim.sensing import Sensing, is_sensed
from swarm_gym.sim.simulator import Simulator
from swarm_gym.sim.state import HVU_DAMAGE, HVU_SURVIVAL, Layout, Observation, side_size


@dataclass(frozen=True, eq=False)
class TorchView(Layout[Tensor]):
    """The parts of a `TorchSimulator`'s states, as tensors that keep their gradients."""

    vector: Tensor
    """(..., size): the states themselves."""
    holds_hazard: bool
    """Whether the simulator was made with `hvu="hazard"`."""
    _hits: Hits = field(default=ONE_HIT, repr=False)

    @property
    def attacker_survival(self) -> Tensor:
        """(..., N): the probability that each attacker is still whole."""
        unhit = super().attacker_survival
        return survival_of(unhit, self._hits.attacker, torch, self._hits.sampled)

    @property
    def defender_survival(self) -> Tensor:
        """(..., K): the probability that each defender is still whole."""
        unhit = super().defender_survival
        return survival_of(unhit, self._hits.defender, torch, self._hits.sampled)

    @property
    def hazard(self) -> Tensor:
        """-log `hvu_survival`."""
        if self.holds_hazard:
            return hazard_of(self.vector[..., HVU_DAMAGE], self._hits.hvu, torch)
        return -self.hvu_survival.log()

    @property
    def hvu_survival(self) -> Tensor:
        """The probability that the HVU is still whole."""
        if self.holds_hazard:
            return (-self.hazard).exp()
        return survival_of(self.vector[..., HVU_SURVIVAL], self._hits.hvu, torch)

    @property
    def hvu_loss(self) -> Tensor:
        """1 - `hvu_survival`, which keeps its digits when tiny if the state holds the hazard."""
        return -(-self.hazard).expm1() if self.holds_hazard else 1 - self.hvu_survival


def exact(simulator: Simulator, seen: TorchView) -> Tensor:
    """The default observations (M, size) of M states, with no sensor."""
    bound = simulator.world.observation_bound
    swarm = seen.attacker_position, seen.attacker_velocity, seen.attacker_survival
    team = seen.defender_position, seen.defender_velocity, seen.defender_survival
    agents = torch.cat([part.flatten(1) for part in (*swarm, *team)], 1).clip(-bound, bound)
    return torch.cat([agents, seen.hvu_survival[:, None], seen.time[:, None]], 1)


def sensed(
    simulator: Simulator, now: Tensor, earlier: Tensor | None, generator: torch.Generator | None
) -> Tensor:
    """From exact observations (M, size), and under a delay those of that many steps before.

    The sensor's draws are constants, and the rest keeps its gradient.
    """
    scenario = simulator.scenario
    sensor = scenario.sensor
    assert sensor
    counts = scenario.attackers, scenario.defenders
    due = np.rint(Layout(numbers_of(now), *counts).time) - sensor.delay
    source = now if earlier is None or not sensor.delay else earlier
    truth = Layout(numbers_of(source).astype(np.float32), *counts)
    truth.time[:] = np.rint(truth.time)
    if ((truth.time != due) & (due >= 0)).any():
        raise ValueError(
            f"The sensor has a delay of {sensor.delay}, so from that time on `earlier` must be the "
            "state of that many steps before."
        )

    sensing = Sensing(replace(sensor, delay=0), simulator.world, len(now))
    sensing.keys[:] = torch.randint(2**62, (len(now),), generator=generator).numpy()
    drawn = Layout(np.empty_like(truth.vector), *counts)
    sensing.sense(truth.vector, drawn.vector)
    shown = Layout(np.zeros_like(truth.vector), *counts)
    shown.attacker_survival[:] = is_sensed(drawn) & (due >= 0)[:, None]
    shown.attacker_position[:] = shown.attacker_velocity[:] = shown.attacker_survival[..., None]

    errors = torch.from_numpy(drawn.vector - truth.vector)
    swarm = torch.from_numpy(shown.vector) * (source + errors)
    team = side_size(scenario.attackers)
    return torch.cat([swarm[:, :team], now[:, team:]], 1)


def _features(simulator: Simulator, seen: TorchView) -> Tensor:
    """The features (M, feature_count) of M states."""
    whole = [
        seen.defender_survival.mean(1),
        seen.hvu_survival,
        _log_scale(seen.hvu_loss, 1e-6),
        seen.time / simulator.scenario.horizon,
    ]
    parts = [_describe_defenders(seen).flatten(1), _describe_swarm(seen), torch.stack(whole, 1)]
    return torch.cat(parts, 1).clip(-FEATURE_BOUND, FEATURE_BOUND)


def _square(vectors: Tensor) -> Tensor:
    return vectors.square().sum(-1)


def _root(values: Tensor) -> Tensor:
    """With a derivative of 0 at 0, where an episode starts, in place of infinity."""
    positive = values > 0
    return torch.where(positive, values, 1).sqrt() * positive


def _closeness(square: Tensor, scale: float) -> Tensor:
    return (1 + square / scale**2).reciprocal().square().square()


def _log_scale(value: Tensor, floor: float) -> Tensor:
    """Clipped below 0, not at it, so that an unharmed agent does not sit on a kink."""
    return torch.log1p((value / floor).clip(min=-0.5)) * (2 / -math.log(floor))


def _tail(z: Tensor) -> Tensor:
    """The kernels' own fit to Φ(-z): the features magnify its far end."""
    near = z.clip(max=TAIL_END)
    root = torch.zeros_like(z)
    for coefficient in TAIL_ROOT.coef[::-1]:
        root = root * near + float(coefficient)
    return root**8 * (z < TAIL_END)


def _weighted_sum(weights: Tensor, vectors: Tensor) -> Tensor:
    return (weights[..., None] * vectors).sum(-2)


def _describe_defenders(seen: TorchView) -> Tensor:
    """(M, K, DEFENDER_FEATURES)."""
    defender = seen.defender_position
    survival = seen.defender_survival[..., None]
    position, alive = seen.attacker_position[:, None], seen.attacker_survival[:, None]
    offset = position - defender[:, :, None]
    square = _square(offset)
    near, far = alive * _closeness(square, 2), alive * _closeness(square, 6)
    threat = far * _closeness(_square(position), 2)
    near_mass, far_mass, threat_mass = (w.sum(-1, keepdim=True) + TINY for w in (near, far, threat))
    to_others = defender[:, None] - defender[:, :, None]
    crowding = seen.defender_survival[:, None] * _closeness(_square(to_others), 3)
    parts = [
        defender / LENGTH,
        seen.defender_velocity,
        survival,
        _log_scale(1 - survival, 1e-5),
        _root(_square(defender))[..., None] / LENGTH,
        _log_scale(near_mass / seen.attackers, 1e-4),
        _root((near * square).sum(-1, keepdim=True) / near_mass) / LENGTH,
        _weighted_sum(near, offset) / (near_mass * LENGTH),
        near @ seen.attacker_velocity / near_mass,
        _log_scale(far_mass / seen.attackers, 1e-3),
        _weighted_sum(far, offset) / (far_mass * LENGTH),
        _weighted_sum(threat, offset) / (threat_mass * LENGTH),
        _weighted_sum(crowding, to_others) / 2,
    ]
    return torch.cat(parts, -1)


def _packing(position: Tensor, share: Tensor) -> Tensor:
    """(M, 2): the mean closeness of two attackers, at two scales."""
    centred = position - position.detach().mean(1, keepdim=True)
    square = _square(centred)
    apart = square[:, None] + square[:, :, None] - 2 * centred @ centred.mT
    means = [share[:, None] @ _closeness(apart, scale) @ share[:, :, None] for scale in (1, 3)]
    return torch.cat(means, 1)[..., 0]


def _describe_swarm(seen: TorchView) -> Tensor:
    position, velocity = seen.attacker_position, seen.attacker_velocity
    alive = seen.attacker_survival
    mass = alive.sum(1) + TINY
    square = _square(position)
    share = alive / mass[:, None]
    inverse = (square + 1e-6).rsqrt()
    radius = (share * square * inverse).sum(1)
    threat = alive * _tail(square * 0.4)
    threat_mass = threat.sum(1)
    # Worked out again on the way back: keeping N² numbers for each step would take gigabytes.
    packing = checkpoint(_packing, position, share, use_reentrant=False, preserve_rng_state=False)
    numbers = [
        mass / seen.attackers,
        radius / (2 * LENGTH),
        2 * (((share * square).sum(1) - radius**2).clip(min=0) + 1e-2).sqrt(),
        (share * (position * velocity).sum(-1) * inverse).sum(1),
        _root((share * _square(velocity)).sum(1)),
        (packing[:, 0] + 1e-4).log() + 3,
        (packing[:, 1] + 1e-4).log() + 2,
        _log_scale(threat_mass / seen.attackers, 1e-7),
    ]
    centre = _weighted_sum(share, position)
    threat_centre = _weighted_sum(threat, position) / (threat_mass + 1e-7 * seen.attackers)[:, None]
    return torch.cat([torch.stack(numbers, 1), centre / LENGTH, threat_centre / LENGTH], 1)


_WRITTEN_AGAIN = {"state": exact, "features": _features}


def observed(kind: ObservationKind, simulator: Simulator, seen: TorchView) -> Tensor:
    """Any other kind is given tensors, which works if its `observe` needs no NumPy."""
    if kind.name in _WRITTEN_AGAIN:
        return _WRITTEN_AGAIN[kind.name](simulator, seen)
    vector: Any = exact(simulator, seen)
    default = Observation(vector, seen.attackers, seen.defenders)
    try:
        rows = kind.observe(default, simulator.scenario.horizon)
        if isinstance(rows, Tensor):
            return rows
        raise TypeError(f"It returned a {type(rows).__name__}.")
    except (AttributeError, RuntimeError, TypeError) as error:
        raise ValueError(
            f"The observation {kind.name!r} does not work on tensors. Write its `observe` for "
            'them too, or compute it from observe(state, "state").'
        ) from error
