"""Stop a search that has come onto the way of another: it would only follow it to the same end."""

from __future__ import annotations

import contextlib

import numpy as np

from .objective import Search, Source

#: Gains are on one trail if no entry differs by more than this part of itself, and a little more
#: by the size of the whole gain.
NEAR, SLACK = 0.1, 0.01


class Trails:
    """The admissible gains that some searches have passed, and the evaluations that they took.

    Each kind of costs has its own trails, so a stabilizing gain never follows one that is not yet.
    """

    def __init__(self) -> None:
        self.passed: dict[Source, tuple[np.ndarray, np.ndarray]] = {}
        self.last: dict[int, np.ndarray] = {}
        self.joined: dict[int, int] = {}
        self.evaluations = 0

    def follow(self, index: int, search: Search[None], *, joining: bool) -> Search[None]:
        """Run a search to its end or, if ``joining``, until it meets the trail of another."""
        point = None
        with contextlib.suppress(StopIteration):
            while index not in self.joined:
                objective, K = search.send(point)
                point = yield objective, K
                self.evaluations += 1
                if joining and point:
                    self._visit(index, objective.costs, K.reshape(-1, 1))

    def leader(self, index: int) -> int:
        """Return the search whose end is also this one's."""
        return self.leader(self.joined[index]) if index in self.joined else index

    def _visit(self, index: int, costs: Source, K: np.ndarray) -> None:
        size = np.abs(K)
        reach = NEAR * size + SLACK * size.max()
        if index in self.last and (np.abs(self.last[index] - K) <= reach).all():
            return
        gains, owners = self.passed.get(costs, (K[:, :0], np.zeros(0, dtype=int)))
        self.last[index], others = K, owners != index
        if (met := owners[others & (np.abs(gains - K) <= reach).all(axis=0)]).size:
            self.joined[index], self.passed[costs] = int(met[0]), (gains[:, others], owners[others])
        else:
            self.passed[costs] = np.concatenate([gains, K], 1), np.concatenate([owners, [index]])
