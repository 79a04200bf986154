"""A search that found no admissible gain, and its explanation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..errors import NoStabilizingGainError
from ..support.text import name_eigenvalue, name_members
from .member_costs import slowest_rates
from .task import Task


class Coordinates(Protocol):
    """The way between the gains that are tuned and those that the user gets."""

    def to_user(self, K: np.ndarray) -> np.ndarray: ...
    def from_user(self, K: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Failure:
    """The gain that came nearest to being admissible."""

    K: np.ndarray

    def error(
        self, task: Task, coordinates: Coordinates, what: str, hints: list[str], further: str = ""
    ) -> NoStabilizingGainError:
        """Explain it, with ``hints``, or with ``further`` advice if a mode is out of reach."""
        rates = slowest_rates(task.channels, self.K)
        walls = task.guards.member_values(self.K, task.rate)
        resisting = np.flatnonzero(np.isinf(walls) | (rates == rates.min()))
        goal, hints = "stabilizes every member", [*hints, "pass a K0 of your own or more starts"]
        if task.rate:
            goal = f"gives every member the decay rate {task.rate:g}"
            hints.insert(min(1, len(hints) - 2), "lower decay_rate")
        advice = f"The search is local, so one may still exist: {', or '.join(hints)}."
        if task.unreachable:
            advice = f"Note that {task.unreachable[0]}: check A and B there.{further}"
        elif task.unseen:
            value, members = name_eigenvalue(task.unseen[0].eigenvalue), task.unseen[0].members
            advice = f"Note that no sensor sees the eigenvalue {value} of {name_members(members)}."
        return NoStabilizingGainError(
            f"the search found no {what} that {goal}. Under the best one (this error's K) the "
            f"slowest decay rate is {rates.min() + 0.0:.3g}, and it fails on "
            f"{name_members(resisting)}. {advice}",
            coordinates.to_user(self.K),
            resisting,
        )
