"""The base of everything that tuning minimizes, or keeps within a limit."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from ..analysis.reports.report import Criterion, Report
from ..plants.closed_loops import ClosedLoops, Terms


class Goal(ABC):
    """A figure of each member's loop. Its `ratio` is minimized, or kept at or below one.

    A subclass needs `evaluate` and `verify`, and a `ratio` of its own if the limit is a lower one.
    """

    #: What messages call the limit, and what a design's table calls the figure.
    name: str = "cost"
    label: str = ""
    limit: float = 1.0
    #: What reports call the cost, if this goal is minimized.
    criterion: Criterion = Criterion()
    #: The work of `evaluate`, where that of an H2 norm is 1.
    expense: float = 4.0

    @abstractmethod
    def evaluate(self, loops: ClosedLoops) -> Terms:
        """Return the ratios for the search, with their gradients: see `loops.differentiate`."""

    @abstractmethod
    def verify(self, report: Report) -> np.ndarray:
        """Return each member's figure in its own units, by other code than `evaluate` uses."""

    def ratio(self, figure: np.ndarray) -> np.ndarray:
        """Return what is one where a figure is at its limit, and grows as it gets worse."""
        return figure / self.limit

    def refined(self, error: float) -> Self:
        """Return a more careful version, if verified ratios this many times higher call for one."""
        return self

    def comparable(self, verified: np.ndarray, modelled: np.ndarray) -> np.ndarray:
        """Return what the search's ratios should have been, given the verified ones."""
        return verified

    def ratios(self, report: Report) -> np.ndarray:
        """Return each member's verified ratio, which is inf if it is unstable or has no figure."""
        with np.errstate(all="ignore"):
            ratios = np.array(self.ratio(self.verify(report)), dtype=float)
        ratios[report.unstable] = np.inf
        return np.where(ratios >= 0, ratios, np.inf)

    def worst(self, report: Report) -> tuple[int, float]:
        """Return the member with the highest ratio, and its figure."""
        member = int(self.ratios(report).argmax())
        return member, float(self.verify(report)[member])
