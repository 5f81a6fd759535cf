from swarm_gym.scenario.constants import MAX_DELAY as MAX_DELAY
