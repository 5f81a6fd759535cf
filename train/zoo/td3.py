"""TD3 for RL Baselines3 Zoo. It drifts to the ends of the action space, so that is narrowed."""

import numpy as np
from gymnasium.spaces import Box
from torch.optim import AdamW

NARROWED = {"func": np.asarray, "action_space": Box(-0.4, 0.4, (6,))}
hyperparams = {
    "SwarmDefenseSmall-v0": {
        "policy": "MlpPolicy",
        "policy_kwargs": {
            "net_arch": [64, 64],
            "optimizer_class": AdamW,
            "optimizer_kwargs": {"weight_decay": 0.05},
        },
        "env_kwargs": {"observation": "features", "action": "acceleration", "reward": "log_hazard"},
        "env_wrapper": [{"gymnasium.wrappers.TransformAction": NARROWED}],
        "normalize": True,
        "n_timesteps": 400_000,
        "n_envs": 16,
        "learning_starts": 4000,
        "learning_rate": "lin_0.001",
        "gradient_steps": 3,
        "gamma": 0.97,
        "n_steps": 2,
        "tau": 0.02,
        "noise_type": "normal",
        "noise_std": 0.2,
        "target_policy_noise": 0.1,
    },
}
