"""The classic guaranteed-cost gain: one quadratic bound on the cost over the convex hull.

With ``Y = P^-1`` and ``Z = K Y``, the inequality ``F' P + P F + W <= 0`` (``F' P F - P + W <= 0``)
is linear in (Y, Z) after a Schur complement, and affine in the plant.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from ..analysis.lmi import load_cvxpy, solved
from ..cost import Cost
from ..errors import NoStabilizingGainError
from ..linalg import inner, square_root, symmetric
from ..riccati.members import own_lqr
from ..stack import Stack
from ..units import Units
from .result import Result

#: Added to Q and to the covariance, relative to their size, so that every mode must decay.
RIDGE = 1e-7


def guaranteed_gain(stack: Stack, cost: Cost, covariance: np.ndarray) -> Result:
    """Minimize ``trace(P covariance)``, then recheck the bound in NumPy."""
    stack = stack.merged()[0]
    cp = load_cvxpy("guaranteed_lqr", len(stack), stack.n)
    units = Units.balancing(stack, cost)
    stack, cost, covariance = units.stack(stack), units.cost(cost), units.covariance(covariance)
    n, m, identity = stack.n, stack.m, np.eye(stack.n)
    strict = Cost(cost.Q + (RIDGE * np.abs(cost.Q).max() or RIDGE) * identity, cost.R, cost.N)

    # In the states T x, the members' mean optimal cost matrix is the identity, and so Y is near it.
    own = own_lqr(stack, strict, thorough=False)[1]
    typical = np.where(np.isnan(own), identity, own).mean(axis=0)
    T = square_root(typical + RIDGE * np.diag(typical.diagonal())).T
    back = np.linalg.inv(T)
    root = square_root(strict.joint).T
    start = T @ square_root(covariance + RIDGE * np.abs(covariance).max() * identity)

    Y, Z = cp.Variable((n, n), symmetric=True), cp.Variable((m, n))
    bound = cp.Variable((n, n), symmetric=True)
    start /= np.linalg.norm(start, 2)
    constraints = [cp.bmat([[bound, start.T], [start, Y]]) >> 0]
    outputs, zero = root[:, :n] @ back @ Y - root[:, n:] @ Z, np.zeros((n + m, n))
    # In discrete time the inequality is written in A - I and scaled by its size: a finely sampled
    # A is so near the identity that the dynamics would drown in the solver's tolerance.
    changes = T @ (stack.A - stack.discrete * identity) @ back
    step = min(1.0, max(np.abs(changes).max(), np.abs(back.T @ strict.Q @ back).max()))
    for A, B in zip(changes, T @ stack.B):
        FY = A @ Y - B @ Z
        if stack.discrete:
            moved, seen = FY / step**0.5, outputs / step**0.5
            blocks = [
                [-(FY + FY.T) / step, moved.T, seen.T],
                [moved, Y, zero.T],
                [seen, zero, np.eye(n + m)],
            ]
        else:
            blocks = [[-FY - FY.T, outputs.T], [outputs, np.eye(n + m)]]
        constraints.append(cp.bmat(blocks) >> 0)

    if solved(cp, cp.Minimize(cp.trace(bound)), constraints):
        inverse = np.linalg.pinv(Y.value, hermitian=True)
        K, P = Z.value @ inverse @ T, symmetric(T.T @ inverse @ T)
        factor = _inflation(stack.A - stack.B @ K, P, cost.closed(K), stack.discrete)
        if np.isfinite(factor):
            return Result(
                K=K * units.gain,
                method="guaranteed_lqr",
                solver="clarabel",
                cost_bound=factor * float(inner(P, covariance)),
            )
    raise NoStabilizingGainError(
        "no gain with one Lyapunov matrix for the whole convex hull was found. That asks more "
        "than stabilizing each member: try tune_lqr or robust_lqr, and then certify."
    )


def _inflation(F: np.ndarray, P: np.ndarray, W: np.ndarray, discrete: bool) -> float:
    """Return the least c for which ``c P`` bounds the cost W at every vertex, or inf."""
    decreases = symmetric(P - F.mT @ P @ F if discrete else -2 * P @ F)
    try:
        np.linalg.cholesky(P)
        return float(max(scipy.linalg.eigvalsh(W, decrease)[-1] for decrease in decreases))
    except np.linalg.LinAlgError:
        return np.inf
