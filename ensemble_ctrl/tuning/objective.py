"""The members' true closed-loop cost as a function of the gain, with its gradient."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.linalg import inner, weighted_sum
from ..numerics.lyapunov import Doubling
from ..numerics.parallel import map_chunks
from ..problem.cost import Cost
from ..problem.stack import Stack


@dataclass(frozen=True)
class Terms:
    """Costs and gradients of some pieces, members or means, at one gain.

    A piece's Hessian is roughly ``dK -> input_weight @ dK @ excitation``.
    """

    values: np.ndarray
    gradients: np.ndarray
    input_weight: np.ndarray
    excitation: np.ndarray

    def mean(self, weights: np.ndarray) -> Terms:
        """Combine the pieces into one."""
        sizes = weights * np.trace(self.excitation, axis1=1, axis2=2) + np.finfo(float).tiny
        return Terms(
            weighted_sum(weights, self.values)[None],
            weighted_sum(weights, self.gradients)[None],
            weighted_sum(sizes / sizes.sum(), self.input_weight)[None],
            weighted_sum(weights, self.excitation)[None],
        )


@dataclass(frozen=True)
class MemberCosts:
    """Each member's cost under ``u = -K x``, or under ``u = -K C x`` if ``output``.

    The covariance of the initial state is one matrix, or a stack.
    """

    stack: Stack
    cost: Cost
    covariance: np.ndarray
    output: bool

    def shifted(self, rate: float) -> MemberCosts:
        """Return costs that are finite exactly where every mode decays faster than ``rate``.

        They weigh every member and every state alike, and start from every state, so no mode can
        slip by unseen.
        """
        identity = np.eye(self.stack.n)
        cost = Cost(identity, self.cost.R, np.zeros_like(self.cost.N))
        alike = replace(self.stack, weights=np.full(len(self.stack), 1 / len(self.stack)))
        return MemberCosts(alike.discounted(-2 * rate), cost, identity, self.output)

    def take(self, indices: np.ndarray, weights: np.ndarray | None = None) -> MemberCosts:
        """Restrict to some members."""
        return replace(
            self, stack=self.stack.take(indices, weights), covariance=self._start(indices)
        )

    def _start(self, members: np.ndarray | slice) -> np.ndarray:
        return self.covariance if self.covariance.ndim == 2 else self.covariance[members]

    def loops(self, K: np.ndarray, chunk: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Return the closed-loop matrices, and the gain on the states."""
        G = K @ self.stack.C[chunk] if self.output else K
        return self.stack.A[chunk] - self.stack.B[chunk] @ G, G

    def values(self, K: np.ndarray) -> np.ndarray:
        """Return the costs, inf for an unstable member."""

        def kernel(chunk: slice) -> np.ndarray:
            F, G = self.loops(K, chunk)
            doubling = Doubling.of(F, self.stack.discrete)
            values = inner(doubling.cost(self.cost.closed(G)), self._start(chunk))
            return np.where(doubling.converged & (values >= 0), values, np.inf)

        with np.errstate(all="ignore"):
            return np.concatenate(map_chunks(kernel, len(self.stack), self.stack.n**2))

    def terms(self, K: np.ndarray) -> Terms | None:
        """Return each member's cost and its gradient, or None if one is unstable."""
        with np.errstate(all="ignore"):
            parts = map_chunks(
                lambda chunk: self._terms(K, chunk), len(self.stack), self.stack.n**2
            )
        if not all(parts):
            return None
        return Terms(*(parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts))))

    def _terms(self, K: np.ndarray, chunk: slice) -> tuple[np.ndarray, ...]:
        B, cost, discrete = self.stack.B[chunk], self.cost, self.stack.discrete
        F, G = self.loops(K, chunk)
        doubling = Doubling.of(F, discrete)
        if not doubling.converged.all():
            return ()
        P, L = doubling.cost(cost.closed(G)), doubling.gramian(self._start(chunk))
        values, BP = inner(P, self._start(chunk)), B.mT @ P
        if not (values >= 0).all():
            return ()
        seen = L @ self.stack.C[chunk].mT if self.output else L
        return (
            values,
            2 * (cost.R @ G - cost.N.T - (BP @ F if discrete else BP)) @ seen,
            cost.R + BP @ B if discrete else np.broadcast_to(cost.R, (len(F), *cost.R.shape)),
            2 * (self.stack.C[chunk] @ seen if self.output else L),
        )


@dataclass(frozen=True)
class Objective:
    """The largest of some pieces: the mean cost alone, or each member's if ``worst``.

    Every piece also carries ``strength * log(mean barrier cost)``, which repels the gain from
    where the barrier's members turn unstable.
    """

    costs: MemberCosts
    worst: bool = False
    barrier: MemberCosts | None = None
    strength: float = 0.0

    def value(self, K: np.ndarray) -> float:
        """Return the objective without its barrier term, or inf past the barrier."""
        if self.barrier and np.isinf(self.barrier.values(K)).any():
            return np.inf
        values = self.costs.values(K)
        return float(values.max() if self.worst else self.costs.stack.weights @ values)

    def __call__(self, K: np.ndarray) -> tuple[Terms, float] | None:
        """Return the pieces and the size of the cost, or None where K is not admissible."""
        wall = self.barrier.terms(K) if self.barrier else None
        terms = None if self.barrier and wall is None else self.costs.terms(K)
        if terms is None:
            return None
        if not self.worst:
            terms = terms.mean(self.costs.stack.weights)
        size = float(terms.values.max())
        if wall:
            wall = wall.mean(np.ones(len(wall.values)))
            factor = self.strength / wall.values[0]
            terms = Terms(
                terms.values + self.strength * np.log(wall.values),
                terms.gradients + factor * wall.gradients,
                terms.input_weight,
                terms.excitation + factor * wall.excitation,
            )
        return terms, size
