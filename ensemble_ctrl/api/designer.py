"""The steps of every design: validate the request, find the gain, and check it on the members."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ..analysis.accuracy_hint import accuracy_hint
from ..analysis.cautions import direct_loop_notes
from ..analysis.reports.quadratic_criterion import QuadraticCriterion
from ..analysis.reports.report import Report
from ..blocks.free_entries import FreeEntries
from ..blocks.scheduled import Scheduled, fitted
from ..blocks.structure import Structure, joined, make_structure
from ..design.finite_horizon import finite_horizon_gain, make_times
from ..design.found_gain import FoundGain
from ..design.guaranteed import guaranteed_gain
from ..design.riccati_gains import averaged_gain, ensemble_gain, nominal_gain
from ..errors import ConvergenceWarning, EnsembleWarning, NoStabilizingGainError, warn
from ..goals.norms import QuadraticCost
from ..problem.arrays import one_of
from ..problem.cost import semidefinite
from ..problem.law import Law, make_law
from ..problem.schedules.schedule_basis import check_schedule_size, interpolation_notes
from ..problem.schedules.scheduling import Scheduling, summed
from ..problem.stack import Stack, repeated
from ..riccati.choice import SOLVERS
from ..tuning.request import Request
from ..tuning.state_scaling import Regulator
from ..tuning.static_gain import BOUNDARY_NOTE, tuned_gain
from ..tuning.verifier import Verifier
from .evaluation import TRAINED
from .gains import is_warm_start
from .results.dynamic_design import DynamicDesign
from .results.finite_horizon_design import FiniteHorizonDesign
from .results.scheduled_design import ScheduledDesign
from .results.sparse_design import SparseDesign
from .results.static_design import Design

if TYPE_CHECKING:
    from .statesp import EnsembleStateSpace

Designed = TypeVar("Designed", bound=Design | DynamicDesign)
Searched = TypeVar("Searched", bound=Design | DynamicDesign | ScheduledDesign | SparseDesign)

#: The relative error up to which a schedule holds an entry of K0.
HELD = 1e-7

UNTUNED_NOTE = (
    "The gain on the ignored modes is not tuned, since the cost leaves them out: it gives the "
    "cheapest steady state of one typical member. If such a state is a measured disturbance, that "
    "feedforward can be worse than none on the others. Check it there, hold it at zero with free, "
    "or let the disturbance decay slowly so that the cost covers it."
)


class Designer:
    """An ensemble, a feedback law and a cost. `EnsembleStateSpace` documents the arguments."""

    def __init__(
        self,
        ensemble: EnsembleStateSpace,
        Q: object,
        R: object,
        N: object,
        integral_action: object = None,
        x0: object = None,
        feedback: str = "state",
        unreachable: str | float = "raise",
    ) -> None:
        self.ensemble, self.stack = ensemble, ensemble.stack
        self.law = make_law(
            self.stack, feedback, integral_action, unreachable, ensemble._names.outputs
        )
        require_common_states(self.stack)
        self.plants = self.law.augment(self.stack)
        criterion = QuadraticCriterion.read(self.stack, self.law, Q, R, N, x0)
        self.cost, self.covariance = criterion.weights, criterion.covariance
        zero = np.zeros(self.law.gain_shape(self.stack))
        self._open_loop = Report(self.stack, self.law, zero, criterion, TRAINED)

    def extended(self, solver: str, discount: float) -> Design:
        """Design the paper's gain."""
        solver = one_of(solver, "solver", ("auto", *SOLVERS))
        discount = self.plants.check_rate(discount, "discount")
        integrators = self.law.integrators
        return self._checked(
            ensemble_gain(self.plants, self.cost, solver, discount, integrators, seconds=math.inf)
        )

    def nominal(self) -> Design:
        """Design the mean plant's gain."""
        return self._checked(nominal_gain(self.plants, self.cost, math.inf))

    def averaged(self) -> Design:
        """Design the mean of the members' gains."""
        return self._checked(averaged_gain(self.plants, self.cost, quick=False))

    def guaranteed(self) -> Design:
        """Design the guaranteed-cost gain."""
        found = guaranteed_gain(self.plants, self.cost, self.covariance)
        return self._checked(found, guaranteed=True)

    def tuned(self, request: Request, K0: object, free: object) -> Design:
        """Tune a gain on the members' true cost."""
        start = None if K0 is None else self._start(K0)
        block = FreeEntries(self._structure(free, start))
        found, report = self._tune(block, request, self._open_loop._under, K0, start, self.law)
        return Design(**vars(found), ensemble=self.ensemble, report=report)

    def scheduled(
        self, request: Request, scheduling: Scheduling, K0: object, free: object
    ) -> ScheduledDesign:
        """Tune the coefficients of a schedule, side by side as one gain."""
        p = scheduling.points(self.ensemble.parameters)
        terms, law = scheduling.terms(p), replace(self.law, scheduled=scheduling.names)
        size = terms.shape[1]
        check_schedule_size(len(p), size, law.gain_shape(self.stack)[1])

        def coefficients(K: np.ndarray) -> np.ndarray:
            return np.array(np.hsplit(K, size))

        def report_on(K: np.ndarray) -> Report:
            return self._open_loop._under(summed(terms, coefficients(K)), law)

        start = None
        if K0 is not None:
            gains = repeated(self._start(K0, scheduled=True), len(p))
            start = fitted(terms, gains)
            _check_held(gains, summed(terms, coefficients(start)), self._structure(free, None))
        held = [None] * size if start is None else coefficients(start)
        (shares,) = fitted(terms, np.ones((len(p), 1, 1)))
        structure = joined([self._structure(free, K, share) for K, share in zip(held, shares)])
        found, report = self._tune(
            Scheduled(structure, terms=terms), request, report_on, K0, start, law
        )
        return ScheduledDesign(
            coefficients=coefficients(found.K),
            scheduling=scheduling,
            report=report,
            ensemble=self.ensemble,
            converged=found.converged,
            notes=found.notes + interpolation_notes(scheduling, p),
            limits=found.limits,
        )

    def _regulator(self, request: Request) -> Regulator:
        plants, covariance = self.plants, self.covariance
        if conserved := self._open_loop._conserved:
            plants, covariance = conserved.damped(request.rate), conserved.covariance(covariance)
        return Regulator(plants, self.cost, covariance, self.law.feedback == "output")

    def _structure(self, free: object, start: np.ndarray | None, share: float = 1.0) -> Structure:
        """Return the gains to choose from, for a term that has this share in a constant gain."""
        structure = make_structure(free, start, self.law.gain_shape(self.stack))
        if conserved := self._open_loop._conserved:
            conserved = replace(conserved, G=share * conserved.G)
            return structure.pinning(conserved, self.law.feedback == "output")
        return structure

    def _tune(
        self,
        block: FreeEntries,
        request: Request,
        report_on: Callable[[np.ndarray], Report],
        K0: object,
        start: np.ndarray | None,
        law: Law,
    ) -> tuple[FoundGain, Report]:
        regulator = self._regulator(request)
        verifier = Verifier(QuadraticCost(self._open_loop.criterion), request, report_on)
        method, given = (
            "scheduled_lqr" if law.scheduled else "tune_lqr",
            [] if start is None else [start],
        )
        near = start is not None and is_warm_start(K0, method, verifier, start, [BOUNDARY_NOTE])
        try:
            found = tuned_gain(regulator, block, verifier, given, law, near=near)
            report = verifier.confirm(found.K, advice="try a K0 or more starts, ")
        except NoStabilizingGainError as error:
            if error.K is not None and verifier.posed(error.K):
                hint = accuracy_hint(verifier.report(error.K), error.members)
                error.args = (f"{error} {hint}".rstrip(),)
            raise
        notes = direct_loop_notes(regulator.stack, report.K) if regulator.output else ()
        notes += (UNTUNED_NOTE,) * bool(report.ignored)
        if hint := accuracy_hint(report):
            notes += (f"The loop is barely stable, and that may have decided the gain. {hint}",)
            if law.unreachable == "ignore":
                warn(notes[-1], EnsembleWarning)
        return replace(found, notes=found.notes + notes), report

    def finite_horizon(self, timepts: object, terminal_cost: object) -> FiniteHorizonDesign:
        """Design the paper's time-varying gain."""
        plants, terminal = self.plants, np.zeros(self.cost.Q.shape)
        if terminal_cost is not None:
            terminal = semidefinite(terminal_cost, "terminal_cost", plants.n, "states")
        schedule = finite_horizon_gain(plants, self.cost, make_times(timepts, plants), terminal)
        return FiniteHorizonDesign(**vars(schedule), ensemble=self.ensemble)

    def _start(self, K0: object, *, scheduled: bool = False) -> np.ndarray:
        """Validate K0. Only a ``scheduled`` design may start from a gain for each member."""
        if not isinstance(K0, Design | ScheduledDesign):
            return self.law.make_gain(K0, self.stack, "K0")
        law = K0.report.law
        if (replace(law, scheduled=()) if scheduled else law).formula != self.law.formula:
            advice = "pass the same feedback and integral_action"
            raise ValueError(
                f"K0 is a design for {law.formula}, but this call tunes {self.law.formula}; "
                + ("pass its gain(...) at one point" if law.scheduled and not scheduled else advice)
            )
        gains = K0._gain_for(self.ensemble)
        self.law.make_gain(gains[0] if law.scheduled else gains, self.stack, "K0")
        return gains

    def _checked(self, found: FoundGain, *, guaranteed: bool = False) -> Design:
        """Return the design. An unstable member is an error if stability was ``guaranteed``."""
        report = self._open_loop._under(found.K)
        if guaranteed and not report.stable:
            advice = "; the loop is too near the stability boundary to verify. Try a decay_rate."
            message = report._failure(found.method) + advice
            raise NoStabilizingGainError(message, found.K, report.unstable)
        report._warn_if_unstable(found.method)
        return Design(**vars(found), ensemble=self.ensemble, report=report)


