"""Integrating states and costates at every node, to a verified accuracy."""
