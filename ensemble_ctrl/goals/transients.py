"""Limits on the response to a step or to an impulse."""

from collections.abc import Hashable, Mapping
from typing import ClassVar, Self

import numpy as np

from ..analysis.frequency.exact_paths import ExactPaths
from ..analysis.time import steps
from ..analysis.time.fourier import Transform
from ..blocks.tunable import Signals
from ..diagram.wiring import Diagram
from ..numerics.spectrum import ROUNDING
from ..plants.closed_loops import Terms
from ..plants.diagram_loops import PathLoops
from ..plants.time_responses import Samples
from ..problem.arrays import nonnegative, positive, real_array
from ..problem.limits import LEAST_OVERSHOOT
from ..problem.stack import Stack
from .diagram_goal import DiagramGoal, Figure, Members, between, models_of, read_limits
from .member_limits import Limit

#: The percent that the search adds to an overshoot and its limit, so that a low one is well scaled.
OFFSET = 10.0
#: A later swing counts for a settling time by this power of its size, so that the time cannot jump.
SHARPNESS = 40


class Transient(DiagramGoal):
    """Limits on one response, which should end at the ``target``."""

    _from_responses = True
    _impulse: ClassVar[bool]
    target: float
    tolerance: float
    limits: dict[str, float]

    def _read(self, given: Mapping[str, object]) -> dict[str, object]:
        limits = dict(given)
        tolerance = positive(limits.pop("tolerance"), "tolerance")
        for key in ("overshoot", "undershoot"):
            if limits.get(key) is not None:
                limits[key] = max(nonnegative(limits[key], key), LEAST_OVERSHOOT)
        return {"limits": read_limits(type(self).__name__, **limits), "tolerance": tolerance}

    def _connected(self, diagram: Diagram, plants: Stack) -> Self:
        goal = super()._connected(diagram, plants)
        if len(goal.inputs + goal.outputs) > 2:
            raise ValueError("it takes one input and one output; give a goal for each pair")
        return goal

    @property
    def _frequencies(self) -> list[float]:
        return [4 / self.limits["settling_time"]] if "settling_time" in self.limits else []

    @property
    def _two_forms(self) -> bool:
        return bool(set(self.limits) - {"iae", "peak"})

    def _proportions(self) -> tuple[Hashable, list[float]]:
        if len(self.limits) > 1 or self._two_forms:
            return super()._proportions()
        return (), [1 / limit for limit in self.limits.values()]

    def _evaluate(self, loops: PathLoops, exact: bool) -> list[Terms]:
        def ratios(near: PathLoops) -> np.ndarray:
            samples = near.simulated(impulse=self._impulse, time=self.limits.get("settling_time"))
            return np.concatenate(
                [self._ratios(key, samples, exact) for key in self.limits], axis=2
            )

        return [loops.differentiate(ratios)]

    def _ratios(self, key: str, samples: Samples, exact: bool) -> np.ndarray:
        y, limit = samples.values, self.limits[key]
        if key == "iae":
            return samples.absolute_integral() / limit
        if key == "peak":
            return samples.maxima(np.abs(y)) / limit
        if key != "settling_time":
            offset = 0 if exact else OFFSET
            return (samples.maxima(self._percent_past(key, y)) + offset) / (limit + offset)
        errors = samples.reserve * np.abs(y - self.target) / self.tolerance
        if exact:
            return samples.last_above(errors, SHARPNESS) / limit
        in_time = samples.times[samples.times <= limit * (1 + ROUNDING)]
        return samples.maxima(errors, in_time[-1])

    def _percent_past(self, key: str, y: np.ndarray) -> np.ndarray:
        return 100 * (y / self.target - 1 if key == "overshoot" else -y / self.target)

    def _responses(self, systems: Stack) -> list[steps.Step]:
        """Simulate stable members."""
        if isinstance(systems, ExactPaths):
            loops = map(Transform, systems.loops.members)
            return [loop.response(0, 0, impulse=self._impulse) for loop in loops]
        return steps.responses(systems, impulse=self._impulse)

    def _verify(self, systems: Stack) -> list[Figure]:
        responses, target, found = self._responses(systems), self.target, []
        for key, limit in self.limits.items():
            values = np.array([self._figure(key, response) for response in responses])
            found.append(Figure(key.replace("_", " ") + " (%)" * ("shoot" in key), values, limit))
            if key == "settling_time":
                late = [np.append(r.values[r.times >= limit], r.final) - target for r in responses]
                swings = np.array([np.abs(each).max() for each in late]) / self.tolerance
                found[-1] = found[-1]._replace(nearness=swings)
        return found

    def _figure(self, key: str, response: steps.Step) -> float:
        if key == "settling_time":
            return response.settled(self.target, self.tolerance)
        if key == "iae":
            return response.shifted(-self.target).absolute_integral
        y = np.append(response.values, response.final)
        return float((np.abs(y) if key == "peak" else self._percent_past(key, y)).max(initial=0))


