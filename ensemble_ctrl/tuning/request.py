"""The options that every tuned design takes."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..analysis.report import Report
from ..errors import NoStabilizingGainError
from ..problem.stack import Stack
from ..support.arrays import one_of, positive_integer
from ..support.text import name_members

#: Most further starts.
MAX_STARTS = 100_000


@dataclass(frozen=True)
class Request:
    """What to minimize, the decay rate that every member must exceed, and how long to search."""

    worst: bool
    rate: float
    maxiter: int
    starts: int

    @classmethod
    def read(
        cls, stack: Stack, objective: object, decay_rate: object, maxiter: object, starts: object
    ) -> Request:
        """Validate the user's options."""
        further = 0 if starts is None else positive_integer(starts, "starts")
        if further > MAX_STARTS:
            raise ValueError(f"starts is {further:,}, and the limit is {MAX_STARTS:,}")
        return cls(
            one_of(objective, "objective", ("mean", "worst")) == "worst",
            stack.check_rate(decay_rate, "decay_rate"),
            positive_integer(maxiter, "maxiter"),
            further,
        )

    def price(self, report: Report) -> float:
        """Return the objective by an independent report, or inf if the request is not met."""
        if not report.stable or (self.rate and report.decay_rate.min() < self.rate):
            return math.inf
        return report.worst_cost if self.worst else report.mean_cost

    def confirm(self, report: Report, K: np.ndarray) -> None:
        """Raise if the report on a tuned gain contradicts the tuner. The error will carry K."""
        if self.price(report) < math.inf:
            return
        failed = np.flatnonzero(np.isinf(report.cost) | (report.decay_rate < self.rate))
        fault = "too slow" if self.rate else "unstable"
        advice = "a slightly higher decay_rate" if self.rate else "a decay_rate"
        raise NoStabilizingGainError(
            f"the tuned gain leaves {name_members(failed)} {fault} (slowest decay rate "
            f"{report.decay_rate.min():.6g}). Do not use it as it is; the loop is too near that "
            f"limit to verify. Try {advice}.",
            K,
            failed,
        )
