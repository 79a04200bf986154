"""The exact penalty method: raise the weight rho until a minimum keeps the constraints.

See Nocedal and Wright, Numerical Optimization, section 17.2.
"""

import math
from dataclasses import replace

from .barrier import Minimum, minimize
from .descent import Descent
from .multistart import Starts, best_minimum
from .objective import Objective, Search, run, run_together

#: The weights that are tried. The first is enough for most problems.
PENALTY_WEIGHTS = (10.0, 1e2, 1e3, 1e4)
#: A descent from a feasible point keeps the constraints below this. Where the cost falls to zero
#: under a bounded violation, no weight would bring it back.
MAX_VIOLATION = 1.25


def feasible_minimum(
    objective: Objective, found: Minimum, starts: Starts
) -> tuple[Objective, Minimum]:
    """Go from a minimum that violates the constraints to one that keeps them, with its weight.

    If there is none, return a point that keeps them, or else the one that violates them least.
    """
    diverged, restored = found.descent.violation > MAX_VIOLATION, list[Descent]()
    if diverged and starts.random is None:  # each of the few starts has then lost its own minimum
        violation = Objective(objective.problem.without_cost, 1.0)
        ends = run_together(minimize(violation, x) for x in starts.given)
        restored = [end.descent for end in ends if end.descent.violation <= 1]
    restored = restored or [_least_violation(objective, found, starts)]
    if restored[0].violation > 1:
        return objective, Minimum(replace(restored[0], converged=False))
    weights = [
        weight for weight in PENALTY_WEIGHTS if weight > objective.penalty_weight or diverged
    ]
    results = run_together(_kept(objective, each, weights) for each in restored)
    return min(results, key=lambda result: result[1].descent.cost)


def _kept(
    objective: Objective, start: Descent, weights: list[float]
) -> Search[tuple[Objective, Minimum]]:
    """Return the first minimum that keeps the constraints; or else the start, which does."""
    for weight in weights:
        heavier = objective._replace(penalty_weight=weight, max_violation=MAX_VIOLATION)
        if (end := (yield from minimize(heavier, start.x))).descent.violation <= 1:
            return heavier, end
    point = yield objective, start.x
    return objective, Minimum(
        replace(start, cost=point.cost if point else math.inf, converged=False)
    )


def _least_violation(objective: Objective, found: Minimum, starts: Starts) -> Descent:
    violation, x = Objective(objective.problem.without_cost, 1.0), found.descent.x
    ends = [found.descent, run(minimize(violation, x)).descent]
    if ends[-1].violation > 1 and starts.share == 1:
        given = [x, *starts.cautious, *starts.given]
        other = best_minimum(violation, replace(starts, given=given, bound=0.0))
        ends += [other.descent] if isinstance(other, Minimum) else []
    return min(ends, key=lambda descent: descent.violation)
