"""The extended differential Riccati equation, or its recursion in discrete time.

``-X' = A' X + X A - (X B + N) R^-1 (X B + N)' + Q`` is solved backwards from the terminal cost, by
the exact flow of `riccati.flow`.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from ..errors import IllConditionedError, UnstableMemberWarning, warn
from ..numerics.linalg import block_diagonal
from ..numerics.settings import default_errors
from ..numerics.spectrum import eigenvalues, margin
from ..problem.arrays import increasing_times
from ..problem.cost import Cost
from ..problem.stack import Stack
from ..riccati.equation import (
    TOLERANCE,
    Equation,
    Problem,
    optimal_gain,
    relative,
    without_cross_term,
)
from ..riccati.flow import Flow
from ..support.progress import tick
from ..support.storage import Stored
from ..support.text import name_members

#: Most extended states.
MAX_STATES = 500
#: Most numbers in the stored solution, time points times squared states: 1 GB.
MAX_ENTRIES = 2**27
#: Factor between the difference of two solves that round differently and the reported error.
SAFETY = 10.0
#: Steps that agree to this many digits share one flow, as those of ``linspace`` do.
STEP_DIGITS = 12


def make_times(timepts: object, stack: Stack) -> np.ndarray:
    """Validate the time points, and the size of the solution on them."""
    times = increasing_times(timepts)
    if stack.discrete and not np.allclose(np.diff(times), stack.period, rtol=1e-6, atol=0):
        raise ValueError(f"timepts must advance by the sampling time dt = {stack.period:g}")
    states = len(stack) * stack.n
    if states > MAX_STATES or len(times) * states**2 > MAX_ENTRIES:
        raise ValueError(
            f"finite_horizon_lqr takes at most {MAX_STATES} extended states and timepts * states^2 "
            f"= {MAX_ENTRIES:,}, but got {states:,} states at {len(times):,} times; "
            "use fewer members (select) or fewer timepts"
        )
    return times


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Schedule(Stored):
    """The solution at given times. The public `FiniteHorizonDesign` documents the fields."""

    stack: Stack
    cost_weights: Cost
    time: np.ndarray
    K: np.ndarray
    extended_gain: np.ndarray
    riccati: np.ndarray
    error: float

    @cached_property
    def _problem(self) -> Problem:
        return Problem.balanced(self.stack, self.cost_weights)

    @cached_property
    def _equation(self) -> Equation:
        return self._problem.equation().rounded()

    @default_errors()
    def _extended_gain_at(self, t: float) -> np.ndarray:
        """Return the exact extended gain at any time; it is held outside the horizon."""
        if self.stack.discrete or not self.time[0] < t < self.time[-1]:
            return self.extended_gain[np.abs(self.time - t).argmin()]
        later = np.searchsorted(self.time, t)
        equation, factors = self._equation, self._problem.factors
        flow = Flow.over(*equation.uncrossed(), self.time[later] - t, discrete=False)
        X = flow(self.riccati[later] / np.outer(factors, factors))
        return _user_gain(self._problem, _gain(equation, X))


def finite_horizon_gain(
    stack: Stack, cost: Cost, times: np.ndarray, terminal: np.ndarray
) -> Schedule:
    """Sweep back from the terminal cost, twice, and compare to estimate the error."""
    problem = Problem.balanced(stack, cost)
    equation = problem.equation().rounded()
    weights = stack.weights / problem.member_scales**2
    final = block_diagonal(weights[:, None, None] * problem.units.weight(terminal))
    with np.errstate(all="ignore"):
        X, gains = _sweep(equation, final, times, keep=True)
        # The same problem in slightly different units rounds differently at every step.
        d = np.random.default_rng(0).uniform(0.7, 1.4, len(final))
        other = replace(
            equation,
            A=equation.A * d / d[:, None],
            B=equation.B / d[:, None],
            Q=equation.Q * np.outer(d, d),
            N=equation.N * d[:, None],
        )
        again = _sweep(other, final * np.outer(d, d), times, keep=False)[1] / d
        K, check = (part @ equation.extension * problem.units.gain for part in (gains, again))
        error = SAFETY * relative(K - check, K)
    if not error <= TOLERANCE:
        raise IllConditionedError(
            f"the finite-horizon gain has an estimated error of {error:.1e}, because the unstable "
            "members make the extended solution grow too large over this horizon. Use a shorter "
            "horizon or fewer members, or a constant gain from ensemble_lqr or tune_lqr."
        )
    _check_members(problem, K[0] / problem.units.gain, times, problem.units.weight(terminal))
    return Schedule(
        stack=stack,
        cost_weights=cost,
        time=times,
        K=K,
        extended_gain=_user_gain(problem, gains),
        riccati=problem.in_user_units(X),
        error=error,
    )


def _check_members(
    problem: Problem, K: np.ndarray, times: np.ndarray, terminal: np.ndarray
) -> None:
    """Warn of members that the first gain K, in balanced units, leaves unstable.

    Over a short horizon it can be optimal to let a plant grow. So a member counts only if its own
    optimal gain for this horizon would stabilize it.
    """
    stack, cost = problem.stack, problem.cost

    def stable(gains: np.ndarray) -> np.ndarray:
        poles = eigenvalues(stack.A - stack.B @ gains)
        return margin(poles, stack.discrete).min(axis=1) > 0

    if (served := stable(K)).all():
        return
    length = len(times) - 2 if stack.discrete else times[-1] - times[0]
    parts = without_cross_term(stack.A, stack.B, cost.Q, cost.R, cost.N)
    with np.errstate(all="ignore"):
        X = Flow.over(*parts, length, stack.discrete)(terminal)
    X[~np.isfinite(X).all(axis=(1, 2))] = 0  # a cost that overflows has no stabilizing gain
    own = optimal_gain(stack.A, stack.B, cost.R, cost.N, X, stack.discrete)[0]
    if (failed := np.flatnonzero(stable(own) & ~served)).size:
        warn(
            f"the gain of finite_horizon_lqr at the start leaves {name_members(failed)} unstable, "
            "unlike a member's own optimal gain for this horizon. Simulate each member before you "
            "use it; tune_lqr seeks a constant gain that stabilizes every member.",
            UnstableMemberWarning,
        )


def _gain(equation: Equation, X: np.ndarray) -> np.ndarray:
    return optimal_gain(equation.A, equation.B, equation.R, equation.N, X, equation.discrete)[0]


def _user_gain(problem: Problem, gain: np.ndarray) -> np.ndarray:
    return problem.units.inputs[:, None] * gain * problem.factors


def _sweep(
    equation: Equation, X: np.ndarray, times: np.ndarray, *, keep: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the solution (at every time, if ``keep``) and the gain at every time."""
    discrete = equation.discrete
    flows = lru_cache(maxsize=8)(partial(Flow.over, *equation.uncrossed(), discrete=discrete))
    # In discrete time a gain answers the *next* cost-to-go, and none is left at the last time.
    solutions, gains = [X], [0 * _gain(equation, X) if discrete else _gain(equation, X)]
    for step in np.diff(times)[::-1]:
        tick("Riccati sweep")
        later, X = X, flows(1 if discrete else float(f"{step:.{STEP_DIGITS}g}"))(X)
        gains.append(_gain(equation, later if discrete else X))
        if keep:
            solutions.append(X)
    return np.array(solutions[::-1]), np.array(gains[::-1])
