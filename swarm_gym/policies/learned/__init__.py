"""The trained networks, which act without torch."""
