"""Swarm models: `defender_reach`, `add_forces` and its adjoint. See docs/architecture.md."""
