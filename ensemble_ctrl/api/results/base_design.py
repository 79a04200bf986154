"""What every design has: its controller as a python-control system, and as a file."""

from __future__ import annotations

import os
from typing import Literal

import control as ct

from ...numerics.settings import default_errors, own_settings
from ...support.printing import Printed
from ...systems.controller import Controller
from ..argument_types import Labels, OutputLimits, Precision
from .exporting import Target


class BaseDesign(Printed):
    """A subclass supplies the matrices of its controller, and the check before an export."""

    def _controller(
        self, sign: int, inputs: object, outputs: object, name: str | None
    ) -> Controller:
        raise NotImplementedError

    def _checked_for(self, target: Target, controller: Controller) -> list[str]:
        """Return lines on its origin and its check, or raise if the file must not be written."""
        raise NotImplementedError

    @default_errors()
    def controller(
        self,
        *,
        sign: Literal[1, -1] = 1,
        output_limits: OutputLimits | None = None,
        inputs: Labels | None = None,
        outputs: Labels | None = None,
        name: str | None = None,
    ) -> ct.StateSpace | ct.NonlinearIOSystem:
        """Return the gain as a static python-control system, whose inputs are the states.

        Parameters
        ----------
        sign, output_limits, inputs, outputs, name : optional
            As in `Design.controller`.

        Returns
        -------
        control.StateSpace or control.NonlinearIOSystem
            Nonlinear if it has limits.

        Examples
        --------
        >>> design = ec.SparseEnsemble([np.diag([0.75, -3])], [1, 0]).ensemble_lqr()
        >>> design.controller().input_labels
        ['x[0]', 'x[1]']
        """
        target = Target(None, "", sign, output_limits=output_limits)
        return target.limited(self._controller(sign, inputs, outputs, name)).system()

    @own_settings()
    def export(
        self,
        path: str | os.PathLike[str],
        *,
        precision: Precision = "double",
        output_limits: OutputLimits | None = None,
        sign: Literal[1, -1] | None = None,
        inputs: Labels | None = None,
        outputs: Labels | None = None,
        name: str | None = None,
    ) -> None:
        """Write the gain to a file. It takes no dt: the members are not sampled again.

        A gain that varies in time becomes a schedule whose last input is the time. That is linear
        between the time points, and held outside them. In continuous time it is refused if that
        is off by more than 1% half way between two points.

        Parameters
        ----------
        path, precision, output_limits, sign, inputs, outputs, name
            As in `Design.export`.

        Examples
        --------
        >>> ec.SparseEnsemble([np.diag([0.75, -3])], [1, 0]).ensemble_lqr().export("gain.mat")
        >>> ens = ec.EnsembleStateSpace([(0, 1)])
        >>> ens.finite_horizon_lqr(timepts=np.linspace(0, 2, 21)).export("gain.json")
        >>> ec.load_controller("gain.json").input_labels
        ['y[0]', 'time']
        """
        target = Target.read(path, sign, precision, output_limits)
        controller = self._controller(target.sign, inputs, outputs, name)
        about = self._checked_for(target, controller)
        target.write(target.limited(controller), about)
