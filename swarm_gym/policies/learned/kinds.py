"""The kinds of network, by name."""

from collections.abc import Collection

from swarm_gym.policies.learned.attention import Attention
from swarm_gym.policies.learned.mlp import MLP
from swarm_gym.policies.learned.network import Network
from swarm_gym.policies.learned.team import Team

NETWORKS: dict[str, type[Network]] = {"team": Team, "mlp": MLP, "attention": Attention}


def unnamed_kind(weights: Collection[str]) -> str:
    """That of an older file, which does not say, from the names of its layers."""
    if "sense.weight" in weights:
        return "attention"
    return "team" if "own.weight" in weights else "mlp"
