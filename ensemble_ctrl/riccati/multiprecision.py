"""Structure-preserving doubling in as many bits as it takes.

It is the iteration of `doubling`, on Arb matrices, repeated with more bits until two results agree.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg

from ..numerics.arb import MAX_STATES, divide, exact, precision, product, rounded
from ..numerics.linalg import EPS
from ..numerics.lyapunov import OFF_CENTRE
from ..support.progress import tick
from .arb_flow import Triple, cayley, then, uncrossed
from .equation import Equation, Loop, Solution, SolverFailure, normalizing_basis, relative
from .time_budget import LONG, TimeBudget, seconds

if TYPE_CHECKING:
    from flint import arb_mat

#: Most bits, times states.
MAX_BITS_TIMES_STATES = 200_000
#: Most bits for any size: an equation that needs more has no solution worth having.
MAX_BITS = 4096
#: Bits on top of the forecast loss.
GUARD_BITS = 96
#: Two precisions that agree this closely end the search. The later is far better still.
AGREEMENT = 1e-10
#: Each doubling squares the closed-loop poles; this resolves poles 1e-25 from the boundary.
MAX_DOUBLINGS = 100
#: Even well damped poles take this many to vanish in a hundred bits.
FEWEST_DOUBLINGS = 6
#: A gain this small in balanced units, twice in a row, is zero by symmetry.
ZERO = 1e-40
#: The range of eigenvalues that one double-precision pass of `_normalizing_basis` resolves.
RESOLVED = 1e-12

FASTER = "tune_lqr does not need it and is usually much faster, as are fewer members (select)."


def check_size(states: int) -> None:
    """Refuse an equation past the size limit."""
    if states > MAX_STATES:
        raise SolverFailure(f"is limited to {MAX_STATES} states, and this problem has {states:,}")


def solve(equation: Equation, bits_lost: float, semidefinite: bool, budget: TimeBudget) -> Solution:
    """Raise the precision, starting from the forecast loss, until K has converged."""
    size = len(equation.A)
    check_size(size)
    limit = min(MAX_BITS, MAX_BITS_TIMES_STATES // size)
    bits, previous, forecast = GUARD_BITS + math.ceil(bits_lost), None, _Forecast(equation, budget)
    while (bits if previous else _more(bits)) <= limit:
        forecast.start([bits] if previous else [bits, _more(bits)])
        with precision(bits):
            current = _doubled(equation, bits, semidefinite, forecast)
        if previous and current and (solution := current.confirmed(previous)):
            return solution
        previous, bits = current, _more(bits) if current and not previous else bits * 3 // 2
    raise SolverFailure(f"needs more than {limit:,} bits, its limit for {size} states")


class _Forecast:
    """Tells the time budget of the passes that are sure to come, before each doubling.

    A pass is taken to need as many doublings as were forecast, or as the longest so far.
    """

    def __init__(self, equation: Equation, budget: TimeBudget) -> None:
        self.equation, self.budget, self.longest = equation, budget, 0

    def start(self, passes: list[int]) -> None:
        """Begin the first of the passes with these numbers of bits."""
        self.bits, self.done = passes[0], 0
        self.each = [seconds(len(self.equation.A), bits) for bits in passes]
        if not self.longest and MAX_DOUBLINGS * sum(self.each) > LONG:
            self.longest = _doublings(self.equation, self.bits)

    def step(self) -> None:
        """Account for one more doubling."""
        self.longest = max(self.longest, FEWEST_DOUBLINGS, self.done + 1)
        ahead = self.longest * sum(self.each) - self.done * self.each[0]
        work = f"multiple precision on {len(self.equation.A)} states"
        if not self.budget.accepts(ahead, work, FASTER):
            raise SolverFailure(f"is forecast to take over {self.budget.spent + ahead:.0f} s")
        self.budget.spent, self.done = self.budget.spent + self.each[0], self.done + 1
        tick(f"multiprecision, {self.bits} bits")


def _doublings(equation: Equation, bits: int) -> int:
    """Forecast the k at which ``rho^(2^k) = 2^(-bits / 2)``, for the slowest closed-loop pole rho.

    The poles and their mirror images are the eigenvalues of the symplectic pencil, or the Cayley
    transforms of the Hamiltonian's. Unlike the solution, they are within reach of double precision.
    """
    with np.errstate(all="ignore"):
        if equation.discrete:
            A, G, Q = equation.rounded().uncrossed()
            one, zero = np.eye(len(A)), np.zeros(A.shape)
            pencil = np.block([[A, zero], [-Q, one]]), np.block([[one, G], [zero, A.T]])
            poles = scipy.linalg.eigvals(*pencil)
        else:
            rates, shift = _hamiltonian_eigenvalues(equation), _shift(equation)
            poles = (rates + shift) / (rates - shift)
        gained = np.fmin.reduce(np.abs(np.log2(np.abs(poles))), initial=bits)
    return math.ceil(math.log2(bits / 2 / max(gained, EPS)))


def _more(bits: int) -> int:
    return bits + max(48, bits // 8)


@dataclass(frozen=True)
class _Attempt:
    """The solution at one precision."""

    K: np.ndarray
    terms: np.ndarray
    X: arb_mat
    A: arb_mat
    B: arb_mat
    gain: arb_mat
    input_weight: arb_mat
    bits: int

    def confirmed(self, coarser: _Attempt) -> Solution | None:
        """Return the solution if a lower precision found the same K."""
        K, deviation = self.K, np.abs(self.K - coarser.K)
        if max(np.abs(K).max(), np.abs(coarser.K).max()) < ZERO:
            K = deviation = np.zeros_like(K)
        if relative(deviation, K) > AGREEMENT:
            return None
        deviation = deviation + EPS * np.abs(K)
        X, gain = rounded(self.X), rounded(self.gain)
        return Solution(K, deviation, self.terms, "multiprecision", X, gain, self.loop)

    def loop(self) -> Loop:
        """Round the closed loop, in states where doing so is harmless."""
        with precision(self.bits):
            T = _normalizing_basis(self.X)
            F = divide(T, product(self.A - self.B * self.gain, T))
            parts = F, divide(T, self.B), self.gain * T, self.input_weight, T
            return Loop(*map(rounded, parts))


def _normalizing_basis(X: arb_mat) -> arb_mat:
    """Return T such that ``T' X T`` has no large eigenvalue."""
    T = exact(np.eye(X.nrows()))
    while True:
        current = rounded(product(T.transpose(), X, T))
        if not 2 < (largest := np.abs(current).max()) < math.inf:
            return T
        T = product(T, exact(normalizing_basis(current, max(1.0, RESOLVED * largest))))


