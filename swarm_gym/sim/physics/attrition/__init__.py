"""Damage and destruction. A kernel is built from one law of damage, and one rule of hits."""
