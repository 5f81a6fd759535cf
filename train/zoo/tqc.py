"""TQC for RL Baselines3 Zoo. It explores the whole action space, so that is narrowed."""

import numpy as np
from gymnasium.spaces import Box
from torch.optim import AdamW

NARROWED = {"func": np.asarray, "action_space": Box(-0.25, 0.25, (30,))}
hyperparams = {
    "SwarmDefense-v0": {
        "policy": "MlpPolicy",
        "policy_kwargs": {
            "net_arch": {"pi": [64], "qf": [128, 128]},
            "n_critics": 1,
            "n_quantiles": 5,
            "optimizer_class": AdamW,
            "optimizer_kwargs": {"weight_decay": 0.03, "fused": True},
        },
        "env_kwargs": {
            "observation": "features",
            "action": "waypoint",
            "reward": "log_hazard",
            "precision": "float32",
        },
        "env_wrapper": [{"gymnasium.wrappers.TransformAction": NARROWED}],
        "normalize": True,
        "n_timesteps": 5_500_000,
        "n_envs": 128,
        "learning_starts": 100_000,
        "learning_rate": "lin_0.0006",
        "batch_size": 768,
        "gamma": 0.95,
        "n_steps": 6,
        "tau": 0.03,
        "ent_coef": "auto_0.01",
        "target_entropy": 12,
        "top_quantiles_to_drop_per_net": 0,
    },
}
