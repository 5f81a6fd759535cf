"""The simulator under torch's autograd. It needs torch, and not Stable-Baselines3."""
