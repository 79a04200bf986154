"""Stability and exact costs of one gain on every member."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.special

from ...errors import InsufficientDataError
from ...numerics.settings import default_errors, own_settings
from ...problem.arrays import nonnegative
from ...problem.cost import Cost
from ...problem.dead_time import name_dead_time
from ...problem.law import Law
from ...problem.stack import Stack
from ...support.mode import Mode
from ...support.printing import Layout
from ...support.storage import Stored, frozen
from ...support.text import name_members, shortened
from ..stability.conserved import Conserved
from ..stability.loops import Loops
from .base_report import BaseReport
from .loop_figures import LoopFigures


@dataclass(frozen=True, eq=False)
class Criterion(Stored):
    """What a report calls the cost. A figure that a subclass does not define is NaN."""

    @property
    def horizon(self) -> float:
        """The length of time that the cost covers."""
        return math.inf

    @property
    def weights(self) -> Cost | None:
        """The weights of a cost whose Lyapunov equation also serves to prove stability."""
        return None

    def name(self, report: Report) -> list[tuple[str, str]]:
        """Return a labelled line that names the cost, if it needs one."""
        return []

    def cost(self, report: Report) -> np.ndarray:
        """Return each member's cost."""
        return np.full(len(report.stack), np.nan)

    def cost_matrices(self, report: Report) -> np.ndarray:
        """Return each member's cost as a quadratic form of the initial state."""
        return np.full(report._loops.plants.A.shape, np.nan)

    def part(self, report: Report, states: float, controls: float) -> np.ndarray:
        """Return the cost with these factors on its weights Q and R, and no cross term."""
        return np.full(len(report.stack), np.nan)

    def optimal_cost(self, report: Report) -> np.ndarray:
        """Return each member's cost under its own optimal controller."""
        return np.full(len(report.stack), np.nan)

    def applied(self, designed: Report, other: Report) -> Report:
        """Return the other report under this criterion of a design, if it is defined there."""
        return other


