"""The base of the blocks that users place in a diagram."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..diagram.signals import expanded, read_signals
from ..problem.schedules.formula import Symbol
from ..support.text import name_signals
from ..systems.fixed_block import FixedBlock, shown_values
from .parameter import Parameter
from .schedules.node_values import Nodes, interpolated

#: One signal's name, or several.
Signals: TypeAlias = str | Sequence[str]
#: An array for each parameter.
Values: TypeAlias = dict[str, np.ndarray]
#: Some parameters, each with a mask of its entries.
Entries: TypeAlias = list[tuple[str, np.ndarray]]


class Tunable(ABC):
    """A system between named signals, as a function of named parameters."""

    #: The parameter that is the system's D, if one is.
    _direct = ""
    #: These are known once the block is `_connected`.
    _parameters: dict[str, Parameter]
    _dt: float
    #: The arguments of `scheduled`, and what they come to on the members.
    _schedule: tuple[object, ...] = ()
    _nodes: Nodes | None = None
    #: The parameters that stay constant under a schedule.
    _constant: tuple[str, ...] = ()

    def __init__(self, inputs: Signals, outputs: Signals, name: str | None) -> None:
        self.inputs, self.outputs = read_signals(inputs, "inputs"), read_signals(outputs, "outputs")
        if not isinstance(name, str | None):
            raise TypeError(f"name must be text, not {type(name).__name__}")
        self.name = name or ""

    def __repr__(self) -> str:
        signals = f"from {name_signals(self.inputs)} to {name_signals(self.outputs)}"
        signals += "".join(f", scheduled on {on!r}" for on in self._schedule[:1])
        return f"<{type(self).__name__} block {f'{self.name!r} ' * bool(self.name)}{signals}>"

    def scheduled(
        self,
        on: str | Sequence[str],
        degree: int = 1,
        basis: Iterable[Callable[..., ArrayLike] | float] | Callable[..., ArrayLike] | None = None,
    ) -> Self:
        """Return the block with tuned parameters that follow measured ones.

        Each becomes ``sum of basis_j(p) c_j``, within its bounds. Held ones stay constant. So does
        a `Dynamic` block's C, whose change would move the output. The members need those
        parameters: see :doc:`/scheduling`.

        Parameters
        ----------
        on, degree, basis
            As in `~ensemble_ctrl.EnsembleStateSpace.scheduled_lqr`.

        Examples
        --------
        >>> ec.blocks.PID("y", "u", reference="r").scheduled("speed", degree=2)
        <PID block from 'y' to 'u', scheduled on 'speed'>
        """
        block = copy.copy(self)
        listed = (tuple(x) if isinstance(x, Iterator) else x for x in (on, degree, basis))
        block._schedule = tuple(listed)
        return block

    def _on(self, parameters: Sequence[object] | None) -> Self:
        """Return the block for members with these parameters."""
        if not self._schedule:
            return self
        block = copy.copy(self)
        try:
            block._nodes = Nodes.of(parameters, *self._schedule)
        except (TypeError, ValueError) as error:
            raise type(error)(f"for the schedule of {self!r}: {error}") from error
        return block

    @property
    def _varying(self) -> list[str]:
        """The parameters that are scheduled."""
        tuned = (key for key, parameter in self._parameters.items() if parameter.free.any())
        return [key for key in tuned if self._nodes and key not in self._constant]

    def _tuned(self, key: str) -> Parameter:
        """Return a parameter as the search has it: if it is scheduled, at each node."""
        parameter = self._parameters[key]
        return (
            self._nodes.repeated(parameter) if self._nodes and key in self._varying else parameter
        )

    def _along(self, weights: np.ndarray, values: Values) -> Values:
        """Turn stacks of those into longer ones, with each row of `Nodes.weights` in turn."""
        found = {key: stack.repeat(len(weights), axis=0) for key, stack in values.items()}
        for key in self._varying:
            stacks = interpolated(self._parameters[key], weights, values[key])
            found[key] = stacks.reshape(-1, *stacks.shape[2:])
        return found

    def _unscheduled(self, others: FixedBlock | None = None) -> Self:
        """Return it without its schedule. With ``others``, what was not scheduled is held there."""
        block = copy.copy(self)
        block._schedule, block._nodes, block._parameters = (), None, dict(self._parameters)
        for key, each in self._parameters.items():
            if others and key not in self._varying:
                value = np.reshape(others.parameters[key], each.free.shape)
                block._parameters[key] = replace(each, value=value, free=each.free & False)
        return block

    def _check_along(self, values: Values) -> None:
        """Raise if the block cannot follow these values, which lie along its schedule."""
        return

    def _formulas(self, values: dict[str, Symbol]) -> list[Symbol]:
        """Return functions of the scalar parameters in which the matrices may be polynomials."""
        return [1 / value for value in values.values()]

    @staticmethod
    def _completed(values: Values) -> Values:
        """Return stacks of all parameters that users see, which may follow from the others."""
        return values

    @abstractmethod
    def _read(self) -> dict[str, Parameter]:
        """Validate the settings, now that the signals and the time base are known."""

    @abstractmethod
    def _matrices(self, values: Values) -> np.ndarray:
        """Return a stack of ``[[A, B], [C, D]]`` for stacks of values; NaN where there is none."""

    @abstractmethod
    def _sizes(self, inputs: np.ndarray, outputs: np.ndarray, frequency: float) -> Values:
        """Return the parameters' typical sizes, given the signals' at a frequency."""

    @abstractmethod
    def _drawn(self, response: np.ndarray, frequency: float, random: np.random.Generator) -> Values:
        """Return a random start that has roughly this response at this frequency.

        Those two, and the result, are multiples of what `_sizes` takes and returns.
        """

    def _connected(self, name: str, known: Collection[str], dt: float) -> Self:
        """Return the block in a diagram with the ``known`` signals."""
        block = copy.copy(self)
        block.inputs, block.outputs = expanded(self.inputs, known), expanded(self.outputs, known)
        block.name, block._dt = name, dt
        try:
            block._parameters = block._read()
        except (TypeError, ValueError) as error:
            raise type(error)(f"for the block {name!r}: {error}") from error
        return block

    def _special(self) -> Entries:
        """Return groups of entries that a goal may need at their centres, the likeliest first."""
        shape = self._parameters[self._direct].free.shape if self._direct else (0,)
        return [(self._direct, each.reshape(shape)) for each in np.eye(math.prod(shape)) > 0]

    def _holding(self, entries: Entries) -> Self:
        """Return the block with some entries held at their centres."""
        block = copy.copy(self)
        for key, at in entries:
            block._parameters = block._parameters | {key: block._parameters[key].holding(at)}
        return block

    def _cut(self, inputs: np.ndarray, outputs: np.ndarray) -> Self:
        """Return it in states that also suit a path on which only these of its signals lie."""
        return self

    def _simpler(self) -> Self:
        """Return a limit of the block that no search can reach, or else the block itself."""
        return self

    def _fixed(self, values: Values) -> FixedBlock:
        """Return the block at one value of each parameter."""
        matrix = self._matrices(stacks := {key: value[None] for key, value in values.items()})[0]
        shown = shown_values({key: stack[0] for key, stack in self._completed(stacks).items()})
        return FixedBlock(self.name, self.inputs, self.outputs, matrix, self._dt, shown)


def real_gain(response: np.ndarray) -> np.ndarray:
    """Return the real numbers that have the moduli of complex ones, and the nearer phase."""
    return np.copysign(np.abs(response), response.real)
