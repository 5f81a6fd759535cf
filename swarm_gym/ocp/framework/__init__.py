"""The paper's method for any system: Problem P, quadrature, the solver and the check."""
