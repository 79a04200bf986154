"""The types of public arguments, for editors and type checkers. `Gain` is in `gains`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal, Protocol, TypeAlias

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ..problem.parameters import Table
from ..problem.ranges import Distribution
from ..problem.response import PlantResponse


class Sparse(Protocol):
    """A SciPy sparse matrix."""

    def toarray(self) -> np.ndarray: ...


#: A checker takes nested lists that mix whole numbers and floats for a list of objects.
Matrix: TypeAlias = ArrayLike | Sparse | Sequence[object]
#: One matrix for all members, or one for each.
Matrices: TypeAlias = Matrix | Iterable[Matrix]


class SciPySystem(Protocol):
    """A `scipy.signal.StateSpace`."""

    def to_ss(self) -> object: ...


class LinearSystem(Protocol):
    """A `control.StateSpace` or `control.TransferFunction`, which to a checker have no type."""

    def dcgain(self) -> object: ...


#: A system, or a tuple from (A, B) to (A, B, C, D, dt).
Plant: TypeAlias = ct.StateSpace | SciPySystem | Sequence[Matrix | None]
#: The members. An ensemble is a StateSpace too.
Plants: TypeAlias = ct.StateSpace | SciPySystem | Iterable[Plant]
#: The same where only the inputs and outputs matter.
AnyPlant: TypeAlias = Plant | ct.LTI | PlantResponse
AnyPlants: TypeAlias = ct.LTI | PlantResponse | Plants | Iterable[AnyPlant]
#: A value per member, of any kind that the user's plant function takes.
Parameters: TypeAlias = Iterable[object] | Table
#: The range of one parameter.
Span: TypeAlias = ArrayLike | Distribution
#: Signal names, or as in python-control their number.
Labels: TypeAlias = str | Iterable[str] | int
#: The matrix of what to integrate, or the names of outputs.
IntegralAction: TypeAlias = Matrix | str | Sequence[str]
#: The terms of a schedule: numbers and functions, or one function that returns them all.
Basis: TypeAlias = Iterable[Callable[..., ArrayLike] | float] | Callable[..., ArrayLike]
#: The least and the largest value of every control, or of some by name.
OutputLimits: TypeAlias = Sequence[float | None] | Mapping[str, Sequence[float | None]]
#: The same for their rates, where one number stands for a limit both ways.
RateLimits: TypeAlias = (
    float | Sequence[float | None] | Mapping[str, float | Sequence[float | None]]
)
Seed: TypeAlias = int | np.random.Generator | None

Feedback: TypeAlias = Literal["state", "output"]
Objective: TypeAlias = Literal["mean", "worst"]
Precision: TypeAlias = Literal["double", "float"]
Unreachable: TypeAlias = Literal["raise", "ignore"] | float
Solver: TypeAlias = Literal["auto", "sb02md", "sb02od", "scipy", "krylov", "multiprecision"]
