"""Controllers that follow a fixed rule."""

import numpy as np

from swarm_gym.common.checks import Array
from swarm_gym.envs.actions import track
from swarm_gym.policies.policy import Policy
from swarm_gym.scenario.starts import sphere
from swarm_gym.sim.state import Layout, Observation


class _Scripted(Policy):
    kind = "scripted rule"
    reads_destroyed = False


class Hold(_Scripted):
    """Stay put, or keep pace with an HVU that moves."""

    open_loop = True

    def act(self, seen: Observation) -> Array:
        if any(self.scenario.hvu_velocity):
            return track(seen.defender_position, seen, self.scenario).astype(np.float32)
        return np.zeros(seen.defender_position.shape, np.float32)


class Cage(_Scripted):
    """Close in on the unit sphere around the HVU."""

    open_loop = True  # It looks only at the defenders, whose motion no θ changes.

    def act(self, seen: Observation) -> Array:
        return track(sphere(seen.defenders, 1), seen, self.scenario).astype(np.float32)


class Interceptor(_Scripted):
    """A zone defence: each defender leans from its post toward the live attackers in its sector."""

    POST_RADIUS = 0.8
    LEAN = 0.6
    SECTOR_SHARPNESS = 4.0

    def act(self, seen: Layout) -> Array:
        posts = sphere(seen.defenders, 1)
        distance = np.linalg.norm(seen.attacker_position, axis=-1, keepdims=True) + 1e-9
        bearing = seen.attacker_position / distance
        threat = seen.attacker_survival[..., None] / (1 + distance**2) ** 2
        claims = (threat * np.exp(self.SECTOR_SHARPNESS * (bearing @ posts.T - 1))).swapaxes(1, 2)
        lean = claims @ bearing / (claims.sum(-1, keepdims=True) + 1e-30)
        targets = self.POST_RADIUS * posts + self.LEAN * lean
        return track(targets, seen, self.scenario).astype(np.float32)


SCRIPTED: dict[str, type[Policy]] = {"hold": Hold, "cage": Cage, "interceptor": Interceptor}
