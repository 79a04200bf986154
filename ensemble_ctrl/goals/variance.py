"""A limit on the variance under white noise."""

from collections.abc import Hashable, Mapping

import numpy as np

from ..analysis.frequency.exact_paths import ExactPaths
from ..analysis.reports.norm_criteria import observability_gramians
from ..analysis.time.fourier import Transform
from ..blocks.tunable import Signals
from ..numerics.linalg import inner
from ..plants.closed_loops import Terms
from ..plants.diagram_loops import PathLoops
from ..problem.arrays import positive
from ..problem.stack import Stack
from .diagram_goal import DiagramGoal, Figure, Members, between
from .member_limits import Limit


class Variance(DiagramGoal):
    """The squared H2 norm stays below a limit.

    That is the sum of the outputs' variances under white noise of unit intensity at each input; in
    discrete time, of unit variance.

    Parameters
    ----------
    inputs, outputs, name, opening, members
        As in `PeakGain`.
    limit : float, optional
        The largest variance.

    Examples
    --------
    >>> ec.check_goals(ct.tf(1, [1, 0]), ct.tf(2, 1), ec.goals.Variance("u", "y")).values
    array([[0.25]])
    """

    _from_responses = True
    limit: float

    def __init__(
        self,
        inputs: Signals,
        outputs: Signals,
        limit: Limit = 1,
        *,
        name: str | None = None,
        opening: Signals | None = None,
        members: Members | None = None,
    ) -> None:
        super().__init__(between(inputs, outputs), name, opening, members)
        self._limited(limit=limit)

    def _read(self, given: Mapping[str, object]) -> dict[str, object]:
        return {"limit": positive(given["limit"], "limit")}

    def _proportions(self) -> tuple[Hashable, list[float]]:
        return (), [1 / self.limit]

    def _evaluate(self, loops: PathLoops, exact: bool) -> list[Terms]:
        return [loops.squared_h2_norm.times(1 / self.limit)]

    def _verify(self, systems: Stack) -> list[Figure]:
        B, direct = systems.B, inner(systems.D, systems.D)
        direct = direct if systems.discrete else np.where(direct, np.inf, 0)
        if isinstance(systems, ExactPaths):
            found = [Transform(loop).variance for loop in systems.loops.members]
            return [Figure("variance", np.where(np.isinf(direct), direct, found), self.limit)]
        P = observability_gramians(systems.A, systems.C, systems.sampling_time)
        return [Figure("variance", np.maximum(inner(P, B @ B.mT), 0) + direct, self.limit)]

    def _fault(self, systems: Stack) -> str:
        if systems.discrete or not systems.D.any():
            return ""
        return "its input reaches its output directly. Pass one of them through a low-pass filter"
