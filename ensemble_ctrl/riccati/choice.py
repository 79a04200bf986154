"""The solvers by name, and the order in which "auto" tries them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial

from ..errors import AccuracyWarning, IllConditionedError, warn
from ..numerics import arb
from . import dense, krylov, multiprecision
from .equation import (
    MAX_DENSE_STATES,
    TOLERANCE,
    Equation,
    Problem,
    Solution,
    SolverFailure,
    relative,
)
from .growth import bits_lost

#: Up to this many states a dense solve is faster than a projection.
SMALL_STATES = 80
#: Fewer stable members than this leave a projection little to remove.
FEW_MEMBERS = 4
#: So does a larger share than this of unstable and marginal members.
FEW_KEPT = 0.4
#: A forecast loss of this many bits, against the 53 there are, rules out double precision.
HOPELESS_BITS = 100
#: SB02OD costs several times what SB02MD does, so it gets a second try only up to this size.
RETRY_STATES = 400
#: A gain with a larger estimated error is not returned, even with a warning.
USELESS = 1e-2

WAY_OUT = (
    "Use tune_lqr, which does not need the extended equation, or design for fewer members "
    "(select), or pass a discount that leaves fewer unstable modes."
)


def _multiprecision(problem: Problem) -> Solution:
    multiprecision.check_size(problem.states)
    return multiprecision.solve(
        problem.equation(), bits_lost(problem), problem.semidefinite, problem.patience
    )


def _krylov(problem: Problem) -> Solution:
    lost = bits_lost(problem)
    kept = int(krylov.kept_members(problem).sum()) * problem.stack.n
    if kept > (arb.MAX_STATES if lost > HOPELESS_BITS else MAX_DENSE_STATES):
        raise SolverFailure(
            f"must keep the {kept:,} states of the unstable and marginal members whole, and its "
            f"limit is {MAX_DENSE_STATES:,}, or {arb.MAX_STATES} in multiple precision"
        )

    def solve_small(equation: Equation) -> Solution:
        solvers = {
            name: partial(dense.solve, equation, name) for name in _double(len(equation.A), lost)
        }
        solvers["multiprecision"] = partial(
            multiprecision.solve, equation, lost, True, problem.patience
        )
        best, failures = _first_accurate(
            solvers, lambda solution: 2 * relative(solution.deviation, solution.K)
        )
        if best is None:
            raise SolverFailure(f"could not solve its projected equation ({'; '.join(failures)})")
        return best

    return krylov.solve(problem, solve_small)


def _dense(name: str, problem: Problem) -> Solution:
    return dense.solve(problem.equation(), name)


SOLVERS: dict[str, Callable[[Problem], Solution]] = {
    **{name: partial(_dense, name) for name in dense.METHODS},
    "krylov": _krylov,
    "multiprecision": _multiprecision,
}


def _double(states: int, lost: float) -> list[str]:
    """Return the double-precision solvers worth trying on a dense equation."""
    if lost > HOPELESS_BITS:
        return []
    return ["sb02md", "sb02od"] if states <= RETRY_STATES else ["sb02md"]


def _plan(problem: Problem) -> list[str]:
    """Return the solvers that "auto" tries, in order."""
    plan = [*_double(problem.states, bits_lost(problem)), "multiprecision"]
    if problem.states <= SMALL_STATES:
        return plan
    kept = krylov.kept_members(problem)
    if (~kept).sum() >= FEW_MEMBERS and kept.mean() <= FEW_KEPT:
        return ["krylov", *plan]
    return plan if kept.all() else [*plan, "krylov"]


def _first_accurate(
    solvers: Mapping[str, Callable[[], Solution]], error: Callable[[Solution], float]
) -> tuple[Solution | None, list[str]]:
    """Return the first accurate solution, or else the best, and why the others fell short."""
    inaccurate, failures = [], []
    for name, solver in solvers.items():
        try:
            solution = solver()
        except SolverFailure as failure:
            failures.append(f"{name} {failure}")
            continue
        if error(solution) <= TOLERANCE:
            return solution, failures
        inaccurate.append(solution)
        failures.append(f"{name} has an estimated error of {error(solution):.1e}")
    return min(inaccurate, key=error, default=None), failures


def first_of(problem: Problem, names: Sequence[str]) -> tuple[Solution | None, list[str]]:
    """Try the named solvers in turn; see `_first_accurate`."""
    return _first_accurate({name: partial(SOLVERS[name], problem) for name in names}, problem.error)


def solve(problem: Problem, solver: str = "auto", *, need_riccati: bool = False) -> Solution:
    """Return a gain within `TOLERANCE`, or raise; only a named solver may warn instead."""
    names = _plan(problem) if solver == "auto" else [solver]
    best, failures = first_of(problem, [n for n in names if not need_riccati or n != "krylov"])
    if best is not None and problem.error(best) <= TOLERANCE:
        return best
    reasons = "; ".join(failures)
    if solver == "auto":
        digits = 0.3 * bits_lost(problem)
        cause = f" Its unstable modes cancel about {digits:,.0f} digits." if digits > 8 else ""
        raise IllConditionedError(
            f"the gain of this equation with {problem.states:,} states cannot be computed to "
            f"{TOLERANCE:.0e}: {reasons}.{cause} {WAY_OUT}"
        )
    advice = 'Use solver="auto", which escalates as far as it must, or tune_lqr.'
    if best is None or not problem.error(best) <= USELESS:
        raise IllConditionedError(f"no trustworthy gain: {reasons}. {advice}")
    warn(f"K may be inaccurate: {reasons}. {advice}", AccuracyWarning)
    return best
