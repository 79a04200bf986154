"""What every design for dense members has: a report, and its way to a controller."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar, Literal, Self, overload

import control as ct
import numpy as np

from ...analysis.reports.loop_figures import LoopFigures
from ...analysis.reports.report import Report
from ...goals.goal import Goal
from ...goals.limits import goals_of
from ...numerics.settings import default_errors, own_settings
from ...problem.law import Law
from ...problem.limits import Limits
from ...problem.schedules.scheduling import Scheduling
from ...problem.stack import Stack
from ...support.printing import Layout, Rows
from ...support.storage import Stored
from ...systems import adapters
from ...systems.controller import Controller
from ...systems.extended import ExtendedSystem
from ...systems.operating_point import read_trim
from ...systems.responses.delayed import Delayed
from ...systems.responses.reading import model_system
from ...systems.signal_names import Names, make_system
from ..argument_types import AnyPlant, Labels, OutputLimits, Precision, RateLimits
from .base_design import BaseDesign
from .exporting import Target
from .other_plants import delayed_members, fitted_law, read_one
from .target_check import check_on_target, sampled

if TYPE_CHECKING:
    from ..statesp import EnsembleStateSpace


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CheckedDesign(Stored, BaseDesign):
    """The base of `Design`, `DynamicDesign` and `ScheduledDesign`, which document the fields."""

    report: Report
    ensemble: EnsembleStateSpace
    method: str
    converged: bool = True
    notes: tuple[str, ...] = ()
    limits: Limits = field(default_factory=Limits)
    #: Whether it fits plants in any states, such as transfer functions.
    _any_states = False
    #: What a file says of the measurements, if they are only some of the plant's outputs.
    _measurements: ClassVar[tuple[str, ...]] = (
        "The measurements are those of the design's plant, with its signs: for one from ct.augw "
        "they are r-y.",
    )

    @property
    def feedback(self) -> str:
        """What the controller measures: "state" or "output"."""
        return self.report.law.feedback

    @default_errors()
    def controller(
        self,
        *,
        sign: Literal[1, -1] = 1,
        reference: bool = False,
        operating_point: ct.OperatingPoint | Iterable[ct.OperatingPoint] | None = None,
        dt: float | None = None,
        method: Literal["zoh", "tustin"] = "zoh",
        output_limits: OutputLimits | None = None,
        rate_limits: RateLimits | None = None,
        anti_windup: bool = True,
        manual: bool = False,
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
            With integral action, add inputs ``r[i]`` that the integrators subtract. Other states
            are then chosen so that r reaches u :ref:`through the integral gain <set-points>`.
        operating_point : OperatingPoint or list of OperatingPoint, optional
            Where the members were linearized. The law becomes ``u = u0 - K (x - x0)``, or the
            same on ``y - y0``, and its signals are no deviations: a reference is a value of
            ``integral_action @ x``, or of the output. A schedule also takes a point for each
            member, in their order, and interpolates linearly.
        dt, method, output_limits, rate_limits, anti_windup : optional
            As in `export`, with the same checks. The system then computes what the header does.
        manual : bool, optional
            Add the inputs ``manual`` and ``manual_<output>``. While the first is 1, the outputs are
            the others and the states track them, as if a header's ``track`` preceded each step.
        inputs, outputs : list of str, optional
            Other signal names.
        name : str, optional
            The controller's name.

        Returns
        -------
        control.StateSpace or control.NonlinearIOSystem
            Nonlinear if it has a schedule, an operating point, limits or a manual mode.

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
        target = Target(None, "", sign, "double", output_limits, rate_limits, anti_windup, manual)
        controller = self._controller(sign, inputs, outputs, name, reference, operating_point)
        if dt is None and not target.stepwise:
            return sampled(controller, dt, method, target).system()
        with own_settings():
            controller = sampled(controller, dt, method, target)
            loops = self._checked_on(target, controller, method)[1]
            return target.limited(controller, loops).system()

    @own_settings()
    def export(
        self,
        path: str | os.PathLike[str],
        *,
        dt: float | None = None,
        method: Literal["zoh", "tustin"] = "zoh",
        precision: Precision = "double",
        output_limits: OutputLimits | None = None,
        rate_limits: RateLimits | None = None,
        anti_windup: bool = True,
        sign: Literal[1, -1] | None = None,
        reference: bool = False,
        operating_point: ct.OperatingPoint | Iterable[ct.OperatingPoint] | None = None,
        inputs: Labels | None = None,
        outputs: Labels | None = None,
        name: str | None = None,
    ) -> None:
        """Write the `controller` to a file. If that fails, an existing file stays as it was.

        :doc:`/files` describes the formats.

        Parameters
        ----------
        path : str or path
            A ``.json`` or ``.mat`` file for `load_controller`, or a C99 header ``.h``.
        dt : float, optional
            Sample a continuous controller with this period, and check it again on the sampled
            members, with any dead time. A header needs it if the controller has states.
        method : {"zoh", "tustin"}, optional
            How to sample the controller, as in `control.sample_system`.
        precision : {"double", "float"}, optional
            A header's type of number. For float, the rounded coefficients are checked again.
        output_limits : tuple or dict, optional
            For a header, ``(low, high)`` for every control u, or a dict of such pairs by name.
            None leaves a side open.
        rate_limits : float, tuple or dict, optional
            The same for the controls' change per unit of time. One number holds both ways.
        anti_windup : bool, optional
            Whether the states respond to those limits. If not, the outputs are only clipped.
        sign : {1, -1}, optional
            As in `controller`. The default is 1, but for a header -1: it returns u itself.
        reference, operating_point, inputs, outputs : optional
            As in `controller`.
        name : str, optional
            The system's name. A header's C names start with it, or else with the file's.

        Raises
        ------
        NoStabilizingGainError
            If the sampled or rounded controller leaves a member unstable.

        Warns
        -----
        UnstableMemberWarning
            If the design itself does.
        EnsembleWarning
            If it then misses a limit on its margins, or a goal, by more than 10%. Or if it is
            unstable because a processor reads y before it writes u, where the members have a D.

        Examples
        --------
        >>> design = ec.tune_pid(ct.tf(1, [1, 3, 3, 1]), kind="pi")
        >>> design.export("heater.h", dt=0.01, precision="float", output_limits=(-1, 1))
        """
        target = Target.read(path, sign, precision, output_limits, rate_limits, anti_windup)
        controller = self._controller(
            target.sign, inputs, outputs, name, reference, operating_point
        )
        controller = sampled(controller, dt, method, target)
        checked, loops = self._checked_on(target, controller, method)
        about = [f"Designed by {self.method} of ensemble_ctrl: {self.report._described}."]
        about += [*checked, *self._measurements * bool(self.report.law.sensors), *self.notes]
        target.write(target.limited(controller, loops), about)

    @overload
    def closed_loop(
        self, plant: EnsembleStateSpace | None = None, *, reference: bool = False
    ) -> EnsembleStateSpace: ...
    @overload
    def closed_loop(self, plant: AnyPlant, *, reference: bool = False) -> ct.StateSpace: ...
    @default_errors()
    def closed_loop(
        self, plant: AnyPlant | None = None, *, reference: bool = False
    ) -> ct.StateSpace:
        """Return a plant under the controller plus an input v, from v to the plant's outputs.

        For a plant with disturbances w and errors z, it is the loop from w to z, as ``P.lft``
        gives. The dead time of a design from `tune_pid` is put in as a Pade approximant of order
        8, or in discrete time exactly, up to 100 samples; that of a `delayed` plant up to 8.

        Parameters
        ----------
        plant : StateSpace, TransferFunction or EnsembleStateSpace, optional
            For a gain, any plant with the members' states and inputs. For a `DynamicDesign`, any
            with their inputs and outputs, or with u and y alone. The default is the design's
            ``ensemble``.
        reference : bool, optional
            As in `EnsembleStateSpace.closed_loop`.

        Returns
        -------
        control.StateSpace or EnsembleStateSpace
            An ensemble for an ensemble; its ``members`` are the loops.

        Examples
        --------
        >>> design = ec.ensemble_lqr([ec.models.oscillator(damping) for damping in (-1, 0, 1)])
        >>> loop = design.closed_loop(ec.models.oscillator(0.3))
        >>> response = ct.initial_response(loop, np.linspace(0, 60, 61), [1, 0])
        >>> bool(abs(response.outputs[0, -1]) < 1e-6)
        True
        >>> plant = ct.ss(1, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
        >>> design = ec.tune_h2(plant, 1, 1)
        >>> np.allclose(ct.norm(design.closed_loop(plant)) ** 2, design.report.cost)
        True
        """
        plant = self.ensemble if plant is None else plant
        if isinstance(plant, Delayed):
            return self._without_dead_time().closed_loop(model_system(plant), reference=reference)
        if isinstance(plant, ExtendedSystem) and plant.stack.responses:
            return plant._approximated().closed_loop(self._without_dead_time(), reference=reference)
        if isinstance(plant, ExtendedSystem):
            return plant.closed_loop(self, reference=reference)
        return self._around_one(plant, self.report.K, reference)

    def _without_dead_time(self) -> Self:
        """Return it for plants that have their own."""
        return replace(self, report=replace(self.report, delay=None))

    def _checked_on(
        self, target: Target, controller: Controller, method: str
    ) -> tuple[list[str], LoopFigures]:
        """Return `check_on_target` of a controller that the method may have sampled."""
        return check_on_target(self.report, self.limits, controller, self._points, target)

    def _around_one(self, plant: AnyPlant, K: np.ndarray, reference: bool) -> ct.StateSpace:
        stack, names = read_one(plant, "plant", self.ensemble.dt, any_states=self._any_states)
        law = fitted_law(self.report, self.ensemble, stack, names)
        closed, names = self._closed(stack, names, law, K, reference)
        return make_system(closed, 0, names)

    def _closed(
        self,
        stack: Stack,
        names: Names,
        law: Law,
        K: np.ndarray,
        reference: bool,
        members: ExtendedSystem | None = None,
    ) -> tuple[Stack, Names]:
        """Close the loops, with the design's dead time and its path for references."""
        law, K = self._for_references(law, K) if reference else (law, K)
        stack, names = delayed_members(self.report, stack, names)
        return adapters.close_loop(stack, names, law, K, reference, outer=True)

    @property
    def _points(self) -> np.ndarray | None:
        """The members' scheduling variables, if there are any."""
        scheduling = self._schedule[1]
        return (
            scheduling.points(self.ensemble.parameters, self.ensemble._argument)
            if scheduling
            else None
        )

    def _outside(self, members: ExtendedSystem) -> tuple[int, ...]:
        """Return the members that lie beyond the range of any schedule."""
        if (scheduling := self._schedule[1]) is None:
            return ()
        return scheduling.outside(scheduling.points(members.parameters, members._argument))

    def _one_point(self, plant: object, values: Mapping[str, float]) -> np.ndarray | None:
        """Validate the variables for ``closed_loop``, which only a single plant takes."""
        if (scheduling := self._schedule[1]) is None:
            if values:
                raise TypeError(f"the design is not scheduled, so it takes no {sorted(values)}")
            return None
        on = ", ".join(scheduling.names)
        if plant is None or isinstance(plant, ExtendedSystem):
            if values:
                raise TypeError(
                    f"the members of an ensemble have their own {on}; pass {sorted(values)} only "
                    "with a single plant"
                )
            return None
        if (point := scheduling.point(values)).ndim > 1:
            raise ValueError(f"a single plant has one value of {on}, not an array")
        return point

    @property
    def _schedule(self) -> tuple[np.ndarray, Scheduling | None]:
        """The gain, or the coefficients of a schedule and its basis."""
        return self.report.K, None

    def _gain_for(self, members: ExtendedSystem | None) -> np.ndarray:
        """Return the gain for some members: one for all, or one for each."""
        return self.report.K

    def _feedback_for(self, law: Law, members: ExtendedSystem | None) -> tuple[Law, np.ndarray]:
        """Return that with the law that has been fitted to them."""
        return law, self._gain_for(members)

    def _for_references(self, law: Law, K: np.ndarray) -> tuple[Law, np.ndarray]:
        """Return the design's law and gain in the states whose integrators take the references."""
        return law, K

    def _controller(
        self,
        sign: int,
        inputs: object,
        outputs: object,
        name: str | None,
        reference: bool = False,
        operating_point: object = None,
    ) -> Controller:
        (K, scheduling), law = self._schedule, self.report.law
        if reference:
            law, K = self._for_references(law, K)
        stack, names = self.ensemble.stack, self.ensemble._names
        controller = adapters.make_controller(
            stack, names, law, K, sign, reference, inputs, outputs, name, scheduling
        )
        if operating_point is None:
            return controller
        wired = inputs is None and controller.inputs[: stack.n] == names.outputs
        return replace(
            controller, trim=read_trim(operating_point, controller, stack, law, self._points, wired)
        )

    def _solver_rows(self) -> Rows:
        return [] if self.converged else [("solver", "NOT converged")]

    def _goal_row(self, goal: Goal) -> tuple[str, str]:
        member, figure = goal.worst(self.report)
        return goal.label, f"{figure:.4g} (member {member}; limit {goal.limit:g})"

    def _around(self, law: str, head: Rows, measure: Rows = ()) -> Layout:
        """Lay out the rows on the controller, and then those that all designs have."""
        rows = [
            *head,
            *self.report._rows,
            *measure,
            *map(self._goal_row, goals_of(self.limits)),
            *self._solver_rows(),
            *(("note", note) for note in self.notes),
        ]
        return Layout(f"Design by {self.method} for {self.ensemble.stack.members}: {law}", rows)
