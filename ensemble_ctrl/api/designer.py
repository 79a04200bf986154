"""The steps of every design: validate the request, find the gain, and check it on the members."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ..analysis.cautions import direct_loop_notes
from ..analysis.report import Report
from ..design.finite_horizon import finite_horizon_gain, make_times
from ..design.found_gain import FoundGain
from ..design.guaranteed import guaranteed_gain
from ..design.riccati_gains import averaged_gain, ensemble_gain, nominal_gain
from ..errors import ConvergenceWarning, NoStabilizingGainError, UnstableMemberWarning, warn
from ..problem.cost import semidefinite
from ..problem.law import make_law
from ..problem.stack import Stack
from ..riccati.choice import SOLVERS
from ..support.arrays import one_of
from ..tuning.request import Referee, Request
from ..tuning.state_coordinates import Quadratic
from ..tuning.static_gain import limited_gain
from ..tuning.structure import make_structure
from .dynamic_design import DynamicDesign
from .finite_horizon_design import FiniteHorizonDesign
from .judging import TRAINED
from .sparse_design import SparseDesign
from .static_design import Design

if TYPE_CHECKING:
    from .statesp import EnsembleStateSpace

Designed = TypeVar("Designed", Design, DynamicDesign)
Searched = TypeVar("Searched", bound=Design | DynamicDesign | SparseDesign)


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
        unreachable: str = "raise",
    ) -> None:
        self.ensemble, self.stack = ensemble, ensemble.stack
        self.law = make_law(
            self.stack, feedback, integral_action, unreachable, ensemble._names.outputs
        )
        require_common_states(self.stack)
        self.plants = self.law.augment(self.stack)
        self.cost = self.law.make_cost(Q, R, N, self.stack)
        self.covariance = self.law.make_covariance(x0, self.stack)
        zero = np.zeros(self.law.gain_shape(self.stack))
        self._open_loop = Report(
            self.stack, self.law, zero, self.cost, self.covariance, math.inf, TRAINED
        )

    def extended(self, solver: str, discount: float) -> Design:
        """Design the paper's gain."""
        solver = one_of(solver, "solver", ("auto", *SOLVERS))
        discount = self.plants.check_rate(discount, "discount")
        return self._checked(
            ensemble_gain(self.plants, self.cost, solver, discount, self.law.integrators)
        )

    def nominal(self) -> Design:
        """Design the mean plant's gain."""
        return self._checked(nominal_gain(self.plants, self.cost))

    def averaged(self) -> Design:
        """Design the mean of the members' gains."""
        return self._checked(averaged_gain(self.plants, self.cost))

    def guaranteed(self) -> Design:
        """Design the guaranteed-cost gain."""
        found = guaranteed_gain(self.plants, self.cost, self.covariance)
        return self._checked(found, promised=True)

    def tuned(self, request: Request, K0: object, free: object) -> Design:
        """Tune a gain on the members' true cost."""
        start = None if K0 is None else self._start(K0)
        output = self.law.feedback == "output"
        plants, covariance = self.plants, self.covariance
        structure = make_structure(free, start, self.law.gain_shape(self.stack))
        if conserved := self._open_loop._conserved:
            plants, covariance = conserved.damped(request.rate), conserved.covariance(covariance)
            structure = structure.pinning(conserved, output)

        costs = Quadratic(plants, self.cost, covariance, output)
        referee, given = Referee(request, self._open_loop._under), [] if start is None else [start]
        found = limited_gain(costs, structure, referee, given, self.law)
        report = referee.confirm(found.K, advice="try a K0 or more starts, ")
        notes = found.notes + (direct_loop_notes(plants, found.K) if output else ())
        found = replace(found, notes=notes)
        return Design(**vars(found), ensemble=self.ensemble, report=report)

    def finite_horizon(self, timepts: object, terminal_cost: object) -> FiniteHorizonDesign:
        """Design the paper's time-varying gain."""
        plants, terminal = self.plants, np.zeros(self.cost.Q.shape)
        if terminal_cost is not None:
            terminal = semidefinite(terminal_cost, "terminal_cost", plants.n, "states")
        schedule = finite_horizon_gain(plants, self.cost, make_times(timepts, plants), terminal)
        return FiniteHorizonDesign(**vars(schedule), ensemble=self.ensemble)

    def _start(self, K0: object) -> np.ndarray:
        if isinstance(K0, Design):
            if (other := K0.report.law.formula) != self.law.formula:
                raise ValueError(
                    f"K0 is a design for {other}, but this call tunes {self.law.formula}; "
                    "pass the same feedback and integral_action"
                )
            K0 = K0.K
        return self.law.make_gain(K0, self.stack, "K0")

    def _checked(self, found: FoundGain, *, promised: bool = False) -> Design:
        """Return the design. An unstable member is an error if stability was ``promised``."""
        report = self._open_loop._under(found.K)
        if not report.stable:
            message = report._failure(found.method)
            if promised:
                advice = (
                    "; the loop is too near the stability boundary to verify. Try a decay_rate."
                )
                raise NoStabilizingGainError(message + advice, found.K, report.unstable)
            warn(
                f"{message}; tune_lqr seeks a gain that stabilizes every member.",
                UnstableMemberWarning,
            )
        return Design(**vars(found), ensemble=self.ensemble, report=report)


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
