"""The finite-horizon design that users receive."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

import control as ct
import numpy as np

from ...design.finite_horizon import Schedule
from ...problem.law import Law
from ...problem.schedules.schedule_basis import hat_functions
from ...problem.schedules.scheduling import Scheduling
from ...support.printing import Layout
from ...support.text import matrix_text
from ...systems import adapters
from ...systems.controller import Controller
from ...systems.runtime.actuator_limits import read_output_limits
from ...systems.signal_names import read_labels
from ..argument_types import Labels, OutputLimits
from .base_design import BaseDesign
from .exporting import Target

if TYPE_CHECKING:
    from ..statesp import EnsembleStateSpace

#: The error of an exported gain between the time points, relative to each entry's largest size.
INTERPOLATED = 0.01


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FiniteHorizonDesign(Schedule, BaseDesign):
    """A time-varying gain from the extended differential Riccati equation.

    Attributes
    ----------
    time : ndarray
        The time points. The last ends the horizon.
    K : ndarray
        Of shape (time, m, n): the sum of the extended gain's blocks, for ``u = -K(t) x`` on one
        plant. In discrete time no step follows the last point, and the gain there is zero.
    extended_gain : ndarray
        Of shape (time, m, members * n): the optimal feedback of the extended system.
    riccati : ndarray
        The extended solution at each time.
    error : float
        The estimated error of K, relative to its largest entry.
    ensemble : EnsembleStateSpace
        The ensemble that the gain was designed for.
    method : str
        The design method.

    Examples
    --------
    >>> ens = ec.EnsembleStateSpace([(0, 1)])
    >>> design = ens.finite_horizon_lqr(timepts=[0, 1, 2])
    >>> np.allclose(design.K[:, 0, 0], np.tanh([2, 1, 0]))
    True
    """

    ensemble: EnsembleStateSpace
    method: ClassVar[str] = "finite_horizon_lqr"

    def controller(
        self,
        *,
        sign: Literal[1, -1] = 1,
        extended: bool = False,
        output_limits: OutputLimits | None = None,
        inputs: Labels | None = None,
        outputs: Labels | None = None,
        name: str | None = None,
    ) -> ct.NonlinearIOSystem:
        """Return the time-varying gain as a system for `control.input_output_response`.

        Between the time points the gain is computed exactly, not interpolated. Outside them it
        is held.

        Parameters
        ----------
        sign : {1, -1}, optional
            As in `Design.controller`: 1 for `control.feedback`, -1 for `control.interconnect`.
        extended : bool, optional
            Return the optimal feedback of the extended system, which reads all members' states.
        output_limits, inputs, outputs, name : optional
            As in `Design.controller`.

        Returns
        -------
        control.NonlinearIOSystem

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace.from_function(ec.models.oscillator, [-0.5, 0, 0.5])
        >>> timepts = np.linspace(0, 5, 51)
        >>> design = ens.finite_horizon_lqr(R=0.1, timepts=timepts)
        >>> loop = ct.feedback(ens.members[0], design.controller())
        >>> response = ct.input_output_response(loop, timepts, 0, [1, 0])
        >>> bool(abs(response.outputs[0, -1]) < 0.1)
        True
        """
        stack, names = self.stack, self.ensemble._names
        measured = adapters.measured_names(stack, names, Law())
        if inputs is None:
            adapters.check_wiring(stack, names, by_size=sign == 1)
            inputs = list(self.ensemble._stacked_index(measured) if extended else measured)
        commands = adapters.command_names(names.inputs, sign)
        labels = read_labels(commands if outputs is None else outputs, "outputs", stack.m)
        bounds = read_output_limits(output_limits, labels, sign)

        def output(t: float, x: np.ndarray, u: np.ndarray, params: object) -> np.ndarray:
            value = sign * self._extended_gain_at(t) @ (u if extended else np.tile(u, len(stack)))
            return value if bounds is None else np.clip(value, *bounds)

        return ct.NonlinearIOSystem(
            None,
            output,
            inputs=inputs,
            outputs=list(labels),
            dt=stack.dt,
            name=name,
        )

    def _controller(
        self, sign: int, inputs: object, outputs: object, name: str | None
    ) -> Controller:
        scheduling = Scheduling(("time",), self.time[:1], self.time[-1:], hat_functions(self.time))
        wiring = sign, False, inputs, outputs, name, scheduling
        return adapters.make_controller(self.stack, self.ensemble._names, Law(), self.K, *wiring)

    def _checked_for(self, target: Target, controller: Controller) -> list[str]:
        if not self.stack.discrete:
            self._check_interpolation()
        origin = f"Designed by {self.method} of ensemble_ctrl: u = -K(t) x."
        return [origin, "A finite horizon has no check of stability."]

    def _check_interpolation(self) -> None:
        middles, (m, n) = (self.time[:-1] + self.time[1:]) / 2, self.K.shape[1:]
        exact = np.array([self._extended_gain_at(t).reshape(m, -1, n).sum(axis=1) for t in middles])
        sizes = np.abs(np.concatenate([self.K, exact])).max(axis=0)
        allowed = INTERPOLATED * sizes + self.error * sizes.max()
        lines = (self.K[:-1] + self.K[1:]) / 2
        if (far := (np.abs(lines - exact) > allowed).any(axis=(1, 2))).any():
            raise ValueError(
                f"a file holds the gain only at timepts, and at t = {middles[far][0]:g} the line "
                f"between them is off by more than {INTERPOLATED:.0%}; design with more timepts"
            )

    def _layout(self) -> Layout:
        rows = [
            ("time", f"{len(self.time)} points from {self.time[0]:g} to {self.time[-1]:g}"),
            ("K at the start", matrix_text(self.K[0])),
            ("estimated error", f"{self.error:.0e}"),
        ]
        return Layout(f"Design by {self.method} for {self.stack.members}: u = -K(t) x", rows)
