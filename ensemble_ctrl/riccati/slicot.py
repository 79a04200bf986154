"""The one place that calls Slycot: matrix equations, norms, H-infinity design, realizations.

The routines overwrite Fortran-ordered arguments, even read-only ones, so each gets copies.
"""

import contextlib
import functools
import math
import threading
import warnings
from collections.abc import Iterator

import numpy as np
import slycot
from slycot.exceptions import SlycotError, SlycotWarning

from ..numerics.linalg import EPS, symmetric
from .equation import Equation, SolverFailure

#: Relative accuracy asked of AB13DD. Under a tighter one it can miss a peak altogether.
PEAK_TOLERANCE = 1e-6
#: Workspace per state. The default is the minimum, which keeps LAPACK from working in blocks.
WORKSPACE = 200

_filters = threading.Lock()  # the process has one set of warning filters


class SingularMatrix(SolverFailure):
    """SB02MD has to invert a discrete-time A, and this one is singular."""


@contextlib.contextmanager
def explained(failure: str) -> Iterator[None]:
    """Turn Slycot's errors into a `SolverFailure` with our own message."""
    try:
        yield
    except SlycotError as error:
        raise SolverFailure(failure) from error


def _copy(M: np.ndarray) -> np.ndarray:
    return np.array(M, order="F")


_NO_SUBSPACE = "could not separate the stable from the unstable solutions in double precision"


def sb02md(equation: Equation) -> np.ndarray:
    """Solve by the Schur vectors of the Hamiltonian or symplectic matrix."""
    A, G, Q = equation.uncrossed()
    n, dico = len(A), "D" if equation.discrete else "C"
    with explained(_NO_SUBSPACE):
        try:
            # Without hinv="I" the discrete-time solution is the anti-stabilizing one.
            return slycot.sb02md(
                n, _copy(A), _copy(G), _copy(Q), dico, hinv="I", scal="G", ldwork=WORKSPACE * n
            )[0]
        except SlycotError as error:  # under python -OO Slycot raises no subclass
            if error.info == 1:
                raise SingularMatrix("cannot invert the discrete-time A") from error
            raise


def sb02od(equation: Equation) -> np.ndarray:
    """Solve by the generalized Schur vectors of the extended pencil, which inverts nothing."""
    A, B, Q, R, N = map(_copy, (equation.A, equation.B, equation.Q, equation.R, equation.N))
    (n, m), dico = B.shape, "D" if equation.discrete else "C"
    with explained(_NO_SUBSPACE), np.errstate(all="ignore"):  # infinite eigenvalues are normal
        return slycot.sb02od(n, m, A, B, Q, R, dico, L=N, ldwork=WORKSPACE * (n + m))[0]


class SchurLyapunov:
    """Solves ``F' P + P F + W = 0``, or ``F' P F - P + W = 0``, given F in real Schur form."""

    def __init__(self, T: np.ndarray, U: np.ndarray, discrete: bool) -> None:
        self.T, self.U, self.dico = _copy(T), _copy(U), "D" if discrete else "C"

    def __call__(self, W: np.ndarray) -> np.ndarray:
        solve = _private_sb03md if _is_usable() else _public_sb03md
        if (P := solve(self.T, self.U, _copy(-symmetric(W)), self.dico)) is None:
            raise SolverFailure("found a pole too near the stability boundary")
        return P


def _private_sb03md(T: np.ndarray, U: np.ndarray, C: np.ndarray, dico: str) -> np.ndarray | None:
    """The public function reports failure by a warning, and no filter is safe among threads."""
    n = len(T)
    _, _, P, scale, *_, info = slycot._wrapper.sb03md(
        dico, n, T, U, C, fact="F", ldwork=2 * n * (n + 1)
    )
    return None if info else P / scale


def _public_sb03md(T: np.ndarray, U: np.ndarray, C: np.ndarray, dico: str) -> np.ndarray | None:
    try:
        with _filters, warnings.catch_warnings(action="error", category=SlycotWarning):
            P, scale = slycot.sb03md57(T, U, C, dico, fact="F", ldwork=2 * T.size + 2 * len(T))[2:4]
    except (SlycotError, SlycotWarning):
        return None
    return P / scale


@functools.cache
def _solves(routine: object) -> bool:
    """Tell whether the private wrapper ``routine`` still solves a known example."""
    T = _copy(np.array([[-1.0, 1], [0, -2]]))
    try:
        P = _private_sb03md(T, _copy(np.eye(2)), _copy(-np.diag([6.0, 2])), "C")
        return P is not None and np.allclose(P, [[3, 1], [1, 1]])
    except Exception:  # a changed wrapper may fail in any way
        return False


def _is_usable() -> bool:
    """Tell whether SB03MD's private wrapper is there and unchanged. Slycot promises neither."""
    return _solves(getattr(getattr(slycot, "_wrapper", None), "sb03md", None))


def structured_norm(M: np.ndarray, structure: tuple[int, ...]) -> float:
    """Return AB13MD's upper bound on mu of a complex matrix, for full blocks of these sizes."""
    return slycot.ab13md(_copy(M), np.array(structure), np.full(len(structure), 2))[0]


def peak_gain(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> tuple[float, float]:
    """Return AB13DD's peak gain, inf if it fails, and the frequency, in continuous time.

    The gain is reached, but a higher peak may have been missed, above all a broad one that is
    little higher than the gain of D. The routine's discrete time misses more, under fine sampling,
    than a bilinear transform does.
    """
    (p, m), n = D.shape, len(A)
    matrices = map(_copy, (A, np.eye(n), B, C, D))
    try:
        gain, omega = slycot.ab13dd("C", "I", "S", "D", n, m, p, *matrices, PEAK_TOLERANCE)
    except SlycotError:
        return math.inf, 0.0
    return gain, omega if gain < math.inf else 0.0


def central_controller(
    plant: tuple[np.ndarray, ...], nmeas: int, ncon: int, gamma: float
) -> tuple[np.ndarray, ...]:
    """Return SB10FD's ``u = C(s) y``, which should keep the gain below gamma.

    Its own tests of rank are all but switched off, since they refuse slow weights.
    """
    (p, m), n = plant[3].shape, len(plant[0])
    with explained("found no controller for this gamma"):
        return slycot.sb10fd(n, m, p, ncon, nmeas, gamma, *map(_copy, plant), tol=EPS**2)[:4]


def minimal_realization(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return TB01PD's part of a system that the inputs reach and the outputs show."""
    (n, m), p = B.shape, len(C)
    B, C = np.pad(B, ((0, 0), (0, max(0, p - m)))), np.pad(C, ((0, max(0, m - p)), (0, 0)))
    A, B, C, kept = slycot.tb01pd(n, m, p, *map(_copy, (A, B, C)), tol=tolerance)
    return A[:kept, :kept], B[:kept, :m], C[:p, :kept]
