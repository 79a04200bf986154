"""The problem that the optimizer solves, and the merit function that a descent minimizes.

::

    minimize  max f_i(x)   subject to  c_j(x) <= 1,  on a domain where all f_i and b are finite

    merit(x) = max f_i(x) (1 + rho max(0, c_j(x) - 1)) + mu b(x)

The f_i and c_j are its *pieces*. The penalty is exact: if rho exceeds the Lagrange multipliers, a
minimum keeps the constraints. The barrier b grows without bound at the edge of the domain (Nocedal
and Wright, Numerical Optimization, chapters 17 and 19).

A descent is a generator. It yields an objective and an x, and is sent the `Point` there, or None
outside the domain. `run_together` serves many descents with one batched evaluation per round.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Sequence
from enum import Enum, auto
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from .bfgs import Inverse

T = TypeVar("T")

#: The part of a limit by which a descent aims inside it, so that it need not converge exactly.
MARGIN = 1e-5


class Pieces(NamedTuple):
    """Values as (points, pieces), and their gradients as (points, pieces, parameters)."""

    values: np.ndarray
    gradients: np.ndarray


class Evaluation(NamedTuple):
    """A problem at some points. A cost or the barrier is infinite outside the domain."""

    costs: Pieces
    constraints: Pieces | None
    barrier: Pieces | None
    #: For a point's index, factors w and mu: about the inverse Hessian of ``w' f + mu b``.
    metric: Callable[[int, np.ndarray, float], Inverse]
    #: Whether every piece is differentiable.
    smooth: bool = True
    #: The relative decrease that the gradients are too inaccurate to find.
    accuracy: float = 0.0
    #: Any larger `MARGIN` that the errors of the constraints call for.
    margin: float = 0.0


class Escape(Enum):
    """Where the minima go as the barrier is weakened, if they do not settle inside the domain."""

    #: To an edge of the domain that is meant as a constraint.
    CONSTRAINT = auto()
    BOUNDARY = auto()
    INFINITY = auto()


class Attempt(NamedTuple):
    """Where a search for the domain ended, and how far inside that is; negative if outside."""

    x: np.ndarray
    depth: float


class Problem(Protocol):
    """What the optimizer asks of a problem."""

    def evaluate(self, x: np.ndarray, shifts: Sequence[float | np.ndarray]) -> Evaluation:
        """Evaluate the rows of x, each on the domain of its `Objective.shift`."""

    def is_interior(self, x: np.ndarray) -> bool:
        """Tell whether a point of the domain is inside it by more than rounding."""

    def restore(self, x: np.ndarray, evaluations: float, gently: bool) -> Search[Attempt]:
        """Seek the domain from outside; ``gently``, so as to keep what is good in x."""

    def escape(self, first: np.ndarray, last: np.ndarray) -> Escape | None:
        """Compare the minima under the strongest and the weakest barrier."""

    @property
    def without_cost(self) -> Problem:
        """The same constraints under the constant cost 1."""

    @property
    def without_gradients(self) -> Problem:
        """The same, but its gradients need not be right."""

    @property
    def has_barrier(self) -> bool:
        """Whether there is a b."""

    @property
    def coercive(self) -> bool:
        """Whether the cost grows without bound with x."""

    @property
    def accurate_metric(self) -> bool:
        """Whether the merit function is smooth, and its metric nearly its Hessian."""

    @property
    def infeasible(self) -> bool:
        """Whether the domain is known to be empty."""

    @property
    def floor(self) -> float:
        """A cost that is low enough."""

    @property
    def maxiter(self) -> int:
        """The most iterations of the last descent."""

    @property
    def effort(self) -> float:
        """The work of one evaluation, where that of the smallest problem is 1."""

    @property
    def batch(self) -> int:
        """The most points that are evaluated at once."""


class Point(NamedTuple):
    """The merit function at one x: its largest piece, plus the largest of the last ``penalties``.

    ``cost`` is its value without the barrier, and ``violation`` the largest constraint.
    """

    values: np.ndarray
    gradients: np.ndarray
    penalties: int
    cost: float
    barrier: float
    violation: float
    #: Takes the pieces' multipliers, and returns about the inverse Hessian of the Lagrangian.
    metric: Callable[[np.ndarray], Inverse]
    smooth: bool
    accuracy: float

    def merit(self, values: np.ndarray) -> float:
        """Return the merit function if the pieces had these values."""
        if not self.penalties:
            return float(values.max())
        return float(values[: -self.penalties].max() + values[-self.penalties :].max())


class Objective(NamedTuple):
    """A problem with the weights rho and mu. A ``shift`` moves the edge of its domain."""

    problem: Problem
    penalty_weight: float = 0.0
    barrier_weight: float = 0.0
    shift: float | np.ndarray = 0.0
    #: No step raises a constraint above this.
    max_violation: float = math.inf

    def points(self, x: Sequence[np.ndarray]) -> list[Point | None]:
        """Evaluate at some x."""
        return _points(self.problem, [self] * len(x), np.array(x))

    def costs(self, x: Sequence[np.ndarray]) -> np.ndarray:
        """Return the merit function without its barrier, or inf outside the domain."""
        points = self._replace(problem=self.problem.without_gradients).points(x)
        return np.array([point.cost if point else np.inf for point in points])


Search = Generator[tuple[Objective, np.ndarray], Point | None, T]


def run_together(searches: Iterable[Search[T]]) -> list[T]:
    """Run the searches to their ends, and return their results in order."""
    running, results = dict(enumerate(searches)), {}
    answers: dict[int, Point | None] = dict.fromkeys(running)
    while answers:
        batches = defaultdict(list)
        for index, answer in answers.items():
            try:
                objective, x = running[index].send(answer)
            except StopIteration as end:
                results[index] = end.value
            else:
                batches[objective.problem].append((index, objective, x))
        answers = {}
        for problem, batch in batches.items():
            indices, objectives, rows = zip(*batch)
            answers.update(zip(indices, _points(problem, objectives, np.array(rows))))
    return [results[index] for index in running]


def run(search: Search[T]) -> T:
    """Run one search."""
    return run_together([search])[0]


def _points(problem: Problem, objectives: Sequence[Objective], x: np.ndarray) -> list[Point | None]:
    points = []
    with np.errstate(all="ignore"):
        for first in range(0, len(x), size := problem.batch):
            _, rho, mu, shifts, _ = zip(*objectives[first : first + size])
            found = problem.evaluate(x[first : first + size], shifts)
            points += _merits(found, np.array(rho)[:, None], np.array(mu)[:, None])
    return points


def _merits(found: Evaluation, rho: np.ndarray, mu: np.ndarray) -> list[Point | None]:
    """Return the merit function at each point, for columns of the weights.

    The penalty scales the costs. Further pieces, the largest of them zero, tell how it changes.
    """
    (values, gradients), count = found.costs, len(rho)
    costs, pieces = values.max(axis=1, keepdims=True), values.shape[1]
    factors, barriers, violations = np.ones(count), np.zeros(count), np.zeros(count)
    if found.constraints:
        ratios, slopes = found.constraints
        terms = np.hstack([0 * rho, rho * (ratios - (1 - max(MARGIN, found.margin)))])
        largest, violations = terms.max(axis=1, keepdims=True), ratios.max(axis=1)
        slopes = np.hstack([np.zeros_like(slopes[:, :1]), (costs * rho)[..., None] * slopes])
        values = np.hstack([(1 + largest) * values, costs * (terms - largest)])
        gradients = np.hstack([(1 + largest[..., None]) * gradients, slopes])
        factors, costs = 1 + largest[:, 0], (1 + largest) * costs
    if found.barrier:
        values, gradients, barriers = values.copy(), gradients.copy(), found.barrier.values[:, 0]
        values[:, :pieces] += mu * found.barrier.values
        gradients[:, :pieces] += mu[..., None] * found.barrier.gradients

    def metric(k: int, multipliers: np.ndarray) -> Inverse:
        return found.metric(k, factors[k] * multipliers[:pieces], mu[k, 0])

    penalties, traits = values.shape[1] - pieces, (found.smooth, found.accuracy)
    figures = zip(costs[:, 0].tolist(), barriers.tolist(), violations.tolist())
    return [
        Point(values[k], gradients[k], penalties, *each, functools.partial(metric, k), *traits)
        if sum(each) < math.inf
        else None
        for k, each in enumerate(figures)
    ]
