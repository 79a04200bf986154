"""What every design for dense members has: a report, and its way to a controller."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import control as ct
import numpy as np

from ..analysis.report import Report
from ..numerics.settings import default_errors
from ..problem.limits import Limits
from ..problem.scheduling import Scheduling
from ..systems import adapters
from ..systems.controller import Controller
from ..systems.operating_point import read_trim
from .argument_types import Labels

if TYPE_CHECKING:
    from .statesp import EnsembleStateSpace


class CheckedDesign:
    """The base of `Design`, `DynamicDesign` and `ScheduledDesign`."""

    report: Report
    ensemble: EnsembleStateSpace
    method: str
    notes: tuple[str, ...]
    limits: Limits

    @default_errors()
    def controller(
        self,
        *,
        sign: Literal[1, -1] = 1,
        reference: bool = False,
        operating_point: ct.OperatingPoint | Iterable[ct.OperatingPoint] | None = None,
        inputs: Labels | None = None,
        outputs: Labels | None = None,
        name: str | None = None,
    ) -> ct.StateSpace | ct.NonlinearIOSystem:
        """Return the controller as a python-control system.

        Its inputs are named after the members' outputs if those are what it measures (output
        feedback, or C = I), and after the states otherwise. Any references follow, and then the
        variables of a schedule; one whose name is taken gets the suffix ``_scheduled``.

        Parameters
        ----------
        sign : {1, -1}, optional
            With 1 the output is ``-u``, named ``fb_<input>``: `control.feedback` or a summing
            junction supplies the minus. With -1 it is u under the plant's own input names, for
            `control.interconnect` by name alone and for ``P.lft``. A plant from `control.augw`
            measures ``r - y``, so the controller that goes in series with the plant it was built
            from is that of -1.
        reference : bool, optional
            With integral action, add inputs ``r[i]`` that the integrators subtract.
        operating_point : OperatingPoint or list of OperatingPoint, optional
            Where the members were linearized. The law becomes ``u = u0 - K (x - x0)``, or the
            same on ``y - y0``, and all signals are in the plant's own terms, references too. A
            `ScheduledDesign` also takes a point for each member, and interpolates linearly.
        inputs, outputs : list of str, optional
            Other signal names.
        name : str, optional
            The controller's name.

        Returns
        -------
        control.StateSpace or control.NonlinearIOSystem
            Nonlinear if it is scheduled or has an operating point.

        Warns
        -----
        EnsembleWarning
            If python-control, which closes loops on the *outputs*, would take other outputs for
            the states, because their number or their names match. Passing ``inputs`` silences
            it. `closed_loop` is right for any C and D.

        Examples
        --------
        >>> plants = [ec.models.oscillator(damping) for damping in (-1, 0, 1)]
        >>> design = ec.ensemble_lqr(plants)
        >>> loop = ct.feedback(plants[0], design.controller())
        >>> by_name = ct.interconnect(
        ...     [plants[0], design.controller(sign=-1)], inputs="force", outputs="position")
        >>> np.allclose(loop.A, by_name.A), bool(loop.poles().real.max() < 0)
        (True, True)
        """
        return self._controller(sign, reference, operating_point, inputs, outputs, name).system()

    @property
    def _schedule(self) -> tuple[np.ndarray, Scheduling | None]:
        """The gain, or the coefficients of a schedule and its basis."""
        return self.report.K, None

    def _gain_for(self, parameters: Sequence[object] | None) -> np.ndarray:
        """Return the gain for members with these parameters: one for all, or one for each."""
        K, scheduling = self._schedule
        if scheduling is None:
            return K
        return scheduling.gains(K, scheduling.points(parameters))

    def _controller(
        self,
        sign: int,
        reference: bool,
        operating_point: object,
        inputs: object,
        outputs: object,
        name: str | None,
    ) -> Controller:
        (K, scheduling), law = self._schedule, self.report.law
        stack, names = self.ensemble.stack, self.ensemble._names
        controller = adapters.make_controller(
            stack, names, law, K, sign, reference, inputs, outputs, name, scheduling
        )
        if operating_point is None:
            return controller
        p = scheduling.points(self.ensemble.parameters) if scheduling else None
        wired = inputs is None and controller.inputs[: stack.n] == names.outputs
        return replace(
            controller, trim=read_trim(operating_point, controller, stack, law, p, wired)
        )
