# RecurrentPPO for RL Baselines3 Zoo.
SwarmDefenseSmall-v0:
  policy: MlpLstmPolicy
  policy_kwargs: dict(net_arch=[64], lstm_hidden_size=32, log_std_init=-2.2)
  env_kwargs:
    observation: features
    action: waypoint
  normalize: true
  n_timesteps: 600000
  n_envs: 64
  n_steps: 20 # one episode
  batch_size: 640
  n_epochs: 4
  learning_rate: lin_0.001
  gamma: 0.99
  gae_lambda: 0.9