class Step(Transient):
    """Limits on the response y to a unit step. Give one or more.

    Parameters
    ----------
    input, output : str
        One signal each, as in `PeakGain`.
    target : float, optional
        Where y should end: 1 for a set point, and 0 for a disturbance.
    iae : float, optional
        The integral of ``|y - target|``.
    overshoot, undershoot : float, optional
        How far y may pass the target, and how far it may go the other way from zero, in percent of
        the target. Less than 0.01 counts as 0.01.
    settling_time : float, optional
        From when on ``|y - target|`` must stay within the tolerance.
    tolerance : float, optional
        In the units of y.
    peak : float, optional
        The largest ``|y|``.
    name, opening, members
        As in `PeakGain`.

    Examples
    --------
    >>> load = ec.goals.Step("u", "y", target=0, iae=1)
    >>> ec.check_goals(ct.tf(1, [1, 1]), ct.tf([4, 2], [1, 0]), load).values.round(3)
    array([[0.5]])
    """

    _impulse = False

    def __init__(
        self,
        input: Signals,
        output: Signals,
        *,
        target: float = 1,
        iae: Limit | None = None,
        overshoot: Limit | None = None,
        undershoot: Limit | None = None,
        settling_time: Limit | None = None,
        tolerance: Limit = 0.02,
        peak: Limit | None = None,
        name: str | None = None,
        opening: Signals | None = None,
        members: Members | None = None,
    ) -> None:
        super().__init__(between(input, output), name, opening, members)
        if real_array(target, "target").size != 1:
            raise TypeError("target must be one number")
        self.target, shoots = (
            float(np.sum(target)),
            {"overshoot": overshoot, "undershoot": undershoot},
        )
        if not self.target and any(value is not None for value in shoots.values()):
            raise ValueError("overshoot and undershoot are in percent of target; at 0, limit peak")
        self._limited(
            iae=iae, **shoots, settling_time=settling_time, peak=peak, tolerance=tolerance
        )

    def _fault(self, systems: Stack) -> str:
        if "iae" not in self.limits:
            return ""
        responses = models_of(systems)
        omega = np.hstack([np.zeros((len(systems), 1)), (1 + 1j) * np.abs(responses.poles)])
        errors = np.abs(responses.at(1j * omega)[..., 0, 0] - self.target)
        if (errors[:, 0] <= steps.FOLLOWS * errors[:, 1:].max(axis=1)).all():
            return ""
        return (
            f"the response does not end exactly at target={self.target:g}, as iae needs. Check "
            "the target, let an integrator act on the error, or limit settling_time"
        )


class Impulse(Transient):
    """Limits on the response y to an impulse of unit area. Give one or both.

    Parameters
    ----------
    input, output, settling_time, tolerance, peak, name, opening, members
        As in `Step`, with the target 0.

    Examples
    --------
    >>> kick = ec.goals.Impulse("u", "y", settling_time=1, tolerance=np.exp(-1))
    >>> ec.check_goals(ct.tf(1, [1, 0]), ct.tf(2, 1), kick).values.round(3)
    array([[0.5]])
    """

    _impulse = True

    def __init__(
        self,
        input: Signals,
        output: Signals,
        *,
        settling_time: Limit | None = None,
        tolerance: Limit = 0.02,
        peak: Limit | None = None,
        name: str | None = None,
        opening: Signals | None = None,
        members: Members | None = None,
    ) -> None:
        super().__init__(between(input, output), name, opening, members)
        self.target = 0.0
        self._limited(settling_time=settling_time, peak=peak, tolerance=tolerance)

    def _fault(self, systems: Stack) -> str:
        if systems.discrete or not systems.D.any() or "peak" not in self.limits:
            return ""
        return "the impulse reaches its output directly, so there is no peak"

    def _verify(self, systems: Stack) -> list[Figure]:
        direct = systems.D.any(axis=(1, 2)) & (not systems.discrete)
        figures = {figure.name: figure for figure in super()._verify(systems)}
        if "peak" in figures:
            figures["peak"].values[direct] = np.inf
        return list(figures.values())
