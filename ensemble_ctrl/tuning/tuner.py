"""The one tuner: minimize a `TuningProblem` on all its members, and verify the result."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..errors import NoStabilizingGainError
from ..optimize.barrier import Minimum, continued, minimize, resume
from ..optimize.descent import Descent
from ..optimize.multistart import Starts, best_minimum
from ..optimize.objective import Attempt, Escape, Objective, run
from ..optimize.penalty import PENALTY_WEIGHTS, feasible_minimum
from ..riccati.equation import relative
from ..support.text import name_members
from .fixed_modes import FixedModes
from .tuning_problem import TuningProblem
from .verifier import Verifier
from .working_set import NARROW, WIDE, WorkingSet, sample


@dataclass(frozen=True)
class Tuned:
    """A block's parameters, and its matrix. ``error`` is the relative size of the next step."""

    x: np.ndarray
    matrix: np.ndarray
    error: float = math.nan
    converged: bool = False
    escape: Escape | None = None
    #: The cost by the search's own model.
    cost: float = math.inf


@dataclass(frozen=True)
class Tuner:
    """A problem, its verifier, and the starts for any working set of its members."""

    problem: TuningProblem
    verifier: Verifier
    starts: Callable[[np.ndarray], Starts]
    #: The first working set, if it is not to be drawn by weight.
    first: np.ndarray | None = None
    #: That of every `Objective`. A cost that can vanish past a limit needs one.
    max_violation: float = math.inf
    #: Whether a start that is given as ``near`` is a minimum of nearly the same problem.
    warm: bool = False

    def tune(self, near: np.ndarray | None = None) -> Tuned | Attempt:
        """Tune from the starts, and from any further ones; or only from stabilizing parameters."""
        ends = [self._minimum(near)]
        if near is None and (further := self.problem.request.starts):
            ends.append(self._minimum(None, further))
        results = [self._confirmed(end) for end in ends if isinstance(end, Minimum)]
        if len(results) > 1:
            return min(results, key=lambda result: self.verifier.objective(result.matrix))
        return results[0] if results else next(end for end in ends if isinstance(end, Attempt))

    def went_on(self, earlier: Tuned) -> Tuned | None:
        """Return the minimum near that of a similar request, if it is verified to meet this one."""
        result = replace(self, warm=True).tune(earlier.x)
        if isinstance(result, Attempt) or self.verifier.objective(result.matrix) == math.inf:
            return None
        if self.problem.request.smooth:  # the minimum is then found more closely than its cost
            return result
        best = min(result.matrix, earlier.matrix, key=self.verifier.objective)
        return replace(result, matrix=best)

    def no_worse_than(self, known: list[Tuned], result: Tuned | Attempt) -> Tuned | Attempt:
        """Return the result, or go on from a known one that is verified to cost less."""

        def objective(each: Tuned | Attempt) -> float:
            return self.verifier.objective(each.matrix) if isinstance(each, Tuned) else math.inf

        if not known or not objective(best := min(known, key=objective)) < objective(result):
            return result
        if isinstance(result := self.tune(best.x), Attempt):
            return best
        return replace(result, matrix=min(result, best, key=objective).matrix)

    def _working_set(self, near: np.ndarray | None) -> WorkingSet:
        problem, everyone = self.problem, self.problem.plants.weights
        if self.first is not None:
            return WorkingSet.of(problem, 0 * everyone, self.first)
        weights = sample(everyone, WIDE if problem.coercive else NARROW)
        constrained = np.arange(len(everyone) if problem.request.constraints else 0)
        if len(constrained) > NARROW.drawn:
            x = self.starts(np.flatnonzero(weights)).given[0] if near is None else near
            ratios = self.verifier.ratios(problem.block.matrix(x), problem.request.constraints)
            constrained = np.argsort(-ratios.max(axis=0), kind="stable")[: NARROW.drawn]
        return WorkingSet.of(problem, weights, constrained)

    def _minimum(self, near: np.ndarray | None, further: int = 0) -> Minimum | Attempt:
        """Solve on the working set, until no other member and no verified ratio changes that."""
        chosen, rho = self._working_set(near), PENALTY_WEIGHTS[0]
        found, kept, enlarged = None, None, False
        while True:
            part, starts = chosen.problem(), functools.partial(self.starts, chosen.members)
            descent = continued if self.warm else minimize
            objective = Objective(part, rho, max_violation=self.max_violation)
            if near is None:
                end = best_minimum(objective, starts(), further)
            elif found and enlarged:
                end = run(resume(objective, found))
            elif (end := run(descent(objective, near))).descent.cost == math.inf:
                end = best_minimum(
                    objective, replace(starts(), given=[near, *starts().given], bound=0)
                )
            if isinstance(end, Attempt):
                return kept or end
            if (found := end).descent.violation > 1:
                objective, found = feasible_minimum(objective, end, starts())
            near, rho, enlarged = found.descent.x, objective.penalty_weight, False
            if chosen.add_violators(near):
                continue
            if chosen.goals:
                verified = self.verifier.ratios(part.block.matrix(near), chosen.goals)
                kept = found if verified.max() <= 1 else kept
                if chosen.correct(part.ratios(near), verified):
                    continue
                if kept is not found:
                    return kept or found
            if not (enlarged := chosen.enlarge()):
                return found

    def _confirmed(self, found: Minimum) -> Tuned:
        """Step back from a bound that the rounding of the user's matrix would cross."""

        def tuned(descent: Descent) -> Tuned:
            matrix, step = map(self.problem.block.matrix, (descent.x, descent.x + descent.step))
            known = descent.cost < math.inf and step.shape == matrix.shape
            error = relative(step - matrix, matrix) if known else math.nan
            return Tuned(descent.x, matrix, error, descent.converged, found.escape, descent.cost)

        results = map(tuned, (found.descent, *found.safer))
        verified = (each for each in results if self.verifier.objective(each.matrix) < math.inf)
        return next(verified, None) or tuned(found.descent)

    def fixed_modes(self, x: np.ndarray) -> FixedModes:
        """Return the modes that rule out the request, whatever the parameters."""
        report, own = self.verifier.report(self.problem.block.matrix(x)), self.problem.fixed_modes
        return own or FixedModes.under(report.law, report.stack, self.problem.request.rate)

    def failure(
        self, nearest: Attempt, what: str, hints: list[str], further: str = ""
    ) -> NoStabilizingGainError:
        """Explain a failed search: by ``hints``, or by ``further`` advice if a mode is fixed."""
        problem, rate = self.problem, self.problem.request.rate
        rates = problem.slowest_rates(nearest.x)
        unstable = np.isinf(problem.member_costs(nearest.x))
        resisting = np.flatnonzero(unstable | (rates == rates.min()))
        goal, hints = "stabilizes every member", [*hints, "pass a K0 of your own or more starts"]
        if rate:
            goal = f"gives every member the decay rate {rate:g}"
            hints.insert(min(1, len(hints) - 2), "lower decay_rate")
        advice = f"The search is local, so one may still exist: {', or '.join(hints)}."
        if fixed := self.fixed_modes(nearest.x):
            advice = fixed.note + further * bool(fixed.unreachable)
        return NoStabilizingGainError(
            f"the search found no {what} that {goal}. Under the best one (this error's K) the "
            f"slowest decay rate is {rates.min() + 0.0:.3g}, and it fails on "
            f"{name_members(resisting)}. {advice}",
            problem.block.matrix(nearest.x),
            resisting,
        )


def constrained_if_needed(
    verifier: Verifier, tuned: Callable[[Verifier, list[np.ndarray]], Tuned]
) -> Tuned:
    """Tune without the constraints, and only if that violates one, again from there with them."""
    result = tuned(verifier.unconstrained, [])
    if verifier.request.constraints and verifier.objective(result.matrix) == math.inf:
        return tuned(verifier, [result.matrix])
    return result
