"""TD3 for RL Baselines3 Zoo. It drifts to the ends of the action space, so that is narrowed."""

import numpy as np
from gymnasium.spaces import Box
from torch.optim import AdamW

# The certified plan stays within these bounds.
NARROWED = {"func": np.asarray, "action_space": Box(-0.6, 0.6, (6,))}
hyperparams = {
    "SwarmDefenseSmall-v0": {
        "policy": "MlpPolicy",
        "policy_kwargs": {
            "net_arch": [64, 64],
            "optimizer_class": AdamW,
            "optimizer_kwargs": {"weight_decay": 0.3, "fused": True},
        },
        "env_kwargs": {"observation": "features", "action": "acceleration", "reward": "log_hazard"},
        "env_wrapper": [{"gymnasium.wrappers.TransformAction": NARROWED}],
        "normalize": True,
        "n_timesteps": 700_000,
        "n_envs": 16,
        "learning_starts": 30_000,
        "learning_rate": "lin_0.001",
        "gradient_steps": 2,
        "gamma": 0.98,
        "tau": 0.03,
        "noise_type": "normal",
        "noise_std": 0.4,
    },
}
