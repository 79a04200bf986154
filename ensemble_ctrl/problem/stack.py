"""The validated matrices of all members."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..numerics.linalg import weighted_sum
from ..numerics.spectrum import eigenvalues
from ..support.storage import Stored, frozen
from ..support.text import count
from .arrays import nonnegative
from .response import PlantResponse

#: A rate of this much per step shrinks a state below the rounding of double precision.
MAX_RATE_PER_STEP = 36

Timebase = float | bool | None


@dataclass(frozen=True, eq=False, repr=False)
class Stack(Stored):
    """The members' matrices as read-only arrays, members first.

    Attributes
    ----------
    A, B, C, D : ndarray
        Of shapes (members, n, n), (members, n, m), (members, p, n) and (members, p, m).
    weights : ndarray
        Positive, with sum 1.
    dt : float, True or None
        The time base, as in python-control. None counts as continuous time.
    unused : ndarray or None
        None if the states mean the same on every member. For transfer functions and members of
        different orders, how many of each member's first states only fill it up to n.
    responses : tuple
        Empty, unless a member has dead time or is measured. It then holds the members themselves,
        and the matrices only approximate them, for scaling and for starts.

    Examples
    --------
    >>> ens = ec.EnsembleStateSpace.from_function(ec.models.oscillator, [1, 2, 3])
    >>> ens.stack.A[:, 1, 1]
    array([-1., -2., -3.])
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    weights: np.ndarray
    dt: Timebase
    unused: np.ndarray | None = None
    responses: tuple[PlantResponse, ...] = ()

    def __len__(self) -> int:
        return len(self.A)

    def __repr__(self) -> str:
        return f"<Stack: {self.describe()}>"

    @property
    def n(self) -> int:
        """States of one member."""
        return self.A.shape[1]

    @property
    def m(self) -> int:
        """Inputs."""
        return self.B.shape[2]

    @property
    def p(self) -> int:
        """Outputs of one member."""
        return self.C.shape[1]

    @property
    def discrete(self) -> bool:
        """Whether time is discrete."""
        return bool(self.dt)

    @property
    def period(self) -> float:
        """The sampling time, or 1 where none is given."""
        return float(self.dt or 1)

    @property
    def sampling_time(self) -> float:
        """The `period` in discrete time, and zero in continuous time."""
        return self.period * self.discrete

    @cached_property
    def poles(self) -> np.ndarray:
        """The eigenvalues of each A."""
        return frozen(eigenvalues(self.A))

    @property
    def members(self) -> str:
        """How many there are, and their time base if it is discrete, for a result's title."""
        dt = self.dt if self.dt is True else f"{self.period:g}"
        return count(len(self), "member") + f" at dt = {dt}" * self.discrete

    def describe(self) -> str:
        """Return the sizes and the time base in words."""
        sizes = map(count, (self.n, self.m, self.p), ("state", "input", "output"))
        time = f"dt = {self.dt}" if self.discrete else "continuous time"
        return f"{count(len(self), 'member')}, each with {', '.join(sizes)}; {time}"

    def decay_rates(self, poles: np.ndarray) -> np.ndarray:
        """Return the exponential decay rate of each pole, per unit of time."""
        with np.errstate(divide="ignore"):
            return -np.log(np.abs(poles)) / self.period if self.discrete else -poles.real

    def with_unused_decaying(self, rate: float = 0.0) -> Stack:
        """Let the unused states decay at the members' own speed, and faster than ``rate``."""
        if self.unused is None or not self.unused.any():
            return self
        filling = (np.arange(self.n) < self.unused[:, None])[:, None] * np.eye(self.n)
        A = self.A * (1 - filling)
        pole = 0.0 if self.discrete else -(np.abs(eigenvalues(A)).max() or 1.0) - 2 * rate
        return replace(self, A=A + pole * filling)

    def are_unused(self, poles: np.ndarray) -> np.ndarray:
        """Tell which poles of loops around these members belong to unused states."""
        if self.unused is None:
            return np.zeros(poles.shape, dtype=bool)
        ranks = np.abs(poles - self.A[:, :1, 0]).argsort(axis=1).argsort(axis=1)
        return ranks < self.unused[:, None]

    def matches(self, other: Stack) -> bool:
        """Tell whether the members are the same, in the same order."""
        same = all(np.array_equal(getattr(self, M), getattr(other, M)) for M in "ABCD")
        return (
            same
            and len(self.responses) == len(other.responses)
            and all(
                ours is theirs or np.array_equal(ours.at(s := 1j * ours.omega), theirs.at(s))
                for ours, theirs in zip(self.responses, other.responses)
            )
        )

    @cached_property
    def rational(self) -> np.ndarray:
        """Which members the matrices describe exactly."""
        return np.array([each.rational for each in self.responses] or [True] * len(self))

    @cached_property
    def measured(self) -> np.ndarray:
        """Which members are known only by data."""
        return np.array([each.end < math.inf for each in self.responses] or [False] * len(self))

    def take(self, indices: np.ndarray, weights: np.ndarray | None = None) -> Stack:
        """Return the given members, their weights scaled to sum 1."""
        A, B, C, D = (
            repeated(M[0], len(indices)) if M.strides[0] == 0 else M[indices]
            for M in (self.A, self.B, self.C, self.D)
        )
        weights = self.weights[indices] if weights is None else weights
        unused = None if self.unused is None else self.unused[indices]
        responses = tuple(self.responses[k] for k in indices) if self.responses else ()
        return Stack(A, B, C, D, weights / weights.sum(), self.dt, unused, responses)

    def idle(self) -> Stack:
        """Return one member with our signals and no response, whose one state is unused."""
        pole = 0.0 if self.discrete else -max(each.band[1] for each in self.responses)
        B, C, D = (np.zeros((1, *shape)) for shape in ((1, self.m), (self.p, 1), (self.p, self.m)))
        return Stack(np.full((1, 1, 1), pole), B, C, D, np.ones(1), self.dt, np.ones(1, dtype=int))

    def mean(self) -> Stack:
        """Return the weighted mean plant. An entry that the members share stays exact."""
        A, B, C, D = (
            M[:1] + weighted_sum(self.weights, M - M[0]) for M in (self.A, self.B, self.C, self.D)
        )
        return Stack(A, B, C, D, np.ones(1), self.dt)

    def discounted(self, rate: float) -> Stack:
        """Return the members whose plain cost is ours weighted by ``exp(-rate * t)``."""
        if not rate:
            return self
        shift, factor = self.discounting(rate)
        return replace(self, A=factor * self.A - shift * np.eye(self.n), B=factor * self.B)

    def check_rate(self, rate: object, name: str) -> float:
        """Validate a discount or a decay rate."""
        rate = nonnegative(rate, name)
        if self.discrete and rate * self.period > MAX_RATE_PER_STEP:
            raise ValueError(
                f"{name} is per unit of time, and {name} * dt may be at most {MAX_RATE_PER_STEP}, "
                f"not {rate * self.period:g}"
            )
        return rate

    def discounting(self, rate: float) -> tuple[float, float]:
        """Return the shift of A, and the factor on A and B, that apply a discount."""
        return (0.0, math.exp(-rate * self.period / 2)) if self.discrete else (rate / 2, 1.0)

    def merged(self) -> tuple[Stack, np.ndarray]:
        """Merge members with equal A and B, adding their weights and keeping their order.

        Also return, for each of our members, its index in the merged stack.
        """
        # Adding zero turns -0.0 into 0.0, so that equal numbers have equal bytes.
        rows = np.concatenate([self.A, self.B], axis=2).reshape(len(self), -1) + 0.0
        keys = np.ascontiguousarray(rows).view(f"V{rows[0].nbytes}").ravel()
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        if len(first) == len(self):
            return self, np.arange(len(self))
        group = np.argsort(np.argsort(first))[group]
        return self.take(np.sort(first), np.bincount(group, self.weights)), group


def repeated(M: np.ndarray, members: int) -> np.ndarray:
    """Return a stack that shows one matrix for every member, without copies."""
    return np.broadcast_to(M, (members, *M.shape[-2:]))


def is_shared(M: np.ndarray) -> bool:
    """Tell whether all members have the same matrix."""
    return M.strides[0] == 0 or bool((M[0] == M).all())
