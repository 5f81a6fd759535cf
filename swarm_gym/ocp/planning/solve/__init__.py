"""`solve_swarm` and its stages."""
