"""A block of a diagram whose numbers are known: a tuned block, or one of the user's systems."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import control as ct
import numpy as np

from ..problem.arrays import real_array
from ..problem.schedules.scheduling import Scheduling
from ..problem.stack import Stack, Timebase
from ..support.printing import Layout, Printed
from ..support.storage import Stored
from ..support.text import matrix_text
from .reading import matrices_of, same_timebase
from .signal_names import Names, make_system, numbered

#: Parameters as users see them.
Shown: TypeAlias = dict[str, float | np.ndarray]


def shown_values(values: Mapping[str, np.ndarray]) -> Shown:
    """Return arrays of one entry as numbers."""
    return {k: float(v.item()) + 0.0 if v.size == 1 else v + 0.0 for k, v in values.items()}


@dataclass(frozen=True, eq=False, repr=False)
class FixedBlock(Stored, Printed):
    """A block with its tuned parameters. As part of another diagram, it stays as it is.

    Attributes
    ----------
    name : str
        Its key in ``design.blocks``.
    inputs, outputs : tuple of str
        Its signals.
    matrix : ndarray
        The system matrix ``[[A, B], [C, D]]``. It has no implied minus sign.
    dt : float, True or None
        The time base.
    parameters : dict
        Every parameter, tuned or held, as a number or an array.

    Examples
    --------
    >>> design = ec.tune(ct.tf(1, [1, 0]), ec.blocks.Gain("y", "u", name="loop"),
    ...                  ec.goals.Poles(decay_rate=2, max_frequency=2))
    >>> round(design.blocks["loop"].parameters["K"], 2)
    -2.0
    """

    name: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    matrix: np.ndarray
    dt: Timebase
    parameters: dict[str, float | np.ndarray] = field(default_factory=dict)

    @classmethod
    def _read(cls, system: object, who: str) -> FixedBlock:
        """Validate a python-control system."""
        if not isinstance(system, ct.StateSpace | ct.TransferFunction):
            raise TypeError(
                f"{who} must be a block, a StateSpace or a TransferFunction, not "
                f"{type(system).__name__}"
            )
        A, B, C, D = (real_array(M, who) for M in matrices_of(system, who)[:4])
        name = who if system.name.startswith("sys[") else system.name
        signals = tuple(system.input_labels), tuple(system.output_labels)
        return cls(name, *signals, np.block([[A, B], [C, D]]), system.dt)

    def _check_timebase(self, plants: Stack) -> None:
        """A gain alone has no time base. Otherwise dt = None counts as continuous time."""
        if self.order and not same_timebase(self.dt or 0, plants.dt or 0):
            raise ValueError(
                f"the diagram has mixed time bases: {self.name!r} has dt = {self.dt}, but the "
                f"plants have dt = {plants.dt}. Sample the continuous one, or state its dt"
            )

    @property
    def order(self) -> int:
        """The number of states."""
        return self.matrix.shape[-2] - len(self.outputs)

    @property
    def _stack(self) -> Stack:
        """One system, or under a schedule one for each member."""
        M, q = self.matrix.reshape(-1, *self.matrix.shape[-2:]), self.order
        weights = np.full(len(M), 1 / len(M))
        return Stack(M[:, :q, :q], M[:, :q, q:], M[:, q:, :q], M[:, q:, q:], weights, self.dt)

    def _take(self, members: np.ndarray) -> FixedBlock:
        """Return it for some of the members."""
        return replace(self, matrix=self.matrix[members]) if self.matrix.ndim == 3 else self

    @property
    def _scheduling(self) -> Scheduling | None:
        """The basis of its matrix, if it is scheduled."""
        return None

    def _on(self, columns: Mapping[str, np.ndarray], *, moving: bool = False) -> FixedBlock:
        """Return it at these parameters; if ``moving``, in the states that it runs in."""
        return self

    def system(self) -> ct.StateSpace:
        """Return the block as a python-control system with its signal names.

        Examples
        --------
        >>> design = ec.tune(ct.tf(1, [1, 0]), ec.blocks.Gain("y", "u"),
        ...                  ec.goals.Poles(decay_rate=1, max_frequency=4))
        >>> design.blocks["Gain"].system().output_labels
        ['u[0]']
        """
        return make_system(self._stack, 0, Names(numbered("z", self.order), *self._signals))

    @property
    def _signals(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return self.inputs, self.outputs

    @property
    def _title(self) -> str:
        return f"{self.name}: from {' to '.join(map(', '.join, self._signals))}"

    @staticmethod
    def _rows(parameters: Shown) -> list[list[str]]:
        numbers = {k: v for k, v in parameters.items() if isinstance(v, float)}
        line = ", ".join(f"{key} = {value:.5g}" for key, value in numbers.items())
        return [[line]] * bool(line) + [
            [f"{key} = " + matrix_text(value).replace("\n", "\n" + " " * (len(key) + 3))]
            for key, value in parameters.items()
            if isinstance(value, np.ndarray) and value.size
        ]

    def _layout(self) -> Layout:
        return Layout(self._title, self._rows(self.parameters))
