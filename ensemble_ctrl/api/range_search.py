"""A plant function over parameter ranges: its worst plant, and tuning against that in rounds."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.reports.report import Report
from ..analysis.search import highest_point, worst_point
from ..errors import ConvergenceWarning, NoStabilizingGainError, warn
from ..goals.limits import goals_of
from ..problem.arrays import nonnegative, positive_integer
from ..problem.limits import Limits
from ..problem.parameters import make_plants
from ..problem.ranges import MAX_MEMBERS, Ranges, sample_ranges
from ..support.printing import Layout, Printed
from ..support.storage import Stored
from ..tuning.request import RESERVE
from .argument_types import AnyPlant
from .designer import Designed
from .responses.any_members import read_any
from .statesp import EnsembleStateSpace

#: Rounds of tuning and searching.
ROUNDS = 30
#: Plants in the global phase of a search.
SEARCH_SAMPLES = 512
#: Up to this many parameters tuning starts from all corners, and beyond from Sobol points.
CORNER_START = 4
#: A plant is new if it costs this much more than the worst member.
NEW = 1e-4
#: What a worst case calls its cost when plants are ranked by their sensitivity.
PEAK = "peak of the sensitivity at the plant input"


@dataclass(frozen=True, repr=False)
class WorstCase(Stored, Printed):
    """The worst plant that a search found. A search is not a proof: a worse one may exist.

    Attributes
    ----------
    parameters : dict
        Its parameter values.
    stable : bool
        Whether it is stable. If it is, the search met no unstable plant.
    cost : float
        Its cost, ``inf`` if it is unstable.
    decay_rate : float
        Its slowest closed-loop decay rate. If it is stable, a cheaper plant may be slower.
    law : str
        The feedback law that was checked.
    measure : str
        What the cost is, if you did not give its weights: see `worst_case`.

    Examples
    --------
    >>> worst = ec.worst_case(ec.models.oscillator, {"damping": (-3, 1)}, [1, 2])
    >>> worst.stable, worst.parameters
    (False, {'damping': -3.0})
    """

    parameters: dict[str, float]
    stable: bool
    cost: float
    decay_rate: float
    law: str
    measure: str = ""

    def _layout(self) -> Layout:
        rows = [
            ("parameters", _listed(self.parameters)),
            ("stable", "yes" if self.stable else "NO"),
            ("its cost", f"{self.cost:.6g}"),
            ("its decay", f"{self.decay_rate:.4g}"),
            *[("cost", self.measure)] * bool(self.measure),
        ]
        return Layout(f"Worst plant found for {self.law} (by a search, not a proof)", rows)


@dataclass(frozen=True, repr=False)
class StabilityMargin(Stored, Printed):
    """The nearest unstable plant that a search found. A nearer one may exist.

    Attributes
    ----------
    margin : float
        The factor by which all ranges may grow about their centres. Below one, they hold an
        unstable plant as they are. It is inf if a thousand times the ranges hold none.
    parameters : dict or None
        The values of the plant that fails first.
    law : str
        The feedback law that was checked.
    undefined : str
        The error, if that plant cannot be built, or its data do not decide its loop.

    Examples
    --------
    >>> found = ec.stability_margin(ec.models.oscillator, {"damping": (-1, 1)}, [1, 2])
    >>> round(found.margin, 4), round(found.parameters["damping"], 4)
    (2.0, -2.0)
    """

    margin: float
    parameters: dict[str, float] | None
    law: str
    undefined: str = ""

    def _layout(self) -> Layout:
        verdict = "may grow by" if self.margin >= 1 else "are NOT stable, unless they shrink by"
        rows = [("margin", f"{self.margin:.5g}: the ranges {verdict} this factor")]
        rows += [("fails first", _listed(self.parameters))] if self.parameters else []
        rows += [("no verdict", self.undefined)] * bool(self.undefined)
        return Layout(f"Stability margin of {self.law} (by a search, not a proof)", rows)


def _listed(parameters: dict[str, float]) -> str:
    return ", ".join(f"{key} = {value:.6g}" for key, value in parameters.items())


class Family:
    """The plants of a function over ranges.

    With ``any_states`` they are known by their signals, and with ``responses`` they may also have
    dead time or be measured.
    """

    def __init__(
        self,
        plant: Callable[..., AnyPlant],
        ranges: Mapping[str, ArrayLike],
        caller: str,
        samples: int = SEARCH_SAMPLES,
        seed: int = 0,
        *,
        any_states: bool = False,
        responses: bool = False,
        n_jobs: int | None = 1,
    ) -> None:
        self.plant, self.ranges, self.box = plant, ranges, Ranges.read(ranges, caller)
        self.caller, self.seed, self.any_states, self.n_jobs = caller, seed, any_states, n_jobs
        self.samples, self.responses = positive_integer(samples, "samples"), responses
        if self.samples > MAX_MEMBERS:
            raise ValueError(f"samples is {self.samples:,}, and the limit is {MAX_MEMBERS:,}")

    def at(self, values: list[dict[str, float]]) -> EnsembleStateSpace:
        """Return the ensemble for some parameter values."""
        plants = make_plants(self.plant, values, self.n_jobs)
        argument, parameters = "the results of plant", tuple(map(dict, values))
        if self.responses:
            return read_any(plants, None, argument, parameters)
        return EnsembleStateSpace._read(plants, None, argument, self.any_states, parameters)

    def worst(
        self,
        report_on: Callable[[EnsembleStateSpace], Report],
        rate: float,
        *,
        by_peak: bool = False,
    ) -> WorstCase:
        """Search for a plant that decays no faster than ``rate``, or else for the costliest.

        ``by_peak``, the cost is the peak of the sensitivity and not the report's.
        """

        def report_at(points: np.ndarray) -> Report:
            return report_on(self.at(self.box.at(points)))

        def cost(report: Report) -> np.ndarray:
            return report._figures.max_sensitivity if by_peak else report.cost

        point = worst_point(report_at, cost, len(self.box), self.samples, self.seed, rate)[None]
        report = report_at(point)
        decay, law = float(report.decay_rate[0]), report._described
        measure = PEAK if by_peak else "".join(text for _, text in report.criterion.name(report))
        values = self.box.at(point)[0]
        return WorstCase(values, report.stable, float(cost(report)[0]), decay, law, measure)

    def _past(
        self, report_on: Callable[[EnsembleStateSpace], Report], limits: Limits
    ) -> dict[str, float] | None:
        """Search for parameters at which a limit is not kept."""

        def ratios(points: np.ndarray) -> np.ndarray:
            report = report_on(self.at(self.box.at(points)))
            return np.max([goal.ratios(report) for goal in goals_of(limits)], axis=0)

        point, ratio = highest_point(ratios, len(self.box), self.samples, self.seed)
        return self.box.at(point[None])[0] if ratio > 1 else None

    def tuned(
        self,
        tune: Callable[[EnsembleStateSpace, float, Limits, Designed | None], Designed],
        evaluate: Callable[..., Report],
        decay_rate: float,
        limits: Limits,
        max_rounds: int = ROUNDS,
    ) -> Designed:
        """Tune in rounds for the least cost, under a decay rate and limits.

        ``tune`` gets the members, the decay rate and limits for them, and the last round's design.
        """
        rate = nonnegative(decay_rate, "decay_rate")

        def worse(design: Designed) -> tuple[dict[str, float], str] | None:
            report_on = functools.partial(evaluate, K=design)
            worst = self.worst(report_on, rate)
            if not (worst.stable and worst.decay_rate > rate):
                return worst.parameters, f"the decay rate is {worst.decay_rate:.3g}"
            if limits and (past := self._past(report_on, limits)):
                return past, f"it is past {' or '.join(limits.given)}"
            settled = worst.cost <= (1 + NEW) * design.report.worst_cost
            return None if settled else (worst.parameters, "")

        def tightly(members: EnsembleStateSpace, last: Designed | None) -> Designed:
            return tune(members, RESERVE * rate, limits.tightened(RESERVE), last)

        return replace(self.exchanged(tightly, worse, (), max_rounds), limits=limits)

    def exchanged(
        self,
        tune: Callable[[EnsembleStateSpace, Designed | None], Designed],
        worse: Callable[[Designed], tuple[dict[str, float], str] | None],
        further: Sequence[dict[str, float]],
        max_rounds: int = ROUNDS,
    ) -> Designed:
        """Add a worse plant to the members and tune again, until there is none.

        ``worse`` gives its parameters and what fails there, if it is not merely costlier. The
        members begin with the centre, the corners, and the centre with any ``further`` values.
        """
        size, last = len(self.box), None
        members = self.box.at(np.full((1, size), 0.5))
        method = "corners" if size <= CORNER_START else "sobol"
        members += sample_ranges(self.ranges, 2**CORNER_START, method, self.seed)[0]
        members += [values for pin in further if (values := members[0] | pin) not in members]
        for _ in range(positive_integer(max_rounds, "max_rounds")):
            last = design = tune(self.at(members), last)
            if (found := worse(design)) is None:
                break
            members.append(found[0])
        more = "raise max_rounds or " * (self.caller == "robust_lqr")
        if found and found[1]:
            raise NoStabilizingGainError(
                f"after {max_rounds} rounds the gain still fails at {found[0]}, where "
                f"{found[1]}; {more}narrow the ranges",
                design.report.law.system_matrix(design.report.K),
            )
        if not (converged := not found and design.converged):
            warn(
                f"{self.caller} stopped before it converged: it found no unstable plant, but a "
                f"cheaper gain may be near. {(more or 'raise ').capitalize()}maxiter.",
                ConvergenceWarning,
            )
        return replace(design, converged=converged)
