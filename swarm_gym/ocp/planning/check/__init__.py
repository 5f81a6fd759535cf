"""The minimum principle for a swarm plan, and the tests on fresh θ."""
