"""A limit on the gain at every frequency."""

import math
from collections.abc import Sequence
from typing import Protocol, Self

import numpy as np

from ..analysis.frequency.limited_peak import limited_peak
from ..analysis.frequency.sensitivity import Measure
from ..blocks.tunable import Signals
from ..diagram.wiring import Diagram
from ..plants.closed_loops import Terms
from ..plants.diagram_loops import PathLoops
from ..plants.weighted_peaks import weighted_peaks
from ..problem.stack import Stack
from ..systems.magnitude import Magnitude
from ..systems.reading import same_timebase
from .diagram_goal import DiagramGoal, Figure, Members, between, read_band, responses_of

#: The largest singular value.
GAIN = Measure(0.0)


class System(Protocol):
    """A python-control system, which to a checker has no type."""

    def frequency_response(self) -> object: ...


class PeakGain(DiagramGoal):
    """The gain from some signals to others stays below a limit, at every frequency of a band.

    For several signals the gain is the largest singular value.

    Parameters
    ----------
    inputs, outputs : str or list of str
        The goal's inputs are added to these signals, and its outputs are read after any addition.
    limit : float or system, optional
        A number, or the magnitude of a system with one input and one output. That may be improper,
        continuous for sampled plants too, or a `control.frd`, which is held past its ends.
    band : (float, float), optional
        The frequencies that count, in radians per unit of time.
    name : str, optional
        What the table calls the goal.
    opening : str or list of str, optional
        Signals at which the loop is opened for this goal. Blocks then read only what is added
        there, and as an output such a signal is what drives it. The loops that remain on the
        goal's path must be stable; modes that the opening cuts off do not count.
    members : int, list of int or dict, optional
        The members to which the goal applies: their indices, or values of their parameters.

    Examples
    --------
    >>> s = ct.tf("s")
    >>> bandwidth = ec.goals.PeakGain("y", "y", s / 2)  # a limit on the sensitivity
    >>> ec.check_goals(1 / s, ct.tf(4, 1), bandwidth).values.round(4)
    array([[0.5]])
    """

    def __init__(
        self,
        inputs: Signals,
        outputs: Signals,
        limit: float | System = 1,
        *,
        band: Sequence[float | None] | None = None,
        name: str | None = None,
        opening: Signals | None = None,
        members: Members | None = None,
    ) -> None:
        super().__init__(between(inputs, outputs), name, opening, members)
        self.limit, self.band = Magnitude.read(limit), read_band(band)

    def _connected(self, diagram: Diagram, plants: Stack) -> Self:
        if (dt := self.limit.dt) and not same_timebase(dt, plants.sampling_time):
            raise ValueError(
                f"mixed time bases: its limit has dt = {dt:g}, but the plants have dt = {plants.dt}"
            )
        if self.band[0] * plants.sampling_time > math.pi:
            raise ValueError(
                f"its band is above the Nyquist frequency, {math.pi / plants.period:g}"
            )
        return super()._connected(diagram, plants)

    def _evaluate(self, loops: PathLoops, exact: bool) -> list[Terms]:
        return [weighted_peaks(loops, GAIN, self.limit, self.band)]

    def _verify(self, systems: Stack) -> list[Figure]:
        limit = self.limit
        ratios, omega = limited_peak(
            responses_of(systems), GAIN, limit.at, limit.corners, self.band
        )
        limits = np.nan_to_num(np.where(limit.at(omega) > 0, limit.at(omega), 1))
        return [Figure("gain", ratios * limits, limits, omega=omega)]

    def _fault(self, systems: Stack) -> str:
        if self.limit.constant or np.isfinite((gain := self._verify(systems)[0]).values).all():
            return ""
        assert gain.omega is not None
        if gain.omega[gain.values.argmax()] < np.abs(responses_of(systems).poles).max():
            return (
                "towards zero frequency the limit falls faster than the gain can. Add an "
                "integrator to the loop, level the limit off, or give a band"
            )
        return "at high frequency the limit falls faster than the gain can. Give it a band"

    @property
    def _frequencies(self) -> list[float]:
        omega = np.logspace(-12, 12, 49)
        crossovers = omega[1:][np.diff(self.limit.at(omega) > 1)]
        return [*np.abs(self.limit.corners), *crossovers]
