"""The formulas of `sim/kernels/features.py` in torch, for autograd. A test holds the two equal."""

import math

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from swarm_gym.rl.autograd.view import TorchView
from swarm_gym.sim.kernels.features import FEATURE_BOUND, LENGTH, TINY
from swarm_gym.sim.physics.special import TAIL_END, TAIL_ROOT


def torch_features(seen: TorchView, horizon: int) -> Tensor:
    """The features (M, feature_count) of M states."""
    whole = [
        seen.defender_survival.mean(1),
        seen.hvu_survival,
        _log_scale(seen.hvu_loss, 1e-6),
        seen.time / horizon,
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
    position, velocity, alive = (
        seen.attacker_position,
        seen.attacker_velocity,
        seen.attacker_survival,
    )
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
