from swarm_gym.scenario.prior import theta_dicts as theta_dicts
