"""Moved."""

EPISODES = 1024
