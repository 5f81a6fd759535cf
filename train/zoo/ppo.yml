# PPO for RL Baselines3 Zoo. docs/training.md has the command.
SwarmDefense-v0: &team
  policy: swarm_gym.rl.TeamPolicy
  policy_kwargs: dict(width=32, log_std_init=-2.2)
  env_kwargs:
    observation: features
    action: waypoint
    reward: log_hazard
    precision: float32
  normalize:
    norm_obs: false # statistics for each entry would break the team's symmetry
    norm_reward: true
  n_timesteps: 1000000
  n_envs: 32
  n_steps: 45 # one episode
  batch_size: 360
  n_epochs: 4
  learning_rate: lin_0.002
  gamma: 0.97
  gae_lambda: 0.8

SwarmDefenseRandom-v0: *team
