"""SAC for RL Baselines3 Zoo. It explores the whole action space, so that is narrowed."""

import numpy as np
from gymnasium.spaces import Box
from torch.optim import AdamW


def narrowed(bound: float, size: int) -> list[dict[str, object]]:
    space = Box(-bound, bound, (size,))
    return [{"gymnasium.wrappers.TransformAction": {"func": np.asarray, "action_space": space}}]


hyperparams = {
    "SwarmDefenseSmall-v0": {
        "policy": "MlpPolicy",
        "policy_kwargs": {
            "net_arch": [64, 64],
            "optimizer_class": AdamW,
            "optimizer_kwargs": {"weight_decay": 0.05},
        },
        "env_kwargs": {"observation": "features", "action": "acceleration", "reward": "log_hazard"},
        "env_wrapper": narrowed(0.4, 6),
        "normalize": True,
        "n_timesteps": 300_000,
        "n_envs": 16,
        "learning_starts": 4000,
        "learning_rate": "lin_0.001",
        "gradient_steps": 3,
        "gamma": 0.97,
        "n_steps": 2,
        "tau": 0.02,
        "ent_coef": "auto_0.05",
        "target_entropy": -6,
    },
}
