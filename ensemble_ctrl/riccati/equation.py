"""What every solver takes and returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..numerics.linalg import block_diagonal, power_of_two
from ..problem.cost import Cost, is_singular
from ..problem.stack import Stack
from ..problem.units import Units
from .time_budget import TimeBudget

#: The accuracy that a gain must reach, relative to its largest entry.
TOLERANCE = 1e-6
#: Most states of a dense equation: at this size a solve takes minutes.
MAX_DENSE_STATES = 2000


class SolverFailure(Exception):
    """A solver gave up. The message completes the sentence "<solver> ..."."""


@dataclass(frozen=True)
class Equation:
    """A dense Riccati equation, of whose gain G only ``K = G @ extension`` is wanted.

    Its matrices are ``factor * A - shift * I``, ``factor * B``, ``weights[:, None] * Q`` and
    ``weights[:, None] * N``. These products are left to the solver: in an ill-conditioned
    problem, rounding them to double precision would already change K.
    """

    A: np.ndarray
    B: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    N: np.ndarray
    weights: np.ndarray
    extension: np.ndarray
    discrete: bool
    shift: float = 0.0
    factor: float = 1.0

    def rounded(self) -> Equation:
        """Return the equation with its discount and weights multiplied out."""
        size, weights = len(self.A), self.weights[:, None]
        return replace(
            self,
            A=self.factor * self.A - self.shift * np.eye(size),
            B=self.factor * self.B,
            Q=weights * self.Q,
            N=weights * self.N,
            weights=np.ones(size),
            shift=0.0,
            factor=1.0,
        )

    def uncrossed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return A, G and Q of a `rounded` equation, as `without_cross_term` does."""
        return without_cross_term(self.A, self.B, self.Q, self.R, self.N)


def optimal_gain(
    A: np.ndarray, B: np.ndarray, R: np.ndarray, N: np.ndarray, X: np.ndarray, discrete: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gain that is best against the cost-to-go X, and the input weight it divides by."""
    BX = B.mT @ X
    if discrete:
        R, BX = R + BX @ B, BX @ A
    return np.linalg.solve(R, BX + N.mT), R


def without_cross_term(
    A: np.ndarray, B: np.ndarray, Q: np.ndarray, R: np.ndarray, N: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return A, ``G = B R^-1 B'`` and Q of the equivalent problem with N = 0."""
    R_inverse = np.linalg.inv(R)
    feedthrough = R_inverse @ N.mT
    return A - B @ feedthrough, B @ R_inverse @ B.mT, Q - N @ feedthrough


@dataclass(frozen=True)
class Loop:
    """An equation's optimal closed loop ``F = A - B gain``, in states ``basis^-1 x``.

    The states are chosen by `normalizing_basis`. In the equation's own, F may be huge while its
    poles are modest, and then rounding ruins every computation with it.
    """

    F: np.ndarray
    B: np.ndarray
    gain: np.ndarray
    input_weight: np.ndarray
    basis: np.ndarray


def normalizing_basis(X: np.ndarray, floor: float = 1.0) -> np.ndarray:
    """Return T, with orthogonal columns, that brings X's eigenvalues above the floor down to it."""
    values, vectors = np.linalg.eigh(X)
    return vectors * np.sqrt(floor / np.maximum(values, floor))


@dataclass(frozen=True)
class Solution:
    """A gain K with an entrywise estimate of its error.

    ``terms`` is the sum of the moduli of the blocks that add up to K. The dense solvers add
    the solution X, its whole ``gain``, and a function that gives its closed ``loop``.
    """

    K: np.ndarray
    deviation: np.ndarray
    terms: np.ndarray
    solver: str
    X: np.ndarray | None = None
    gain: np.ndarray | None = None
    loop: Callable[[], Loop] | None = None


@dataclass(frozen=True)
class Problem:
    """The extended Riccati equation of distinct members, by blocks and in balanced units."""

    stack: Stack
    cost: Cost
    discount: float
    units: Units
    budget: TimeBudget
    tolerance: float = TOLERANCE
    #: If set, "krylov" takes one basis that leaves out this much, and the caller judges the effect.
    truncation: float = 0.0

    @classmethod
    def balanced(cls, stack: Stack, cost: Cost, discount: float = 0.0) -> Problem:
        """Pose the problem of members and weights that are in the user's units."""
        units = Units.balancing(stack, cost)
        return cls(units.stack(stack), units.cost(cost), discount, units, TimeBudget())

    @property
    def states(self) -> int:
        """The size of the extended equation."""
        return len(self.stack) * self.stack.n

    @cached_property
    def discounted(self) -> Stack:
        """The members with the discount applied, in double precision."""
        return self.stack.discounted(self.discount)

    @cached_property
    def member_scales(self) -> np.ndarray:
        """Factors on each member's states, near the root of its weight, that even out Q."""
        return power_of_two(np.sqrt(self.stack.weights))

    @cached_property
    def semidefinite(self) -> bool:
        """Whether the cost may overlook a mode."""
        return is_singular(self.cost.joint)

    def equation(self, members: np.ndarray | slice = slice(None)) -> Equation:
        """Assemble the dense blocks of the given members."""
        stack, cost, n = self.stack, self.cost.take(members), self.stack.n
        scales, weights = self.member_scales[members], stack.weights[members]
        if len(scales) * n > MAX_DENSE_STATES:
            raise SolverFailure(
                f"needs a dense equation of {len(scales) * n:,} states, "
                f"and the limit is {MAX_DENSE_STATES:,}"
            )
        scale = scales[:, None, None]
        return Equation(
            block_diagonal(stack.A[members]),
            (scale * stack.B[members]).reshape(-1, stack.m),
            block_diagonal(cost.Q / scale**2),
            cost.R,
            (cost.N / scale).reshape(-1, stack.m),
            np.repeat(weights, n),
            (scale * np.eye(n)).reshape(-1, n),
            stack.discrete,
            *stack.discounting(self.discount),
        )

    def error(self, solution: Solution) -> float:
        """Return the relative error of K: the worse of that in the user's units and in ours."""
        K, deviation, gain = solution.K, solution.deviation, self.units.gain
        return max(relative(deviation, K), relative(deviation * gain, K * gain))

    @cached_property
    def factors(self) -> np.ndarray:
        """The factors from the user's stacked states to those of `equation`."""
        return np.outer(self.member_scales, 1 / self.units.states).ravel()

    def in_user_units(self, X: np.ndarray) -> np.ndarray:
        """Convert solutions of `equation` to the user's units."""
        return X * np.outer(self.factors, self.factors)


def relative(deviation: np.ndarray, value: np.ndarray) -> float:
    """Return the ratio of the largest entries, with 0 / 0 = 0 and anything not finite as inf."""
    top, bottom = float(np.abs(deviation).max()), float(np.abs(value).max())
    if not math.isfinite(top + bottom):
        return math.inf
    return top / bottom if bottom else (math.inf if top else 0.0)
