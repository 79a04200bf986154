"""Starts for a goal on the decay rate, by `stabilization` for ever higher rates.

A descent on the poles themselves runs them together, where they are not even Lipschitz continuous
in the parameters, and stalls there. Under a barrier at the rate that is sought, they stay apart.
This is the method of centres (Huard, 1967).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...goals.pole_region import Poles
from ...optimize.barrier import FAR_WEIGHT, stage
from ...optimize.descent import Stopping
from ...optimize.multistart import RESTART_WORK
from ...optimize.objective import Objective, run
from ..tuning_problem import TuningProblem
from .specification import Specification

#: The factor on the rate from one start to the next: at first, and the least after failures.
FASTER, LEAST_FASTER = 1.5, 1.02
#: The descent that brings each start within the limits.
CENTRING = Stopping(100, 1e-4, evaluations=300)


def faster_poles(
    specification: Specification, problem: TuningProblem, x: np.ndarray, highest: float
) -> Iterator[tuple[np.ndarray, float]]:
    """Yield parameters with their decay rates, up to what the goals ask for or the ``highest``."""
    wanted, minimized = 0.0, False
    for index, goal in enumerate(specification.goals):
        if isinstance(goal, Poles) and "decay_rate" in goal.limits and not goal.opening:
            minimized |= index in specification.costs
            least = min(each.limits["decay_rate"] for each in goal._forms)
            wanted = highest if minimized else max(wanted, least)
    rate, factor = 0.0, FASTER
    if wanted and not problem.plants.shiftable:
        if specification.stack.measured.any():
            return
        problem = problem.on_models
    while rate < wanted and factor > LEAST_FASTER:
        faster = replace(problem, request=replace(problem.request, rate=factor * rate))
        found, depth = run(faster.restore(x, RESTART_WORK / 10, False))
        if depth >= 0 and minimized and problem.request.constraints:
            end = run(stage(Objective(faster.without_cost, 1.0), found, 1.0, FAR_WEIGHT, CENTRING))
            found, depth = end.x, 1 - end.violation
        if depth >= 0:
            x, rate = found, float(problem.slowest_rates(found).min())
            yield x, rate
        else:
            factor = factor**0.5 if rate else 1.0
