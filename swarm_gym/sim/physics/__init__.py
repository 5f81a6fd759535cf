"""The equations of motion and of damage, each beside its adjoint."""
