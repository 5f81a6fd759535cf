"""The controllers that solve during an episode."""
