"""A controller as plain data: what becomes a python-control system, a file or a C header."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import control as ct
import numpy as np
import scipy.signal

from ..numerics.linalg import closure
from ..numerics.settings import default_errors
from ..problem.schedules.formula import LONGEST
from ..problem.schedules.scheduling import Scheduling
from ..problem.stack import Timebase


class Trim(NamedTuple):
    """Offsets of the signals that a controller reads, and then of its outputs.

    ``values`` has an axis for each row of ``knots``, the grid of the scheduling variables.
    """

    values: np.ndarray
    knots: tuple[np.ndarray, ...] = ()

    def at(self, p: np.ndarray) -> np.ndarray:
        """Interpolate linearly along each variable."""
        values = self.values
        for knots, x in zip(self.knots, p):
            cell = np.searchsorted(knots[1:-1], x)
            part = (x - knots[cell]) / (knots[cell + 1] - knots[cell])
            values = (1 - part) * values[cell] + part * values[cell + 1]
        return values


@dataclass(frozen=True, eq=False, repr=False)
class Controller:
    """``z' = A z + B e`` with the output ``C z + D e``, which is ``-sign`` times the control.

    C and D are stacks, with a matrix for each term of the ``scheduling``, or just one. The inputs
    are the measurements, the references, and the scheduling variables. The signal e is the first
    two less the ``trim``. The first states are ``integrators``, each of which may have a reference.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    dt: Timebase
    sign: int
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    states: tuple[str, ...] = ()
    integrators: int = 0
    references: int = 0
    scheduling: Scheduling | None = None
    trim: Trim | None = None
    name: str | None = None

    @property
    def width(self) -> int:
        """The length of e."""
        return self.B.shape[1]

    @property
    def formulas(self) -> list[str]:
        """The basis as text, which is how it leaves Python."""
        basis = self.scheduling.basis if self.scheduling else ()
        for index, term in enumerate(basis):
            if not isinstance(term, str):
                raise ValueError(
                    f"basis[{index}] cannot be written as a formula. Design with functions that "
                    "use only + - * / **, abs, and NumPy's (not math's) sqrt, exp, log, log2, "
                    "log10, sin, cos, tan, tanh, arctan, minimum, maximum, clip and interp, "
                    f"without comparisons, in at most {LONGEST:,} characters"
                )
        return list(map(str, basis))

    def conventions(self) -> list[str]:
        """Say in words what a reader needs in order to run the controller."""
        motion = f"{'z[k+1]' if self.dt else 'dz/dt'} = A z + B e, from z = 0. " * bool(self.states)
        read = f"the inputs before {self.inputs[self.width]}" if self.scheduling else "the inputs"
        lines = [
            f"{motion}The output is {'C z + ' * bool(motion)}D e, where e holds {read}.",
            "The output is the control u itself: the minus of the feedback is in it."
            if self.sign == -1
            else "The output is MINUS the control u: negate it, as negative feedback does.",
        ]
        if self.trim:
            lines.append(
                "Signals are true values, not deviations or errors. The operating point is a row "
                "of offsets: e is less the first of them, and the output gains the rest."
                + " Rows are linear between knots."
                * bool(self.trim.knots)
            )
        if (self.A - bool(self.dt) * np.eye(len(self.A)))[: self.integrators].any():
            lines.append(f"{', '.join(self.states[: self.integrators])}: the blocks' integrators.")
        elif self.integrators:
            lines.append(
                f"{', '.join(self.states[: self.integrators])}: the "
                f"{'sum' if self.dt else 'integral'} of the measurement"
                f"{' minus the reference' * bool(self.references)}, with the factors in B."
            )
        if self.scheduling:
            lines.append(
                "The other inputs p are held between low and high. C and D are the sums over j "
                "of basis[j](p) times C[j] and D[j]."
            )
        return lines

    def sampled(self, dt: float, method: str) -> Controller:
        """Return the controller in discrete time, as ``control.c2d`` gives it."""
        if not self.states:
            return replace(self, dt=dt)
        parts = self.A, self.B, np.vstack(list(self.C)), np.vstack(list(self.D))
        A, B, C, D, _ = scipy.signal.cont2discrete(parts, dt, method)
        A = np.where(closure(self.A), A, np.eye(len(A)))  # so that an integrator stays exact
        return replace(self, A=A, B=B, C=C.reshape(self.C.shape), D=D.reshape(self.D.shape), dt=dt)

    def system(self) -> ct.NonlinearIOSystem:
        """Return a `control.StateSpace` if it is linear, and else a nonlinear system."""
        labels = {kind: list(getattr(self, kind)) for kind in ("inputs", "outputs", "states")}
        if self.scheduling is None and self.trim is None:
            matrices = map(np.array, (self.A, self.B, self.C[0], self.D[0]))
            return ct.StateSpace(
                *matrices, self.dt, name=self.name, remove_useless_states=False, **labels
            )
        if not self.states:
            del labels["states"]
        update = self._update if self.states else None
        return ct.NonlinearIOSystem(update, self._output, dt=self.dt, name=self.name, **labels)

    def _read(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | float]:
        """Return e, the scheduling variables, and the offset of the output."""
        inputs = np.asarray(inputs, dtype=float).reshape(len(self.inputs))
        e, p = inputs[: self.width], inputs[self.width :]
        if self.trim is None:
            return e, p, 0.0
        offsets = self.trim.at(self.scheduling.held(p) if self.scheduling else p)
        return e - offsets[: self.width], p, offsets[self.width :]

    @default_errors()
    def _update(self, t: float, z: np.ndarray, inputs: np.ndarray, params: object) -> np.ndarray:
        return self.A @ np.ravel(z) + self.B @ self._read(inputs)[0]

    @default_errors()
    def _output(self, t: float, z: np.ndarray, inputs: np.ndarray, params: object) -> np.ndarray:
        e, p, offset = self._read(inputs)
        parts = self.D @ e + (self.C @ np.ravel(z) if self.states else 0)
        return offset + (self.scheduling.terms(p) @ parts if self.scheduling else parts[0])
