"""The user's problem, as CasADi functions and as nodes in θ."""
