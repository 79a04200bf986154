"""Riccati solvers. `choice.solve` is the way in for the extended algebraic equation."""
