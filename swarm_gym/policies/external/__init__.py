"""Users' functions, Stable-Baselines3 models and tables of controls."""
