"""A region for the poles of a diagram's closed loop."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Self

import numpy as np

from ..analysis.frequency.exact_paths import ExactPaths
from ..blocks.tunable import Signals
from ..diagram.wiring import Diagram, Path
from ..numerics.frequency_response import continuous
from ..numerics.linalg import balanced
from ..numerics.spectrum import eigenvalues
from ..plants.closed_loops import Terms
from ..plants.diagram_loops import PathLoops
from ..problem.dead_time import PADE_RANGE
from ..problem.stack import Stack
from .diagram_goal import DiagramGoal, Figure, Members, read_band, read_limits
from .member_limits import Limit

#: A pole that is outside a band by less than this factor may have been moved there by the search.
NEAR_EDGE = 1.02


class Poles(DiagramGoal):
    """A region for the poles of the plant and the controller in closed loop. Give a limit or more.

    With an `opening`, the poles are those of the loops that stay closed. A pole z in discrete time
    counts as ``log(z) / dt``, and as no faster than one at 0.001.

    Measured members have no poles, and are refused. Under dead time there are infinitely many, so
    any limit but one on the decay rate of all needs a `band` that ends by 6 over the dead time.

    Parameters
    ----------
    decay_rate : float, optional
        The least ``-Re(pole)``.
    damping : float, optional
        The least damping ratio, ``-Re(pole) / |pole|``.
    max_frequency : float, optional
        The largest ``|pole|``.
    band : (float, float), optional
        Only the poles count whose ``|pole|`` lies in it. Tuning can also meet the limits by moving
        a mode out of the band, so end that well above the modes that you mean.
    name, opening, members
        As in `PeakGain`.

    Examples
    --------
    >>> goal = ec.goals.Poles(damping=0.7)
    >>> ec.check_goals(ct.tf(1, [1, 1, 0]), ct.tf(1, 1), goal).values.round(3)
    array([[1.4]])
    """

    limits: dict[str, float]

    def __init__(
        self,
        *,
        decay_rate: Limit | None = None,
        damping: Limit | None = None,
        max_frequency: Limit | None = None,
        band: Sequence[float | None] | None = None,
        name: str | None = None,
        opening: Signals | None = None,
        members: Members | None = None,
    ) -> None:
        super().__init__(Path(), name, opening, members)
        self.band = read_band(band)
        self._limited(decay_rate=decay_rate, damping=damping, max_frequency=max_frequency)

    def _read(self, given: Mapping[str, object]) -> dict[str, object]:
        if (limits := read_limits("Poles", **given)).get("damping", 0) > 1:
            raise ValueError(f"damping is a ratio of at most 1, not {limits['damping']:g}")
        return {"limits": limits}

    def _connected(self, diagram: Diagram, plants: Stack) -> Self:
        goal = super()._connected(diagram, plants)
        if goal.opening and set(goal.opening) <= set(diagram.driven):
            looped = diagram.influences(plants, goal.opening).diagonal()
            goal.inputs = goal.outputs = tuple(x for x, on in zip(diagram.signals, looped) if on)
            if not goal.inputs:
                raise ValueError("its opening leaves no loop closed")
        return goal

    def _check_members(self, members: Stack) -> None:
        if members.measured.any():
            raise ValueError(
                "measured members have no poles. Apply it to the models by members=, or limit "
                "PeakGain, LoopMargins or a settling time instead"
            )
        lags = [each.delay.max() for each in members.responses if not each.rational]
        if lags and not self._slowest_only and self.band[1] > (top := PADE_RANGE / max(lags)):
            raise ValueError(
                "under dead time a loop has poles of any frequency and of ever less damping. Limit "
                f"decay_rate alone, or give a band that ends by {top:.4g}"
            )

    @property
    def _slowest_only(self) -> bool:
        return set(self.limits) == {"decay_rate"} and self.band == (0, np.inf)

    @property
    def _frequencies(self) -> list[float]:
        return [limit for key, limit in self.limits.items() if key != "damping"]

    def _widened(self) -> Self:
        """Return it with a slightly wider band."""
        goal = copy.copy(self)
        goal.band = self.band[0] / NEAR_EDGE, self.band[1] * NEAR_EDGE
        return goal

    def _counted(self, poles: np.ndarray, dt: float) -> np.ndarray:
        """Return poles as values of s, or NaN outside the band."""
        s = continuous(poles, dt) if dt else poles
        return np.where((np.abs(s) >= self.band[0]) & (np.abs(s) <= self.band[1]), s, np.nan)

    def _proportions(self) -> tuple[Hashable, list[float]]:
        return (), [1 / x if key == "max_frequency" else x for key, x in self.limits.items()]

    def _evaluate(self, loops: PathLoops, exact: bool) -> list[Terms]:
        def ratios(key: str, limit: float, poles: np.ndarray) -> np.ndarray:
            s = self._counted(poles, loops.plants.plant.dt)
            if key == "max_frequency":
                return np.abs(s) / limit
            return limit * (np.abs(s) if key == "damping" else 1) / np.abs(s.real)

        return [loops.of_poles(partial(ratios, *pair)) for pair in self.limits.items()]

    def _poles(self, systems: Stack) -> np.ndarray:
        """Return the members' poles, with NaN for unused states."""
        poles = eigenvalues(balanced(systems.A)[0])
        return np.where(systems.are_unused(poles), np.nan, poles)

    def _verify(self, systems: Stack) -> list[Figure]:
        s = self._counted(self._poles(systems), systems.sampling_time)
        figures = {
            "decay_rate": np.fmin.reduce(-s.real, axis=1, initial=np.inf),
            "damping": np.fmin.reduce(-s.real / np.abs(s), axis=1, initial=np.inf),
            "max_frequency": np.fmax.reduce(np.abs(s), axis=1, initial=0),
        }
        if isinstance(systems, ExactPaths) and self._slowest_only:
            pairs = zip(systems.loops.members, figures["decay_rate"])
            figures["decay_rate"] = np.array([loop.decay_rate(rate) for loop, rate in pairs])
        return [
            Figure(key.replace("_", " "), figures[key], limit, key != "max_frequency")
            for key, limit in self.limits.items()
        ]
