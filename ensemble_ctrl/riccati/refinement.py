"""Newton refinement of a double-precision solution, and the estimate of its error in K.

Neither a condition number nor the size of the residual tells how accurate K is. What does is
the change in K that the residual calls for, found by one Lyapunov equation in the closed loop.
The residual is itself rounded, and may be small by luck, so the same equation is also solved for
random residuals of the size and form of that rounding. All this holds only if that equation is
solved well, so it is tried on a known answer too.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dgebal

from ..numerics.linalg import EPS, similar, symmetric
from ..numerics.spectrum import margin, schur_eigenvalues
from ..problem.cost import Cost
from ..support.progress import tick
from .equation import (
    Equation,
    Loop,
    Solution,
    SolverFailure,
    normalizing_basis,
    optimal_gain,
    relative,
)
from .slicot import SchurLyapunov

#: Newton's method doubles the correct digits, so a start that needs more steps is worthless.
MAX_STEPS = 6
#: A correction of K this small is not worth another step.
SETTLED = 1e-10
#: Random residuals tried. With `SAFETY`, all fall short about once in 10,000 scalar problems.
PROBES = 3
#: One that moves K by less is enough: it falls short of the tolerance once in a million.
HARMLESS = 1e-13
#: Factor between the largest change seen in K and the error that we report.
SAFETY = 10.0
#: The most that the Lyapunov solver may miss a known answer by, relative to its diagonal.
SOLVABLE = 0.1
#: Diagonal entries this far below the largest may be rounding, and count as this large.
NEGLIGIBLE = 1e-12

#: Solves ``F' P + P F + W = 0``, or ``F' P F - P + W = 0``, for one F and any W.
Lyapunov = Callable[[np.ndarray], np.ndarray]
#: Prepares that for a balanced F in continuous or discrete time, and fails unless F is stable.
Prepare = Callable[[np.ndarray, bool], Lyapunov]


def _by_schur(F: np.ndarray, discrete: bool) -> Lyapunov:
    T, U = scipy.linalg.schur(F)
    if not margin(schur_eigenvalues(T), discrete).min() > EPS * np.linalg.norm(T):
        raise SolverFailure("returned a solution that does not stabilize the extended system")
    return SchurLyapunov(T, U, discrete)


def refine(
    equation: Equation, X: np.ndarray, solver: str, prepare: Prepare = _by_schur
) -> Solution:
    """Improve X, a solution of the rounded equation, until rounding dominates its error."""
    with np.errstate(all="ignore"):
        for _ in range(MAX_STEPS):
            tick(f"{solver}, checking")
            step = _NewtonStep(equation, symmetric(X), prepare)
            dX = step.lyapunov(step.residual())
            dG = step.gain_change(dX)
            X, gain = step.X + dX, step.gain + dG
            K, change = gain @ equation.extension, np.abs(dG @ equation.extension)
            noise = step.noise()
            if relative(change, K) <= max(SETTLED, relative(noise, K)):
                break
        step.check_lyapunov(X)

    def loop() -> Loop:
        T = normalizing_basis(X)
        back = (T / (T * T).sum(axis=0)).T
        B, G = back @ equation.B, gain @ T
        return Loop(similar(back, equation.A, T, equation.discrete) - B @ G, B, G, step.R, T)

    terms = np.abs(gain) @ np.abs(equation.extension)
    return Solution(K, SAFETY * np.maximum(change, noise), terms, solver, X, gain, loop)


class _NewtonStep:
    """The Riccati equation linearized at X."""

    def __init__(self, equation: Equation, X: np.ndarray, prepare: Prepare) -> None:
        self.equation, self.X = equation, X
        A, B, discrete = equation.A, equation.B, equation.discrete
        try:
            self.gain, self.R = optimal_gain(A, B, equation.R, equation.N, X, discrete)
            self.F = A - B @ self.gain
            # Balanced anew: the gain may span more orders of magnitude than the open loop does.
            F, _, _, d, _ = dgebal(np.asarray_chkfinite(self.F), scale=1, permute=0)
            self._solve, self._scale = prepare(F, discrete), np.outer(d, d)
        except ValueError as error:  # includes LinAlgError
            raise SolverFailure("returned a solution that is not finite") from error

    def lyapunov(self, W: np.ndarray) -> np.ndarray:
        return self._solve(W * self._scale) / self._scale

    def check_lyapunov(self, X: np.ndarray) -> None:
        """Fail if a correction could be small only because the solver lost it.

        The corrected X is the cost matrix of this closed loop, so the solver must find it whole.
        """
        equation = self.equation
        found = self.lyapunov(Cost(equation.Q, equation.R, equation.N).closed(self.gain))
        size = np.abs((X * self._scale).diagonal())
        size = np.sqrt(size + NEGLIGIBLE * size.max())
        if not (np.abs(found - X) * self._scale <= SOLVABLE * np.outer(size, size)).all():
            raise SolverFailure("has a closed loop too sensitive to check in double precision")

    def residual(self) -> np.ndarray:
        A, X = self.equation.A, self.X
        drift = A.T @ X @ A - X if self.equation.discrete else 2 * symmetric(X @ A)
        return drift + self.equation.Q - self.gain.T @ self.R @ self.gain

    def gain_change(self, dX: np.ndarray) -> np.ndarray:
        change = self.equation.B.T @ dX
        return np.linalg.solve(self.R, change @ self.F if self.equation.discrete else change)

    def noise(self) -> np.ndarray:
        """Return the largest changes in K that rounding the residual and the gain causes."""
        equation, random = self.equation, np.random.default_rng(0)
        A, B, X, gain = map(np.abs, (equation.A, equation.B, self.X, self.gain))
        # The sizes of the products that were rounded on the way to the gain and the residual.
        if equation.discrete:
            in_gain, in_drift = B.T @ X @ (A + B @ gain), A.T @ X @ A + X
        else:
            in_gain, in_drift = B.T @ X, 2 * X @ A
        in_gain = in_gain + np.abs(equation.N.T) + np.abs(self.R) @ gain
        in_drift = in_drift + np.abs(equation.Q) + gain.T @ np.abs(self.R) @ gain

        slips = EPS * in_gain * random.standard_normal((PROBES, *in_gain.shape))
        residuals = EPS * in_drift * random.standard_normal((PROBES, *X.shape))
        largest = np.zeros(())
        for slip, residual in zip(slips, residuals):
            dX = self.lyapunov(residual - 2 * slip.T @ self.gain)
            dG = np.linalg.solve(self.R, slip) + self.gain_change(dX)
            largest = np.maximum(largest, np.abs(dG @ equation.extension))
            if relative(largest, self.gain @ equation.extension) < HARMLESS:
                break
        return largest
