"""Hold a search to limits: raise their price until they are kept, and then ask the check."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

T = TypeVar("T")

#: Rising prices of exceeding a limit, as in `penalty`. The first is enough for most.
PRICES = (10.0, 1e2, 1e3, 1e4)
#: Members that are watched at first, and added in each round.
WATCHED, ADDED = 5, 3
#: Most rounds of tuning and checking.
ROUNDS = 30
#: A search may overrate a figure by this part before it is corrected.
CALIBRATED = 1e-4


class Limited(Protocol[T]):
    """A search on some members, with a model of their figures that is quicker than the check."""

    def cheapest(self, price: float, start: T | None) -> T:
        """Return a minimum under this price: near the start, or without one the best of many."""

    def safest(self, start: T) -> T:
        """Return the first that keeps the limits, or else the nearest to that."""

    def ratios(self, found: T) -> np.ndarray:
        """Return the model's ratio for each limit and member."""


def within_limits(
    pose: Callable[[np.ndarray, np.ndarray], Limited[T]],
    judge: Callable[[T], np.ndarray],
    members: np.ndarray,
    shape: tuple[int, int],
) -> T:
    """Return a minimum that keeps the limits by the ``judge``, or what came nearest to one.

    ``pose`` takes the members to watch, and the factors by which its ratios on them have been too
    low. ``judge`` returns the true ratios on all members, of that ``shape``; in further rows it may
    name more reasons to watch a member.
    """
    bias, price, found, kept = np.ones(shape), PRICES[0], None, None
    for _ in range(ROUNDS):
        search = pose(members, bias[:, members])
        found, price = _feasible(search, found, price)
        modelled, ratios = search.ratios(found), judge(found)
        true, worst = ratios[: len(bias), members], ratios.max(axis=0)
        if ratios[: len(bias)].max(initial=0) <= 1:
            kept = found
        others = np.flatnonzero(worst > max(1.0, worst[members].max()))
        top, believed = true.max(initial=0), modelled.max(initial=0)
        misjudged = believed <= 1 < top or believed > (1 + CALIBRATED) * max(
            top, 1 - 2 * CALIBRATED
        )
        if not (others.size or misjudged) or not np.isfinite(top + believed):
            break
        bias[:, members] *= true / modelled
        members = np.append(members, others[np.argsort(-worst[others])[:ADDED]])
    assert found is not None
    return found if kept is None else kept


def _feasible(search: Limited[T], start: T | None, least: float) -> tuple[T, float]:
    """Return a minimum that keeps the limits by the model, and the price that it took."""

    def keeps(found: T) -> bool:
        return bool(search.ratios(found).max(initial=0) <= 1)

    if keeps(found := search.cheapest(least, start)):
        return found, least
    if keeps(safe := search.safest(found)):
        for price in PRICES:
            if price > least and keeps(found := search.cheapest(price, safe)):
                return found, price
    return safe, least
