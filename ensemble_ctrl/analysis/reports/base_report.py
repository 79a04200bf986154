"""What every report derives from its members' stability, decay rates and costs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...errors import UnstableMemberWarning, warn
from ...numerics.linalg import weighted_sum
from ...support.printing import Printed
from ...support.text import name_members


class BaseReport(Printed):
    """The base of `Report` and `SparseReport`: the figures of all members together."""

    if TYPE_CHECKING:

        @property
        def _weights(self) -> np.ndarray: ...
        @property
        def unstable(self) -> np.ndarray: ...
        @property
        def decay_rate(self) -> np.ndarray: ...
        @property
        def cost(self) -> np.ndarray: ...
        @property
        def _remarks(self) -> list[tuple[str, str]]: ...

    @property
    def stable(self) -> bool:
        """Whether every member is stable."""
        return not self.unstable.size

    def _mean(self, values: np.ndarray) -> float:
        return float(weighted_sum(self._weights, values))

    @property
    def mean_cost(self) -> float:
        """The weighted mean of the costs."""
        return self._mean(self.cost)

    @property
    def worst_cost(self) -> float:
        """The largest cost."""
        return float(self.cost.max())

    @property
    def worst_member(self) -> int:
        """The costliest member; of several with infinite cost, the one that grows fastest."""
        tied = np.flatnonzero(self.cost == self.worst_cost)
        return int(tied[self.decay_rate[tied].argmin()])

    @property
    def _rows(self) -> list[tuple[str, str]]:
        """Labelled lines, with any remarks on the verdict."""
        slowest, failed = np.nan_to_num(self.decay_rate, nan=np.inf).argmin(), self.unstable
        decay = ("slowest decay", f"{self.decay_rate[slowest]:.4g} (member {slowest})")
        return [
            ("stable", f"NO: K fails on {name_members(failed)}" if failed.size else "every member"),
            *self._remarks,
            *[decay] * (not np.isnan(self.decay_rate[slowest])),
            ("mean cost", f"{self.mean_cost:.6g}"),
            ("worst cost", f"{self.worst_cost:.6g} (member {self.worst_member})"),
        ]

    def _failure(self, method: str) -> str:
        """Say that the gain of a design method does not stabilize."""
        return (
            f"the gain of {method} leaves {name_members(self.unstable)} unstable "
            f"(slowest decay rate {self.decay_rate.min():.3g}). Do not use it as it is"
        )

    def _warn_if_unstable(self, method: str) -> None:
        if not self.stable:
            advice = "; tune_lqr seeks a gain that stabilizes every member."
            warn(self._failure(method) + advice, UnstableMemberWarning)