def _doubled(
    equation: Equation, bits: int, semidefinite: bool, forecast: _Forecast
) -> _Attempt | None:
    """Solve at the current precision, or return None if that is too low to converge."""
    identity, weights = exact(np.eye(len(equation.A))), exact(np.diag(equation.weights))
    A = exact(equation.A) * equation.factor - identity * equation.shift
    B, R = exact(equation.B) * equation.factor, exact(equation.R)
    Q, N = weights * exact(equation.Q), weights * exact(equation.N)
    if semidefinite:
        # Doubling only stabilizes what the cost sees. This term vanishes as the precision rises.
        Q = Q + identity * 2.0 ** -min(bits // 2, 1000)
    try:
        flow = uncrossed(A, B, Q, R, N)
        X = _limit(flow if equation.discrete else cayley(flow, _shift(equation)), bits, forecast)
        if X is None:
            return None
        BX = product(B.transpose(), X)
        if equation.discrete:
            R, BX = R + BX * B, BX * A
        gain = divide(R, BX + N.transpose())
    except ZeroDivisionError:
        return None
    moduli = np.abs(rounded(gain))
    if not np.isfinite(moduli).all():  # a mode out of reach only seemed to converge
        return None
    K = rounded(gain * exact(equation.extension))
    terms = moduli @ np.abs(equation.extension)
    return _Attempt(K, terms, X, A, B, gain, R, bits)


def _hamiltonian_eigenvalues(equation: Equation) -> np.ndarray:
    A, G, Q = equation.rounded().uncrossed()
    return np.linalg.eigvals(np.block([[A, -G], [-Q, -A.T]]))


def _shift(equation: Equation) -> float:
    """Return the Cayley shift midway, in ratio, between the extreme closed-loop poles."""
    moduli = np.abs(_hamiltonian_eigenvalues(equation))
    return OFF_CENTRE * math.sqrt(moduli.max() * max(moduli.min(), EPS * moduli.max())) or 1.0


def _limit(flow: Triple, bits: int, forecast: _Forecast) -> arb_mat | None:
    """Double the horizon of ``X = Q + A' X (I + G X)^-1 A`` until the closed loop has died out."""
    for _ in range(MAX_DOUBLINGS):
        forecast.step()
        flow = then(flow, flow)
        size = np.abs(rounded(flow[0])).max()
        if size < 2.0 ** -min(bits // 2, 1000):  # the terms still to come are of its square
            return flow[2]
        if not math.isfinite(size):
            break
    return None
