"""The validated matrices of all members."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..numerics.linalg import weighted_sum
from ..numerics.spectrum import eigenvalues
from ..support.arrays import frozen, nonnegative, real_array
from ..support.storage import Stored
from ..support.text import count, shape_text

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

    @cached_property
    def poles(self) -> np.ndarray:
        """The eigenvalues of each A."""
        return frozen(eigenvalues(self.A))

    def describe(self) -> str:
        """Return the sizes and the time base in words."""
        sizes = map(count, (self.n, self.m, self.p), ("state", "input", "output"))
        time = f"dt = {self.dt}" if self.discrete else "continuous time"
        return f"{count(len(self), 'member')}, each with {', '.join(sizes)}; {time}"

    def decay_rates(self, poles: np.ndarray) -> np.ndarray:
        """Return the exponential decay rate of each pole, per unit of time."""
        with np.errstate(divide="ignore"):
            return -np.log(np.abs(poles)) / self.period if self.discrete else -poles.real

    def take(self, indices: np.ndarray, weights: np.ndarray | None = None) -> Stack:
        """Return the given members, their weights scaled to sum 1."""
        A, B, C, D = (
            repeated(M[0], len(indices)) if M.strides[0] == 0 else M[indices]
            for M in (self.A, self.B, self.C, self.D)
        )
        weights = self.weights[indices] if weights is None else weights
        return Stack(A, B, C, D, weights / weights.sum(), self.dt)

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


def make_stack(
    A: object,
    B: object,
    C: object = None,
    D: object = None,
    *,
    dt: object = 0,
    axis: int = 0,
    weights: object = None,
) -> Stack:
    """Validate matrices, each a stack along ``axis`` or one that all members share."""
    if axis not in (0, 1, 2, -1, -2, -3):
        raise ValueError(f"axis must be 0 (members first) or -1 (members last), not {axis!r}")
    given = {"A": A, "B": B} | {name: M for name, M in (("C", C), ("D", D)) if M is not None}
    arrays = {name: real_array(M, name, axis) for name, M in given.items()}
    try:
        A, B, C, D = _fitted(arrays)
    except ValueError as error:
        raise ValueError(f"{error}{_axis_hint(arrays, axis)}") from None
    return Stack(A, B, C, D, make_weights(weights, len(A)), make_timebase(dt))


def _axis_hint(arrays: dict[str, np.ndarray], axis: int) -> str:
    """Say so if the stacks would fit with the members along the other end."""
    source, layout, advice = (-1, "last, as in MATLAB", -1)
    if axis:
        source, layout, advice = (0, "first", 0)
    try:
        _fitted(
            {
                name: np.moveaxis(np.moveaxis(M, 0, axis), source, 0) if M.ndim == 3 else M
                for name, M in arrays.items()
            }
        )
    except ValueError:
        return ""
    return f". The members seem to come {layout}: pass axis={advice}"


def _fitted(arrays: dict[str, np.ndarray]) -> list[np.ndarray]:
    """Check the sizes against each other and return A, B, C, D as equally long stacks."""
    A, B = arrays["A"], arrays["B"]
    if A.size == 0:
        raise ValueError("A is empty: an ensemble needs at least one member with one state")
    A = A.reshape(1, 1) if A.size == 1 and A.ndim < 2 else A
    if A.ndim not in (2, 3) or A.shape[-1] != A.shape[-2]:
        raise ValueError(
            f"A must be a square matrix or a stack of them, but it is {shape_text(A.shape)}"
        )
    n = A.shape[-1]
    B = B.reshape(-1, 1) if B.ndim < 2 else B
    m = B.shape[-1]
    if m == 0:
        raise ValueError("B has no columns: the members need at least one input")
    C = np.atleast_2d(arrays.get("C", np.eye(n)))
    p = C.shape[-2]
    D = arrays.get("D", np.zeros(()))
    if D.ndim == 0 and D == 0:
        D = np.zeros((p, m))
    elif D.ndim < 2 and 1 in (p, m) and D.size == p * m:
        D = D.reshape(p, m)

    matrices = {"A": A, "B": B, "C": C, "D": D}
    for name, shape in (("B", (n, m)), ("C", (p, n)), ("D", (p, m))):
        if matrices[name].ndim > 3 or matrices[name].shape[-2:] != shape:
            raise ValueError(
                f"{name} must be {shape_text(shape)}, or a three-dimensional stack of such "
                f"matrices, to fit members with {count(n, 'state')}, "
                f"but it is {shape_text(arrays[name].shape)}"
            )
    lengths = {name: len(M) for name, M in matrices.items() if M.ndim == 3}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"the stacks differ in their number of members: {found}")
    members = max(lengths.values(), default=1)
    if members == 0:
        raise ValueError(f"{next(iter(lengths))} is empty: an ensemble needs at least one member")
    return [M if M.ndim == 3 else repeated(M, members) for M in matrices.values()]


def make_weights(weights: object, members: int) -> np.ndarray:
    """Validate member weights and scale them to sum 1."""
    if weights is None:
        return np.full(members, 1 / members)
    values = np.atleast_1d(real_array(weights, "weights", per_member=True).squeeze())
    if values.shape != (members,):
        raise ValueError(
            f"weights must have one entry for each of the {count(members, 'member')}, "
            f"but it is {shape_text(values.shape)}"
        )
    if (bad := np.flatnonzero(values <= 0)).size:
        raise ValueError(
            f"weights must be positive, but member {bad[0]} has {values[bad[0]]:g}; "
            "to leave a member out, use select"
        )
    values = values / values.max()
    return values / values.sum()


def make_timebase(dt: object, name: str = "dt") -> Timebase:
    """Validate a python-control time base."""
    if dt is None:
        return None
    return True if dt is True or dt is np.True_ else nonnegative(dt, name) or 0
