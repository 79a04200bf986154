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

from ...analysis.reports.loop_figures import LoopFigures
from ...errors import EnsembleError
from ...numerics.linalg import EPS, balanced, closure, largest
from ...problem.schedules.scheduling import summed
from ..controller import Controller

#: A pole below this part of the crossover winds up like an integrator. A stable controller without
#: one is left alone: feedback of the excess would often make it recover worse.
SLOW = 0.1
#: The leak per step under which an inner integrator would settle, to find which way it is driven.
LEAK = 1e-6
#: A pole this near the unit circle is on it, as that of a disturbance observer is.
MARGINAL = 1e-10
#: Combinations of a schedule's terms that are this small are left out of a fit, for float's sake.
ROUGH = 1e-4


class AntiWindup(NamedTuple):
    """The states change by ``tracking @ (limited - output)`` more.

    With the outputs limited, a unit of each integrator moves them in the end by a column of
    ``effect``, which has a matrix for each level of a cascade. Both have one for each term.
    """

    tracking: np.ndarray
    effect: np.ndarray

    def changed(
        self, change: np.ndarray, terms: np.ndarray, u: np.ndarray, out: np.ndarray
    ) -> np.ndarray:
        """Return the states' change in a step where the outputs u are limited to ``out``.

        Gram-Schmidt takes the outputs that are not driven further past a limit first, and so leaves
        the directions that those do not feel.
        """
        change = change + summed(terms, self.tracking) @ (out - u)
        own = change[: self.effect.shape[-1]]
        for gains in (summed(terms, level) for level in self.effect if own.size):
            units, basis = largest(gains, axis=0), list[np.ndarray]()
            past = (u - out) * (gains @ own) > 0
            for output in np.argsort(past, kind="stable"):
                whole = row = gains[output] / units
                for other in basis:
                    row = row - other @ row / (other @ other) * other
                if len(basis) < len(own) and row @ row > EPS * (whole @ whole):
                    own -= gains[output] @ own / (row @ row) * row / units if past[output] else 0
                    basis.append(row)
        return change


def design_anti_windup(controller: Controller, loops: LoopFigures) -> AntiWindup:
    """Design it for a controller in these loops; for a schedule at many p, and fit its terms."""
    terms = controller.terms(controller.probes)
    (A, B, C, D), r, q = controller.summed(terms), controller.integrators, controller.order

    def fitted(values: np.ndarray) -> np.ndarray:
        acting, fit = controller.acting, np.zeros((terms.shape[1], *values.shape[1:]))
        sizes = _norms(terms[:, acting], axis=0)
        inverse = np.linalg.pinv(terms[:, acting] / sizes, rtol=ROUGH) / sizes[:, None]
        fit[acting] = np.tensordot(inverse, values, 1)
        return fit

    tracking, poles = np.zeros((len(controller.C), q, C.shape[1])), np.linalg.eigvals(A[:, r:, r:])
    if q > r:
        # Where only the integrators wind up, a PID's filter must go on undisturbed.
        marginal = (np.abs(np.abs(poles) - 1) < MARGINAL).any()
        angle = np.nan if r and not marginal else np.fmin.reduce(loops.crossover) * loops.dt
        if np.abs(poles).max() >= 1 or (np.abs(poles - 1) < SLOW * angle).any():
            others = zip(A[:, r:, r:], B[:, r:], C[..., r:], D)
            tracking[:, r:] = fitted(np.array([_gain(*each, angle) for each in others]))
            _require_stable((A - summed(terms, tracking) @ C)[:, r:, r:])
    reach, levels = closure(np.abs(A - np.eye(q)).max(axis=0))[:r, :r], np.zeros(r, dtype=int)
    for _ in range(r):
        levels = ((reach & ~reach.T) * (levels + 1)).max(axis=1)
    rates = A - summed(terms, tracking) @ C - np.diag(1 + LEAK * (np.arange(q) < r))
    settled = np.array([[_settled(M, levels == k) for M in rates] for k in np.unique(levels)])
    settled = settled.reshape(len(settled), len(A), q, r)
    if np.ptp(settled, axis=1).any():
        return AntiWindup(tracking, fitted((C @ settled).swapaxes(0, 1)).swapaxes(0, 1))
    return AntiWindup(tracking, controller.C @ settled[:, :1])


def _settled(rates: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Return where the states end for a unit of each integrator on a level."""
    own, settled = np.flatnonzero(level), np.zeros((len(rates), len(level)))
    rest, settled[own, own] = np.delete(np.arange(len(rates)), own), 1
    settled[np.ix_(rest, own)] = np.linalg.lstsq(-rates[rest][:, rest], rates[rest][:, own])[0]
    return settled


def _gain(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, angle: float) -> np.ndarray:
    """Return an L that moves the modes with more gain than the controller has at an angle per step.

    Without an angle it only mirrors the unstable ones.
    """
    n, m = len(A), len(C)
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
    except (np.linalg.LinAlgError, ValueError):
        L = np.full((n, m), np.nan)
    return d[:, None] * L / rows


def _require_stable(A: np.ndarray) -> None:
    if not (np.isfinite(A).all() and np.abs(np.linalg.eigvals(A)).max() < 1):
        raise EnsembleError(
            "no anti-windup was found for the limits: the controller has a marginal or unstable "
            "mode that its outputs hardly show. Design it with a lower order."
        )


def _norms(M: np.ndarray, axis: int) -> np.ndarray:
    norms = np.linalg.norm(M, axis=axis)
    return np.where(norms > 0, norms, 1.0)
