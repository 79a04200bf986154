"""The finite-horizon design that users receive."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import control as ct
import numpy as np

from ..design.finite_horizon import Schedule
from ..problem.law import Law
from ..support.text import count, text_fields
from ..systems import adapters
from .argument_types import Labels

if TYPE_CHECKING:
    from .statesp import EnsembleStateSpace


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FiniteHorizonDesign(Schedule):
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

    Examples
    --------
    >>> ens = ec.EnsembleStateSpace([(0, 1)])
    >>> design = ens.finite_horizon_lqr(timepts=[0, 1, 2])
    >>> np.allclose(design.K[:, 0, 0], np.tanh([2, 1, 0]))
    True
    """

    ensemble: EnsembleStateSpace

    def controller(
        self,
        *,
        sign: Literal[1, -1] = 1,
        extended: bool = False,
        inputs: Labels | None = None,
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
        inputs : list of str, optional
            Other names for the states that it reads.
        name : str, optional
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

        def output(t: float, x: np.ndarray, u: np.ndarray, params: object) -> np.ndarray:
            return sign * self._extended_gain_at(t) @ (u if extended else np.tile(u, len(stack)))

        return ct.NonlinearIOSystem(
            None,
            output,
            inputs=inputs,
            outputs=adapters.command_names(names.inputs, sign),
            dt=stack.dt,
            name=name,
        )

    def __repr__(self) -> str:
        rows = [
            ("time", f"{len(self.time)} points from {self.time[0]:g} to {self.time[-1]:g}"),
            ("K at the start", np.array2string(self.K[0], precision=6, threshold=60, edgeitems=2)),
            ("estimated error", f"{self.error:.0e}"),
        ]
        members = count(len(self.stack), "member")
        return text_fields(f"Design by finite_horizon_lqr for {members}: u = -K(t) x", rows)
