"""Small dense models of sparse members. `convergence.converged` is the way in."""