def _check_held(given: np.ndarray, fit: np.ndarray, structure: Structure) -> None:
    """Refuse a K0 whose entries that are not free no schedule of this basis takes."""
    given, fit = given[:, ~structure.free], fit[:, ~structure.free]
    if (np.abs(fit - given) > HELD * np.abs(given).max(axis=0)).any():
        raise ValueError(
            "free holds entries at K0, but no sum over this basis gives K0's values on all "
            "members; add the constant 1 to basis, or set those entries to zero"
        )


def require_common_states(stack: Stack) -> None:
    """Refuse members whose states a cost cannot weigh."""
    if stack.unused is not None:
        raise ValueError(
            "Q weighs the states, but these members came from transfer functions or differ in "
            "order; use tune_pid, tune_h2 or tune_hinf, which see only inputs and outputs"
        )


def warn_if_unfinished(design: Searched) -> Searched:
    """Return the design, with a warning if its search did not converge."""
    if not design.converged and design.method == "guaranteed_lqr":
        warn(
            "the LMI solver stopped before it converged: cost_bound is proven, but a lower one may "
            "exist. tune_lqr gives the cheapest gain on the members.",
            ConvergenceWarning,
        )
    elif not design.converged:
        again = ", or call again with K0 set to this design" * (
            not isinstance(design, SparseDesign)
        )
        advice = f" Raise maxiter{again}."
        warn(
            "tuning stopped before it converged: the gain stabilizes every member, but a cheaper "
            f"one may be near.{advice * (design.method != 'tune_pid')}",
            ConvergenceWarning,
        )
    return design
