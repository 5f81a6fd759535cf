# PPO for RL Baselines3 Zoo. docs/training.md has the command.
SwarmDefense-v0: &plain
  policy: MlpPolicy
  policy_kwargs: dict(net_arch=[128, 128], activation_fn=nn.ReLU, log_std_init=-2.2)
  env_kwargs:
    observation: features
    action: waypoint
    reward: log_hazard
    precision: float32
  normalize: true
  n_timesteps: 1200000
  n_envs: 64
  n_steps: 45 # one episode
  batch_size: 480
  n_epochs: 4
  learning_rate: lin_0.0005
  gamma: 0.97
  gae_lambda: 0.8

SwarmDefenseRandom-v0:
  <<: *plain
  policy: swarm_gym.rl.TeamPolicy
  policy_kwargs: dict(width=32, log_std_init=-2.2)
  normalize:
    norm_obs: false # statistics for each entry would break the team's symmetry
    norm_reward: true
  n_timesteps: 1000000
  n_envs: 32
  batch_size: 360
  learning_rate: lin_0.002

SwarmDefenseSmall-v0:
  <<: *plain
  policy_kwargs: dict(log_std_init=-2.2)
  env_kwargs:
    observation: features
    action: waypoint
  n_timesteps: 600000
  n_steps: 20
  batch_size: 640
  learning_rate: lin_0.001
  gamma: 0.99
  gae_lambda: 0.9
