"""What keeps a sampled controller's states from running away while its outputs are limited.

Integrators lose the part of their motion that only drives limited outputs further. So they come to
rest with an error only where they would otherwise grow for ever. In a cascade this holds for each
level by itself, so that no two integrators can wind up against each other. Other states that are
unstable or very slow get the excess fed back, through a Kalman gain, as in a normalized coprime
factorization.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..analysis.reports.loop_figures import LoopFigures
from ..errors import EnsembleError
from ..numerics.linalg import balanced, closure
from ..systems.controller import Controller

#: A pole below this part of the crossover winds up like an integrator. A stable controller without
#: one is left alone: feedback of the excess would often make it recover worse.
SLOW = 0.1
#: The leak per step under which an inner integrator would settle, to find which way it is driven.
LEAK = 1e-6
#: A pole this near the unit circle is on it, as that of a disturbance observer is.
MARGINAL = 1e-10


class AntiWindup(NamedTuple):
    """The states change by ``tracking @ (limited - output)`` more.

    With the outputs limited, a unit of each integrator moves the states in the end by a column of
    ``settled``, which has a matrix for each level of a cascade.
    """

    tracking: np.ndarray
    settled: np.ndarray


def design_anti_windup(controller: Controller, loops: LoopFigures) -> AntiWindup:
    """Design it for a controller in these loops."""
    r, (q, m) = controller.integrators, controller.C.shape[:0:-1]
    tracking, A, C = np.zeros((q, m)), controller.A, controller.C[0]
    if q > r:
        # Where only the integrators wind up, a PID's filter must go on undisturbed.
        marginal = (np.abs(np.abs(np.linalg.eigvals(A[r:, r:])) - 1) < MARGINAL).any()
        angle = np.nan if r and not marginal else np.fmin.reduce(loops.crossover) * loops.dt
        tracking[r:] = _gain(A[r:, r:], controller.B[r:], C[:, r:], controller.D[0], angle)
    reach, levels = closure(A - np.eye(q))[:r, :r], np.zeros(r, dtype=int)
    for _ in range(r):
        levels = ((reach & ~reach.T) * (levels + 1)).max(axis=1)
    rates = A - tracking @ C - np.diag(1 + LEAK * (np.arange(q) < r))
    settled = np.zeros((levels.max(initial=0) + 1, q, r))
    for level, each in enumerate(settled):
        own = np.flatnonzero(levels == level)
        rest, each[own, own] = np.delete(np.arange(q), own), 1
        each[np.ix_(rest, own)] = np.linalg.lstsq(-rates[rest][:, rest], rates[rest][:, own])[0]
    return AntiWindup(tracking, settled)


def _gain(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, angle: float) -> np.ndarray:
    """Return an L that moves the modes with more gain than the controller has at an angle per step.

    Without an angle it only mirrors the unstable ones.
    """
    n, m = len(A), len(C)
    poles = np.linalg.eigvals(A)
    if np.abs(poles).max() < 1 and not (np.abs(poles - 1) < SLOW * angle).any():
        return np.zeros((n, m))
    d = balanced((A - np.eye(n))[None])[1]
    A, B, C = A * d / d[:, None], B / d[:, None], C * d
    sizes = np.abs(C)
    if not np.isnan(angle):
        sizes = np.abs(C @ np.linalg.solve(np.exp(1j * angle) * np.eye(n) - A, B) + D)
    rows = _norms(sizes, axis=1)
    noise = 0 * B if np.isnan(angle) else B / _norms(sizes / rows[:, None], axis=0)
    C = C / rows[:, None]
    try:
        X = scipy.linalg.solve_discrete_are(A.T, C.T, noise @ noise.T, np.eye(m))
        L = np.linalg.solve(np.eye(m) + C @ X @ C.T, C @ X @ A.T).T
        stable = np.abs(np.linalg.eigvals(A - L @ C)).max() < 1
    except (np.linalg.LinAlgError, ValueError):
        stable = False
    if not stable:
        raise EnsembleError(
            "no anti-windup was found for output_limits: the controller has a marginal or "
            "unstable mode that its outputs hardly show. Design it with a lower order."
        )
    return d[:, None] * L / rows


def _norms(M: np.ndarray, axis: int) -> np.ndarray:
    norms = np.linalg.norm(M, axis=axis)
    return np.where(norms > 0, norms, 1.0)
