"""A controller as plain data: what becomes a python-control system, a file or a C header."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import control as ct
import numpy as np
import scipy.signal

from ..numerics.linalg import closure
from ..numerics.settings import default_errors
from ..problem.schedules.expansion import Expansion, expansion, sample_points
from ..problem.schedules.formula import LONGEST, text_of
from ..problem.schedules.scheduling import ONE, Scheduling, summed
from ..problem.stack import Timebase

#: The logarithm to base two of the points at which a schedule's anti-windup is designed.
PROBES = 7

NonlinearIOSystem: TypeAlias = ct.NonlinearIOSystem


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

    C and D are stacks, with a matrix for each term of the ``scheduling``, or just one. A and B are
    such stacks too, or plain matrices if they are constant. The inputs are the measurements, the
    references, and the scheduling variables. The signal e is the first two less the ``trim``. The
    first states are ``integrators``, each of which may have a reference.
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
        return self.B.shape[-1]

    @property
    def order(self) -> int:
        """The number of states."""
        return self.A.shape[-1]

    @property
    def varying(self) -> bool:
        """Whether A and B are scheduled."""
        return self.A.ndim == 3

    @property
    def identity(self) -> np.ndarray:
        """The identity in the layout of A."""
        if self.scheduling and self.varying:
            constant = np.arange(len(self.A)) == self.scheduling.basis.index(ONE)
            return constant[:, None, None] * np.eye(self.order)
        return np.eye(self.order)

    @property
    def probes(self) -> np.ndarray:
        """Rows of p that cover a schedule's range, or else one empty row."""
        return self.scheduling.probes(PROBES) if self.scheduling else np.zeros((1, 0))

    @property
    def acting(self) -> np.ndarray:
        """Which terms have matrices. The others only serve later terms."""
        stacks = [M for M in (self.A, self.B, self.C, self.D) if M.ndim == 3]
        return np.any([M.any(axis=(1, 2)) for M in stacks], axis=0) | (not self.nested)

    def terms(self, p: np.ndarray) -> np.ndarray:
        """Return the values of the basis at each row of p. Without a schedule that is one."""
        return self.scheduling.terms(p) if self.scheduling else np.ones((*p.shape[:-1], 1))

    def summed(self, terms: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return A, B, C and D for each row of the basis's values."""
        return tuple(
            summed(terms, M) if M.ndim == 3 else np.broadcast_to(M, terms.shape[:-1] + M.shape)
            for M in (self.A, self.B, self.C, self.D)
        )

    def at(self, p: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return A, B, C and D at each row of p."""
        return self.summed(self.terms(p))

    @staticmethod
    def split(
        whole: Expansion, order: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return A, B, C and D of a scheduled ``[[A, B], [C, D]]``."""
        (own, outer), constant = (
            np.split(whole.matrices, [order], 1),
            whole.scheduling.basis.index(ONE),
        )
        own = own if np.delete(own, constant, axis=0).any() else own[constant]
        return own[..., :order], own[..., order:], outer[..., :order], outer[..., order:]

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

    @property
    def nested(self) -> bool:
        """Whether a term of the basis depends on an earlier one."""
        return bool(self.scheduling and any(map(self.scheduling.used_by, self.scheduling.basis)))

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
        rates = self.A - bool(self.dt) * self.identity
        if self.varying * self.integrators or rates[..., : self.integrators, :].any():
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
                "of basis[j](p) times C[j] and D[j]." + " So are A and B." * self.varying
            )
        if self.nested:
            lines.append("In the basis, the entries of p after the variables are earlier terms.")
        return lines

    def sampled(self, dt: float, method: str) -> Controller:
        """Return the controller in discrete time, as ``control.c2d`` gives it."""
        if not self.states:
            return replace(self, dt=dt)
        if self.varying:
            return self._sampled_schedule(dt, method)
        C, D = np.concatenate(self.C), np.concatenate(self.D)
        A, B, C, D = _sampled(self.A, self.B, C, D, dt, method)
        return replace(self, A=A, B=B, C=C.reshape(self.C.shape), D=D.reshape(self.D.shape), dt=dt)

    def _sampled_schedule(self, dt: float, method: str) -> Controller:
        """Sample it at each constant p. The sampled poles of any lags become further terms."""
        assert self.scheduling
        scheduling, q, poles = self.scheduling, self.order, []
        probed = self.at(self.probes)[0]
        for k in np.flatnonzero(
            closure(np.abs(self.A).max(axis=0) * (1 - np.eye(q))).diagonal() == 0
        ):
            if np.ptp(rates := probed[:, k, k]) and rates.max() <= 0:
                rate = f"{text_of(dt)} * ({scheduling.combination(self.A[:, k, k])})"
                poles.append(f"exp({rate})" if method == "zoh" else f"1.0 / (2.0 - {rate})")

        parts = (
            _sampled(A, B, C, D, dt, method)
            for A, B, C, D in zip(*self.at(sample_points(scheduling)))
        )
        increments = np.array([np.block([[A - np.eye(q), B], [C, D]]) for A, B, C, D in parts])
        hints = [pole for pole in dict.fromkeys(poles) if len(pole) <= LONGEST]
        found = expansion(increments, scheduling, "the sampled controller", hints)
        A, B, C, D = self.split(found, q)
        controller = replace(self, A=A, B=B, C=C, D=D, scheduling=found.scheduling)
        return replace(controller, A=controller.A + controller.identity, dt=dt)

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

    def read(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return e, the values of the basis, and the offset of the output."""
        inputs = np.asarray(inputs, dtype=float).reshape(len(self.inputs))
        e, p = inputs[: self.width], inputs[self.width :]
        if self.trim is None:
            return e, self.terms(p), np.zeros(len(self.outputs))
        offsets = self.trim.at(self.scheduling.held(p) if self.scheduling else p)
        return e - offsets[: self.width], self.terms(p), offsets[self.width :]

    @default_errors()
    def _update(self, t: float, z: np.ndarray, inputs: np.ndarray, params: object) -> np.ndarray:
        e, terms, _ = self.read(inputs)
        parts = self.A @ np.ravel(z) + self.B @ e
        return terms @ parts if self.varying else parts

    @default_errors()
    def _output(self, t: float, z: np.ndarray, inputs: np.ndarray, params: object) -> np.ndarray:
        e, terms, offset = self.read(inputs)
        return offset + terms @ (self.D @ e + (self.C @ np.ravel(z) if self.states else 0))


def _sampled(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, dt: float, method: str
) -> tuple[np.ndarray, ...]:
    """Return the sampled matrices. An entry that no path leads to is exact."""
    F, G, H, J, _ = scipy.signal.cont2discrete((A, B, C, D), dt, method)
    reach, identity = closure(A), np.eye(len(A))
    paths = reach + identity
    G, H = G * (paths @ np.abs(B) > 0), H * (np.abs(C) @ paths > 0)
    return np.where(reach, F, identity), G, H, J
