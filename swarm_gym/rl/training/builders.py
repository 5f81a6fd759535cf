"""How each kind of network is built in Stable-Baselines3, and read back as plain arrays."""

from typing import Any

from sb3_contrib import RecurrentPPO
from stable_baselines3 import SAC
from stable_baselines3.common.vec_env import VecEnv
from torch import Tensor, nn

from swarm_gym.envs.telling import Ranges
from swarm_gym.rl.attention_policy import AttentionPolicy, Described, PairedBuffer
from swarm_gym.rl.networks import TeamExtractor, TeamPolicy
from swarm_gym.rl.recipe import Recipe
from swarm_gym.rl.vec_env import SwarmDefenseVecEnv


class MLPBuilder:
    """SB3's own network. The other kinds override what differs."""

    normalises_observations = True
    centres_rewards = True
    """Whether a group's mean is taken from the rewards, and not later from the advantages."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe

    def wrap(self, env: VecEnv, batched: SwarmDefenseVecEnv, told: Ranges | None) -> VecEnv:
        return env

    def keywords(self, defenders: int) -> dict[str, Any]:
        """Those of the SB3 algorithm that choose the network."""
        network = {"net_arch": [self.recipe.width] * 2, "activation_fn": nn.ReLU}
        if self.recipe.algorithm != "recurrent-ppo":
            return {"policy": "MlpPolicy", "policy_kwargs": network}
        network["lstm_hidden_size"] = self.recipe.width
        return {"policy": "MlpLstmPolicy", "policy_kwargs": network}

    def initialise(self, policy: Any) -> None:
        """Change the weights that SB3 has drawn."""

    def actor_weights(self, model: Any) -> dict[str, Tensor]:
        """The acting half of a model, under the names that its `Network` reads."""
        policy = model.policy
        if isinstance(model, SAC):
            trunk, head = policy.actor.latent_pi, policy.actor.mu
        else:
            trunk = policy.mlp_extractor.policy_net
            head = policy.action_net
        hidden = (layer for layer in trunk if isinstance(layer, nn.Linear))
        layers = {f"hidden{depth}": layer for depth, layer in enumerate(hidden)} | {"head": head}
        weights = dict(nn.ModuleDict(layers).state_dict())
        if isinstance(model, RecurrentPPO):
            for name, code in (("lstm_input", "ih"), ("lstm_state", "hh")):
                for part in ("weight", "bias"):
                    weights[f"{name}.{part}"] = getattr(policy.lstm_actor, f"{part}_{code}_l0")
        return weights


class TeamBuilder(MLPBuilder):
    # Statistics for each entry would break its symmetry, so it has fixed scales.
    normalises_observations = False

    def keywords(self, defenders: int) -> dict[str, Any]:
        if self.recipe.algorithm == "ppo":
            return {"policy": TeamPolicy, "policy_kwargs": {"width": self.recipe.width}}
        keywords = super().keywords(defenders)
        keywords["policy_kwargs"] |= {
            "features_extractor_class": TeamExtractor,
            "features_extractor_kwargs": {"defenders": defenders, "width": self.recipe.width},
        }
        return keywords

    def initialise(self, policy: Any) -> None:
        if self.recipe.steering:
            return
        # With zeros on both sides of the steering direction, neither side ever gets a gradient.
        gates = policy.features_extractor.layers["gates"]
        readers = policy.action_net, policy.value_net[0]
        for weights in (gates.weight, gates.bias, *(layer.weight[:, -3:] for layer in readers)):
            weights.detach().zero_()

    def actor_weights(self, model: Any) -> dict[str, Tensor]:
        policy = model.policy
        is_sac = isinstance(model, SAC)
        extractor = policy.actor.features_extractor if is_sac else policy.pi_features_extractor
        return {**extractor.layers.state_dict(), **super().actor_weights(model)}


class AttentionBuilder(MLPBuilder):
    normalises_observations = False
    centres_rewards = False

    def wrap(self, env: VecEnv, batched: SwarmDefenseVecEnv, told: Ranges | None) -> VecEnv:
        return Described(env, batched, told)

    def keywords(self, defenders: int) -> dict[str, Any]:
        return {
            "policy": AttentionPolicy,
            "policy_kwargs": {"width": self.recipe.width, "tell_theta": self.recipe.tell_theta},
            "rollout_buffer_class": PairedBuffer,
            "rollout_buffer_kwargs": {"group": self.recipe.group},
        }

    def actor_weights(self, model: Any) -> dict[str, Tensor]:
        return model.policy.mlp_extractor.actor.state_dict()


BUILDERS = {"mlp": MLPBuilder, "team": TeamBuilder, "attention": AttentionBuilder}
