"""Turning the problem into a nonlinear program, and solving that with IPOPT."""
