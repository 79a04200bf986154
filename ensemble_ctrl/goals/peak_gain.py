"""A limit on the gain at every frequency."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Protocol, Self

import numpy as np

from ..analysis.frequency.exact_paths import ExactPaths
from ..analysis.frequency.limited_peak import limited_peak
from ..analysis.frequency.sensitivity import GAIN, Measure
from ..blocks.tunable import Signals
from ..diagram.wiring import Diagram
from ..errors import InsufficientDataError
from ..numerics.spectrum import ROUNDING
from ..plants.closed_loops import Terms
from ..plants.diagram_loops import PathLoops
from ..plants.weighted_peaks import weighted_peaks
from ..problem.arrays import positive_integer
from ..problem.stack import Stack
from ..systems.magnitude import Magnitude
from ..systems.reading import same_timebase
from .diagram_goal import DiagramGoal, Figure, Members, between, models_of, read_band, responses_of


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
    limit : float, system or callable, optional
        A number, or the magnitude of a system with one input and one output. That may be improper,
        continuous for sampled plants too, or a `control.frd`, which is held past its ends.
        Like any limit of any goal, it may be a function of the member's parameters.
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

    _figure, _from_responses = "gain", True
    limit: Magnitude

    def __init__(
        self,
        inputs: Signals,
        outputs: Signals,
        limit: float | System | Callable[..., float | System] = 1,
        *,
        band: Sequence[float | None] | None = None,
        name: str | None = None,
        opening: Signals | None = None,
        members: Members | None = None,
    ) -> None:
        super().__init__(between(inputs, outputs), name, opening, members)
        self.band = read_band(band)
        self._limited(limit=limit)

    def _read(self, given: Mapping[str, object]) -> dict[str, object]:
        return {"limit": Magnitude.read(given["limit"])}

    @property
    def _measure(self) -> Measure:
        return GAIN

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

    def _check_members(self, members: Stack) -> None:
        top = min([each.end for each in members.responses], default=math.inf)
        complete = top * members.sampling_time >= math.pi * (1 - ROUNDING)
        if not complete and (self.band[0] > top or top < self.band[1] < math.inf):
            raise InsufficientDataError(f"its band goes past the end of the data, at {top:.4g}")

    def _proportions(self) -> tuple[Hashable, list[float]]:
        limit = self.limit
        shape = limit.gains / limit.gains[0], limit.omega, limit.zeros, limit.poles
        return (limit.dt, *(part.tobytes() for part in shape)), [1 / limit.gains[0]]

    def _evaluate(self, loops: PathLoops, exact: bool) -> list[Terms]:
        return [weighted_peaks(loops.responses, self._measure, self.limit, self.band)]

    def _verify(self, systems: Stack) -> list[Figure]:
        limit = self.limit
        ratios, omega = limited_peak(
            responses_of(systems), self._measure, limit.at, limit.corners, self.band
        )
        if isinstance(systems, ExactPaths) and not limit.constant:
            found = limited_peak(models_of(systems), GAIN, limit.at, limit.corners, self.band)
            ratios, omega = np.where(np.isinf(found[0]), found, (ratios, omega))
        limits = np.nan_to_num(np.where(limit.at(omega) > 0, limit.at(omega), 1))
        return [Figure(self._figure, ratios * limits, limits, omega=omega)]

    def _fault(self, systems: Stack) -> str:
        if self.limit.constant or np.isfinite((gain := self._verify(systems)[0]).values).all():
            return ""
        assert gain.omega is not None
        if gain.omega[gain.values.argmax()] < np.abs(models_of(systems).poles).max():
            return (
                "towards zero frequency the limit falls faster than the gain can. Add an "
                "integrator to the loop, level the limit off, or give a band"
            )
        return "at high frequency the limit falls faster than the gain can. Give it a band"

    @property
    def _corners(self) -> np.ndarray:
        return np.append(self.limit.corners, [-end for end in self.band if 0 < end < math.inf])

    @property
    def _frequencies(self) -> list[float]:
        omega = np.logspace(-12, 12, 49)
        crossovers = omega[1:][np.diff(self.limit.at(omega) > 1)]
        return [*np.abs(self.limit.corners), *crossovers]


class Mu(PeakGain):
    """The upper bound of the structured singular value stays below a limit, at every frequency.

    The loop then stays stable for all stable ``Delta = diag(Delta_1, Delta_2, ...)`` that lead from
    the outputs back to the inputs, and whose gains are below ``1 / limit``. A last block from
    weighted errors to disturbances makes that robust performance (Doyle, 1982). The scalings are
    found at each frequency, so none need be given, and SLICOT's AB13MD verifies the result.

    Parameters
    ----------
    inputs, outputs : str or list of str
        As in `PeakGain`, in the order of the blocks. Weights are fixed systems in the diagram.
    structure : list of int or of (int, int)
        The size of each full complex block, or how many of the inputs and of the outputs it has.
    limit, band, name, opening, members
        As in `PeakGain`.

    Examples
    --------
    >>> plant = ct.ss(-np.eye(2), np.eye(2), [[1, 100], [0, 1]], 0)
    >>> unity = ct.ss([], [], [], np.eye(2))
    >>> ec.check_goals(plant, unity, ec.goals.Mu("u", "y", [1, 1])).values.round(3)
    array([[0.5]])
    """

    _figure = "mu"

    def __init__(
        self,
        inputs: Signals,
        outputs: Signals,
        structure: Sequence[int | Sequence[int]],
        limit: float | System | Callable[..., float | System] = 1,
        *,
        band: Sequence[float | None] | None = None,
        name: str | None = None,
        opening: Signals | None = None,
        members: Members | None = None,
    ) -> None:
        super().__init__(
            inputs, outputs, limit, band=band, name=name, opening=opening, members=members
        )
        sizes = [np.ravel(size) for size in structure] if isinstance(structure, Iterable) else []
        if not sizes or any(len(size) not in (1, 2) for size in sizes):
            raise TypeError(f"structure must list the blocks' sizes, not be {structure!r}")
        self.structure = np.array(
            [[positive_integer(size[k], "a size in structure") for k in (0, -1)] for size in sizes]
        )

    @property
    def _measure(self) -> Measure:
        return Measure.mu(0.0, *self.structure.T.tolist())

    def _connected(self, diagram: Diagram, plants: Stack) -> Self:
        goal = super()._connected(diagram, plants)
        sizes, signals = self.structure.sum(axis=0), (len(goal.inputs), len(goal.outputs))
        if tuple(sizes) != signals:
            raise ValueError(
                "its structure has {} inputs and {} outputs, but it names {} and {}".format(
                    *sizes, *signals
                )
            )
        return goal
