"""The optional LMI back end: cvxpy with Clarabel."""

from __future__ import annotations

import warnings
from typing import Any

#: Most members of an LMI; cvxpy spends milliseconds on each.
MAX_MEMBERS = 2000
#: Most states; an interior-point step costs their sixth power.
MAX_STATES = 30
#: Most members times squared states.
MAX_ENTRIES = 40_000


def load_cvxpy(caller: str, members: int, states: int) -> Any:
    """Return the cvxpy module, if it is installed and the problem is within the limits."""
    if members > MAX_MEMBERS or states > MAX_STATES or members * states**2 > MAX_ENTRIES:
        raise ValueError(
            f"{caller} takes at most {MAX_MEMBERS:,} members, {MAX_STATES} states and members * "
            f"states^2 = {MAX_ENTRIES:,}, but got {members:,} members of {states} states; "
            "pass only the corners of the family"
        )
    try:
        import clarabel  # noqa: F401  cvxpy reports a missing solver like a failed solve
        import cvxpy
    except ImportError as error:
        raise ImportError(
            f"{caller} needs cvxpy and Clarabel, from the extra 'lmi': "
            "pip install 'ensemble-ctrl[lmi]', or in a checkout pip install '.[lmi]'"
        ) from error
    return cvxpy


def solved(cp: Any, objective: Any, constraints: list[Any]) -> bool:
    """Solve, and tell whether there is a point. The caller must check that point itself."""
    problem = cp.Problem(objective, constraints)
    try:
        with warnings.catch_warnings(action="ignore"):  # of inaccuracy, which the check covers
            problem.solve(solver=cp.CLARABEL)
    except BaseException as error:
        # Clarabel reports some numerical failures as a Rust panic, whose class cannot be imported.
        if isinstance(error, cp.SolverError) or type(error).__name__ == "PanicException":
            return False
        raise
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
