"""The options that every tuned design takes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from ..goals.goal import Goal
from ..goals.limits import goals_of
from ..problem.arrays import one_of, positive_integer
from ..problem.limits import Limits
from ..problem.stack import Stack
from ..sparse.sparse_stack import SparseStack

#: Most further starts.
MAX_STARTS = 100_000
#: Members are held this much inside a request, so that the plants they stand for keep it too.
RESERVE = 1.002
#: A limit that changes by less than this factor leaves the minimum near where it was.
SMALL_CHANGE = 1.1


@dataclass(frozen=True)
class Request:
    """Whether the worst or the mean cost counts, what every member must keep, and the search."""

    worst: bool = True
    #: The decay rate that every pole must exceed.
    rate: float = 0.0
    constraints: tuple[Goal, ...] = ()
    maxiter: int = 1000
    starts: int = 0
    #: The keywords that the constraints came from, which a design records.
    limits: Limits = field(default_factory=Limits)

    @classmethod
    def read(
        cls,
        stack: Stack | SparseStack,
        objective: object,
        decay_rate: object,
        maxiter: object,
        starts: object,
        limits: Limits,
    ) -> Request:
        """Validate the user's options."""
        further = 0 if starts is None else positive_integer(starts, "starts")
        if further > MAX_STARTS:
            raise ValueError(f"starts is {further:,}, and the limit is {MAX_STARTS:,}")
        return cls(
            one_of(objective, "objective", ("mean", "worst")) == "worst",
            stack.check_rate(decay_rate, "decay_rate"),
            goals_of(limits),
            positive_integer(maxiter, "maxiter"),
            further,
            limits,
        )

    @property
    def smooth(self) -> bool:
        """Whether it is for a mean cost, with no limit."""
        return not (self.rate or self.limits or self.worst)

    def adjusts(self, limits: Limits, slowest: float) -> bool:
        """Tell whether it is a small change from the limits and the decay rate of a design."""
        old, new = limits.given, self.limits.given
        ratios = [old[name] / new[name] for name in new if name in old]
        ratios += [slowest / self.rate] if self.rate > max(slowest / SMALL_CHANGE, 0) else []
        small = all(1 / SMALL_CHANGE < ratio < SMALL_CHANGE for ratio in ratios)
        return (
            small
            and set(old) == set(new)
            and not self.starts
            and any(ratio != 1 for ratio in ratios)
        )

    @property
    def unconstrained(self) -> Request:
        """The same without the constraints."""
        return replace(self, constraints=())
