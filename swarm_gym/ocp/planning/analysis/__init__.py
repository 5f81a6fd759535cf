"""Which parameters matter to a plan: sweeps and sensitivity."""
