"""That method applied to swarm defence: plans, their search and check, sweeps and the twin."""
