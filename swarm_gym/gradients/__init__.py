"""Gradients that chaos does not swamp, and the one descent that follows them."""
