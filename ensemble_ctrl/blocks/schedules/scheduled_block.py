"""A tuned block whose parameters follow measured ones, as plain data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ...problem.schedules.expansion import Expansion
from ...problem.schedules.scheduling import ONE, Scheduling
from ...support.printing import Layout
from ...systems.adapters import scheduled_inputs
from ...systems.controller import Controller, NonlinearIOSystem
from ...systems.fixed_block import FixedBlock, Shown, shown_values
from ...systems.signal_names import numbered


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScheduledBlock(FixedBlock):
    """A tuned block from ``block.scheduled(...)``. As part of another diagram, it stays as it is.

    Attributes
    ----------
    name, inputs, outputs, dt
        As in `FixedBlock`.
    matrix, parameters
        The same on each of the design's members, members first. A constant parameter stands once.
    coefficients : dict
        For each scheduled parameter the ``c_j`` of ``sum of basis_j(p) c_j``, terms first. That sum
        is clipped to any bounds.

    Examples
    --------
    >>> design = ec.tune(
    ...     lambda b: ct.tf(b, [1, 0]), ec.blocks.Gain("y", "u").scheduled("b"),
    ...     ec.goals.Poles(decay_rate=2, max_frequency=2), parameters=[1, 2])
    >>> design.blocks["Gain"].parameters["K"].round(2)
    array([-2., -1.])
    """

    scheduling: Scheduling
    coefficients: dict[str, np.ndarray] = field(default_factory=dict)
    #: The least above the largest value of every parameter. Of a constant they are the same.
    bounds: dict[str, np.ndarray] = field(default_factory=dict)
    #: Adds the parameters that follow from the others.
    completed: Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]] = dict
    #: The matrix at a constant p, and the same in states that suit a moving one.
    frozen: Expansion | None = None
    moving: Expansion | None = None
    #: Why there are no such matrices, as may be so of a search's failed attempt.
    fault: str = ""

    @classmethod
    def _of(cls, controller: Controller) -> ScheduledBlock:
        """Return a scheduled controller with constant A and B as a block."""
        assert controller.scheduling
        scheduling, q = controller.scheduling.with_constant(), controller.order
        M = np.zeros((len(scheduling.basis), q + len(controller.outputs), q + controller.width))
        M[: len(controller.C), q:] = np.block([controller.C, controller.D])
        M[scheduling.basis.index(ONE), :q] = np.block([controller.A, controller.B])
        whole, signals = (
            Expansion(scheduling, M),
            (controller.inputs[: controller.width], controller.outputs),
        )
        return cls(
            "controller",
            *signals,
            M[0],
            controller.dt,
            scheduling=scheduling,
            frozen=whole,
            moving=whole,
        )

    @property
    def on(self) -> tuple[str, ...]:
        """The names of the scheduling variables."""
        return self.scheduling.names

    def at(self, /, **values: float) -> FixedBlock:
        """Return the block at constant values of the scheduling variables.

        Parameters
        ----------
        **values : float
            Each variable of `on`, by name. One outside the members' range is held at the edge.

        Returns
        -------
        FixedBlock

        Examples
        --------
        >>> design = ec.tune(
        ...     lambda b: ct.tf(b, [1, 0]), ec.blocks.Gain("y", "u").scheduled("b"),
        ...     ec.goals.Poles(decay_rate=2, max_frequency=2), parameters=[1, 2])
        >>> round(design.blocks["Gain"].at(b=1.5).parameters["K"], 2)
        -1.5
        """
        if (p := self.scheduling.point(values)).ndim > 1:
            raise ValueError(f"at takes one value of {', '.join(self.on)}, not an array")
        matrix = self._expansion(moving=False).at(p)
        return FixedBlock(self.name, self.inputs, self.outputs, matrix, self.dt, self._shown(p))

    def system(self) -> NonlinearIOSystem:
        """Return the block as a python-control system, whose last inputs are the variables `on`.

        Examples
        --------
        >>> design = ec.tune(
        ...     lambda b: ct.tf(b, [1, 0]), ec.blocks.Gain("y", "u").scheduled("b"),
        ...     ec.goals.Poles(decay_rate=2, max_frequency=2), parameters=[1, 2])
        >>> design.blocks["Gain"].system().input_labels
        ['y[0]', 'b']
        """
        moving, inputs = (
            self._expansion(moving=True),
            scheduled_inputs(self.inputs, self.on, self.outputs),
        )
        states = numbered("z", moving.matrices.shape[1] - len(self.outputs))
        parts = Controller.split(moving, len(states))
        return Controller(
            *parts, self.dt, -1, inputs, self.outputs, states, scheduling=moving.scheduling
        ).system()

    def _expansion(self, *, moving: bool) -> Expansion:
        if (found := self.moving if moving else self.frozen) is None:
            raise ValueError(self.fault)
        return found

    @property
    def _scheduling(self) -> Scheduling:
        return self.moving.scheduling if self.moving else self.scheduling

    def _on(self, columns: Mapping[str, np.ndarray], *, moving: bool = False) -> FixedBlock:
        p = np.stack([columns[name] for name in self.on], axis=-1)
        found = self._expansion(moving=moving)
        if p.ndim == 1:
            return self.at(**dict(zip(self.on, p)))
        return replace(
            self, matrix=found.at(p), parameters=self.parameters if moving else self._shown(p)
        )

    def _values(self, p: np.ndarray) -> dict[str, np.ndarray]:
        """Return a stack of each parameter, for the rows of p."""
        terms, found = self.scheduling.terms(p), dict[str, np.ndarray]()
        for key, (low, high) in self.bounds.items():
            sums = (
                np.tensordot(terms, self.coefficients[key], 1) if key in self.coefficients else low
            )
            found[key] = np.broadcast_to(np.clip(sums, low, high), (len(p), *low.shape))
        return self.completed(found) if found else {}

    def _shown(self, p: np.ndarray) -> Shown:
        """Return the parameters at one p, or at each row."""
        values = self._values(np.atleast_2d(p))
        first = shown_values({key: stack[0] for key, stack in values.items()})
        if p.ndim == 1:
            return first
        stacks = {k: stack.reshape(len(p), *np.shape(first[k])) for k, stack in values.items()}
        return stacks | {key: first[key] for key in self.bounds if key not in self.coefficients}

    def _layout(self) -> Layout:
        box, rows = self.scheduling, list[list[str]]()
        for p in np.unique([box.low, (box.low + box.high) / 2, box.high], axis=0):
            lines = [line for (line,) in self._rows(self._shown(p))]
            rows += [[f"at {box.describe(p)}:", "\n".join(lines)]] * bool(lines)
        return Layout(f"{self._title}, scheduled on {', '.join(self.on)}", rows)