@dataclass(frozen=True, eq=False, repr=False)
class Report(Stored, BaseReport):
    """How a gain does on each member. Every field is computed on first use.

    A member's cost is the integral (in discrete time the sum) of ``x'Qx + u'Ru + 2x'Nu`` over
    the horizon, with no factor 1/2, averaged over the initial state. It comes from matrix
    equations, not from a simulation.

    For a `DynamicDesign` the cost is its own: a squared H2 norm, an H-infinity norm or an LQG
    cost. Then `optimal_cost` is that of each member's own controller of full order, and only an
    LQG cost has the parts `state_cost` and `control_cost`. After `tune_pid` it is the integrated
    absolute error, everything includes the dead time, and `poles` holds the slowest ones.

    Attributes
    ----------
    K : ndarray
        The gain that is checked; of a `ScheduledDesign`, each member's gain, members first.
    outside : tuple of int
        The members beyond the range of a `ScheduledDesign`, which get the gain at its edge.

    Examples
    --------
    >>> ens = ec.EnsembleStateSpace([(-1, 1), (1, 1), (3, 1)])
    >>> report = ens.evaluate(2)
    >>> report.unstable, report.decay_rate
    (array([2]), array([ 3.,  1., -1.]))
    >>> report.cost.round(3)
    array([0.833, 2.5  ,   inf])
    """

    stack: Stack
    law: Law
    K: np.ndarray
    criterion: Criterion = field(default_factory=Criterion)
    #: Why the members are not independent random samples, if they are known not to be.
    dependence: str = ""
    outside: tuple[int, ...] = ()
    #: The dead time at each member's inputs.
    delay: np.ndarray | None = None
    #: The further parts of a step that the members' states hold, by member, output and input.
    fractions: np.ndarray | None = None

    @property
    def horizon(self) -> float:
        """The length of time that the costs cover."""
        return self.criterion.horizon

    @property
    def cost_weights(self) -> Cost | None:
        return getattr(self.criterion, "cost_weights", None)

    @property
    def covariance(self) -> np.ndarray | None:
        return getattr(self.criterion, "covariance", None)

    @cached_property
    @default_errors()
    def _conserved(self) -> Conserved | None:
        found, weights = Conserved.of(self.stack, self.law), self.criterion.weights
        return found.steady(weights) if found and weights else found

    def _under(self, K: np.ndarray, law: Law | None = None) -> Report:
        """Return the report on another gain, or schedule. The ignored modes do not depend on it."""
        report = replace(self, K=K, law=law or self.law)
        vars(report)["_conserved"] = self._conserved
        return report

    def _by(self, criterion: Criterion) -> Report:
        """Return the report on the same loops under a criterion."""
        return self if criterion is self.criterion else replace(self, criterion=criterion)

    @cached_property
    @default_errors()
    def _true_loops(self) -> Loops:
        plants = self.law.augment(self.stack)
        gains = self.law.loop_gains(plants, self.K)[0]
        return Loops(plants, gains[:1] if gains.strides[0] == 0 else gains, self.criterion.weights)

    @cached_property
    @default_errors()
    def _loops(self) -> Loops:
        """The loops that are judged: the true ones, with any ignored modes damped."""
        if self._conserved is None:
            return self._true_loops
        return replace(self._true_loops, plants=self._conserved.damped())

    @property
    def _delay(self) -> np.ndarray:
        """Each member's dead time."""
        return np.zeros(len(self.stack)) if self.delay is None else self.delay

    @cached_property
    def _figures(self) -> LoopFigures:
        return LoopFigures(self._loops, self.law, self.K, self._delay)

    @property
    def _delayed(self) -> bool:
        """Whether there is a dead time that plain plants lack, if only a part of a step."""
        return bool(self._delay.any()) or self.fractions is not None

    def _delay_of(self, stack: Stack) -> np.ndarray | None:
        """Return the dead times of some members, if these are ours or ours have all the same."""
        if not np.ptp(self._delay) and self.fractions is None:
            return np.full(len(stack), self._delay[0])
        return self._delay if self.stack.matches(stack) else None

    @property
    def _described(self) -> str:
        return self.law.described + self._dead_time

    @property
    def _dead_time(self) -> str:
        known = (each for each in self.stack.responses if each.end == math.inf or each.delay.any())
        lags = [(each.delay + each.fraction).ravel() for each in known]
        if self.delay is not None and self.fractions is not None:
            return name_dead_time(self.delay[:, None, None] + self.fractions)
        return name_dead_time(np.concatenate(lags or [self._delay]))

    @property
    def ignored(self) -> tuple[Mode, ...]:
        """The modes that ``unreachable="ignore"`` left out, a multiple one once for each copy."""
        return () if self._conserved is None else self._conserved.modes

    @cached_property
    @default_errors()
    def poles(self) -> np.ndarray:
        """The closed-loop poles, with any that are ignored. NaN fills a member's shorter row."""
        return frozen(self._figures.known_poles(self._true_loops.poles))

    @property
    @default_errors()
    def unstable(self) -> np.ndarray:
        """The indices of the members that are unstable, or marginal to within rounding."""
        plain = self.delay is None and not self.stack.responses
        return frozen((self._loops if plain else self._figures).unstable)

    @cached_property
    def _doubts(self) -> dict[int, str]:
        """Why the data of some members do not decide a loop."""
        return dict(self._figures.doubts)

    def _require_data(self) -> None:
        """Raise if there are such members."""
        if self._doubts:
            first, *others = self._doubts
            more = f" The data of {name_members(others)} do not suffice either." if others else ""
            raise InsufficientDataError(f"{self._doubts[first]}.{more}")

    @property
    def _assumption(self) -> str:
        """What the verdict takes for granted, if anything."""
        bare = [k for k, each in enumerate(self.stack.responses) if each.bare]
        return f"bare frd data ({name_members(bare)}) assumed stable" if bare else ""

    @cached_property
    @default_errors()
    def decay_rate(self) -> np.ndarray:
        """Each member's slowest rate, ``-Re(pole)`` or ``-ln|pole| / dt``; <= 0 if unstable.

        It is NaN for a measured member.
        """
        rates = np.array(self._estimated_rates)
        for k in np.flatnonzero(~self.stack.rational).tolist():
            with own_settings():
                rates[k] = self._figures.exact(k).steps.decay_rate(rates[k])
        return frozen(rates + 0.0)

    @cached_property
    @default_errors()
    def _estimated_rates(self) -> np.ndarray:
        """The same, but for the members with `Stack.responses` by their matrices."""
        each = self.stack.decay_rates(self._loops.poles)
        each[self.stack.are_unused(self._loops.poles)] = np.inf
        if self._conserved is not None:
            each[self._conserved.marked(self._loops.poles)] = np.inf
        rates = each.min(axis=1)
        if (delayed := np.flatnonzero(self._delay)).size:
            with own_settings():
                rates[delayed] = self._figures.simulated(delayed, lambda loop: loop.map.decay_rate)
        rates[self.unstable] = np.minimum(rates[self.unstable], 0.0)
        return rates

    @property
    def _stability(self) -> np.ndarray:
        """What a search follows to instability: about the `decay_rate`, or else the disk margin."""
        rates = self._estimated_rates
        if self.stack.rational.all():
            return rates
        stable = ~np.isin(np.arange(len(rates)), self.unstable)
        if (unknown := self.stack.measured | (stable & (rates <= 0))).any():
            return np.where(unknown, self._figures.disk_margin, rates)
        return rates

    @cached_property
    @default_errors()
    def cost_matrices(self) -> np.ndarray:
        """The stack P such that member i costs ``x0 @ P[i] @ x0`` from the state x0."""
        return frozen(self.criterion.cost_matrices(self))

    @cached_property
    @default_errors()
    def cost(self) -> np.ndarray:
        """Each member's cost; over an infinite horizon ``inf`` if it is unstable."""
        return frozen(self.criterion.cost(self))

    @cached_property
    @default_errors()
    def state_cost(self) -> np.ndarray:
        """The part ``x'Qx`` of each cost."""
        return frozen(self.criterion.part(self, 1, 0))

    @cached_property
    @default_errors()
    def control_cost(self) -> np.ndarray:
        """The part ``u'Ru`` of each cost. The cross term is in neither part."""
        return frozen(self.criterion.part(self, 0, 1))

    @cached_property
    @default_errors()
    def optimal_cost(self) -> np.ndarray:
        """Each member's cost under its own full LQR for this horizon; ``inf`` if it has none."""
        return frozen(self.criterion.optimal_cost(self))

    @property
    def _weights(self) -> np.ndarray:
        return self.stack.weights

    @property
    def suboptimality(self) -> float:
        """The mean cost over the mean of `optimal_cost`.

        That is the cost of each member's own LQR, which measures every state and drives every
        input. So the ratio is the price of sharing one gain *and* of its structure: under ``free``
        or output feedback it exceeds 1 even for the best such gain on a single plant.
        """
        mean = self.mean_cost
        if mean in (0, math.inf):
            return mean or 1.0
        optimal = self._mean(self.optimal_cost)
        return mean / optimal if optimal else math.inf

    def instability_bound(self, confidence: float = 0.95) -> float:
        """Bound the probability that a new random plant is unstable.

        This is the one-sided Clopper-Pearson bound. The members must be independent random
        samples that played no part in choosing the gain.

        Parameters
        ----------
        confidence : float, optional
            The probability, over the draw of the members, that the bound holds.

        Returns
        -------
        float

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace.from_ranges(
        ...     ec.models.oscillator, {"damping": (-1, 1)}, 300, method="random")
        >>> round(ens.evaluate([0, 2]).instability_bound(), 4)
        0.0099
        """
        if not 0 < nonnegative(confidence, "confidence") < 1:
            raise ValueError(f"confidence must lie between 0 and 1, not {confidence}")
        reason = self.dependence or ("have unequal weights" * bool(np.ptp(self.stack.weights)))
        if reason:
            raise ValueError(
                f"the bound needs independent random samples, but these members {reason}; "
                'evaluate the gain on from_ranges(..., method="random") with a new seed'
            )
        failures, samples = len(self.unstable), len(self.stack)
        if failures == samples:
            return 1.0
        return float(scipy.special.betaincinv(failures + 1, samples - failures, confidence))

    def _layout(self) -> Layout:
        horizon = f", horizon {self.horizon:g}" if math.isfinite(self.horizon) else ""
        title = f"Report on {self.stack.members}{horizon}: {self.law.formula}"
        return Layout(title + self._dead_time, self._rows + self.criterion.name(self))

    @property
    def _remarks(self) -> list[tuple[str, str]]:
        remarks = [("ignored", _list_ignored(self.ignored))] if self.ignored else []
        remarks += [("verdict", self._assumption)] * bool(self._assumption)
        if self.outside:
            remarks.append(
                ("outside range", f"{name_members(self.outside)}: K is held at the edge")
            )
        return remarks


def _list_ignored(modes: tuple[Mode, ...]) -> str:
    copies = Counter(map(str, modes))
    lines = [mode + f" ({times} times)" * (times > 1) for mode, times in copies.items()]
    return "\n".join(shortened(lines))
