"""The one tuner: minimize a `Task` within its limits, and check the result."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..riccati.equation import relative
from .descent import Descent
from .failure import Coordinates, Failure
from .limited import WATCHED, within_limits
from .local_minimum import Limit, Minimum, minimize
from .margin_terms import Watch
from .multistart import Starts
from .objective import MARGIN, alone
from .request import Referee
from .task import Task
from .working_set import search, search_near

Found = Minimum | Failure


@dataclass(frozen=True)
class Tuned:
    """A tuned gain in the user's terms. ``error`` is the relative size of the next step."""

    K: np.ndarray
    error: float
    converged: bool
    limit: Limit


@dataclass(frozen=True)
class Tuner:
    """A task, its starts, and the way to the user's terms. The plant's inputs have ``units``."""

    task: Task
    starts: Starts
    coordinates: Coordinates
    units: np.ndarray
    referee: Referee
    #: The share of the usual work that is spent on finding a first admissible gain.
    patience: float = 1.0

    def search(self, near: np.ndarray | None = None) -> Found:
        """Tune from many starts, or only from an admissible gain."""
        task, limits = self.task, self.task.request.limits
        if not limits:
            if near is not None:
                return alone(minimize(task, near))
            return search(task, self.starts, task.request.starts, self.patience)
        watch = Watch.of(task.channels, self.units, limits)

        def pose(members: np.ndarray, bias: np.ndarray) -> _Watched:
            costs = replace(task.costs, watch=watch.take(members, bias))
            return _Watched(self, replace(task, costs=costs, watched=tuple(members)), near)

        def judge(found: Found) -> np.ndarray:
            return self.referee.ratios(self.coordinates.to_user(_gain(found)))

        members = np.arange(len(task.channels))
        if len(members) > WATCHED:
            first = judge(Failure(self.starts.gains[0] if near is None else near))
            members = np.argsort(-first.max(axis=0), kind="stable")[:WATCHED]
        return within_limits(pose, judge, members, watch.factors.shape)

    def checked(self, found: Found, rivals: list[np.ndarray]) -> Tuned | Failure:
        """Return a result in the user's terms that by the referee costs no more than any rival."""
        price, coordinates = self.referee.price, self.coordinates

        def confirmed(found: Found) -> Tuned | Failure:
            """Step back from a bound that the rounding of the user's gain would cross."""
            if isinstance(found, Failure):
                return found
            descents = found.descent, *found.safer
            results = [_in_user_terms(descent, found.limit, coordinates) for descent in descents]
            return next((result for result in results if price(result.K) < math.inf), results[0])

        result = confirmed(found)
        own = math.inf if isinstance(result, Failure) else price(result.K)
        rival = min(rivals, key=price, default=None)
        if rival is None or not price(rival) < own:
            return result
        if isinstance(result := confirmed(self.search(coordinates.from_user(rival))), Failure):
            return Tuned(rival, math.nan, False, "")
        return replace(result, K=rival) if price(rival) < price(result.K) else result


@dataclass(frozen=True)
class _Watched:
    """A tuner's search as `within_limits` needs it."""

    tuner: Tuner
    task: Task
    near: np.ndarray | None

    def cheapest(self, price: float, start: Found | None) -> Found:
        task = replace(self.task, costs=replace(self.task.costs, price=price))
        near = self.near if start is None else _gain(start)
        if isinstance(start, Failure):
            return start
        if near is None:
            return search(task, self.tuner.starts, task.request.starts, self.tuner.patience)
        return search_near(task, self.tuner.starts, near)

    def safest(self, start: Found) -> Found:
        if isinstance(start, Failure):
            return start
        costs = replace(self.task.costs, norm="none", worst=False, walled=True, price=1.0)
        request, K = replace(self.task.request, worst=True), start.descent.K
        task = replace(self.task, costs=costs, request=request, floor=1 + MARGIN / 2)
        starts = replace(self.tuner.starts, gains=[K, *self.tuner.starts.gains], bound=0.0)
        found = [start, search_near(task, starts, K)]
        if self.ratios(found[-1]).max() > 1 and self.tuner.patience == 1:
            found.append(search(task, starts, request.starts))
        best = min(found, key=lambda each: self.ratios(each).max())
        assert isinstance(best, Minimum)
        return Minimum(replace(best.descent, converged=False))  # it is no minimum of the cost

    def ratios(self, found: Found) -> np.ndarray:
        watch = self.task.costs.watch
        assert watch is not None
        with np.errstate(all="ignore"):
            values = watch.ratios(_gain(found)[None], np.array([isinstance(found, Minimum)]))[0]
        return values.reshape(watch.factors.shape)


def _gain(found: Found) -> np.ndarray:
    return found.K if isinstance(found, Failure) else found.descent.K


def _in_user_terms(descent: Descent, limit: Limit, coordinates: Coordinates) -> Tuned:
    K, error = coordinates.to_user(descent.K), math.nan
    if descent.value < math.inf:
        error = relative(coordinates.to_user(descent.K + descent.step) - K, K)
    return Tuned(K, error, descent.converged, limit)
