"""The swarm's physics in CasADi expressions: the check on the kernels, and a slow back end."""
