"""Members whose exact description is their frequency response: with dead time, or measured."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from ..numerics.sweep import sweep

if TYPE_CHECKING:
    from .stack import Stack

#: A sweep goes on to this multiple of the fastest corner, and this far below the slowest.
ABOVE, BELOW = 1e3, 1e3
#: The highest plausible crossover, in radians per dead time or sample.
HIGHEST = 3.0
#: A corner has at least this damping ratio, so that a sweep comes no nearer to an undamped mode.
LEAST_DAMPING = 1e-6


class PlantResponse(ABC):
    """One member. Verdicts and figures come from `at`, and not from its rational `model`."""

    #: The dead time of each entry, as outputs by inputs.
    delay: np.ndarray
    #: The poles outside the stable region that the `model` lacks.
    unstable_poles: int = 0
    #: Whether it is only assumed to have none.
    bare: bool = False

    @property
    @abstractmethod
    def model(self) -> Stack:
        """A rational member with the same integrators, steady gain and roll-off."""

    @property
    @abstractmethod
    def omega(self) -> np.ndarray:
        """Increasing frequencies that resolve the response, but for the phase of its `lags`."""

    @property
    @abstractmethod
    def band(self) -> tuple[float, float]:
        """The frequencies between which a loop's crossover is plausible."""

    @abstractmethod
    def at(self, s: np.ndarray) -> np.ndarray:
        """Return the response at complex frequencies, with outputs and inputs as further axes."""

    def lags(self, omega: np.ndarray) -> np.ndarray:
        """Return the `delay` at some frequencies, and any that stands for an unknown phase."""
        return np.broadcast_to(self.delay, omega.shape + self.delay.shape)

    @abstractmethod
    def sampled(self, dt: float) -> PlantResponse:
        """Return a continuous member behind a zero-order hold."""

    @property
    def rational(self) -> bool:
        """Whether the `model` is exact."""
        return False

    @property
    def order(self) -> int:
        """The number of states apart from the dead time, if it is known."""
        return 0

    @property
    def fraction(self) -> np.ndarray:
        """The part of a step by which each dead time exceeds `delay`, and which states hold."""
        return np.zeros(self.delay.shape)

    @property
    def end(self) -> float:
        """The highest frequency that was measured, or inf for a model."""
        return np.inf

    def doubts(self, omega: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Return what exceeds one at the frequencies where the data do not decide a loop.

        With the loop ``u = K y``, the ``shares`` are ``G * (K (I - G K)^-1).T``, entry by entry.
        """
        return np.zeros(shares.shape[:-2])

    @property
    def caveat(self) -> str:
        """A sentence on any cause of `doubts` that the data themselves do not show."""
        return ""

    def faded(self, omega: np.ndarray, reach: float) -> np.ndarray:
        """Return the response with each dead time spread by a Gaussian, to vanish past a reach.

        That is the phase lag in radians at which it has fallen by four standard deviations.
        """
        turns = 4 * omega[..., None, None] * self.delay / reach
        return self.at(1j * omega) * np.exp(-(turns**2) / 2)

    def frequencies(self, corners: np.ndarray) -> np.ndarray:
        """Return `omega`, with more wherever some values of s need finer steps or a wider span."""
        own, corners = self.omega, np.append(corners, np.negative(self.band))
        more = frequencies_around(corners, self.model.sampling_time)
        steps = np.interp(more, own, np.gradient(own), left=np.inf, right=np.inf)
        return np.union1d(own, more[2 * np.gradient(more) < steps])


def frequencies_around(corners: np.ndarray, dt: float) -> np.ndarray:
    """Return positive frequencies that resolve poles or zeros at some values of s."""
    corners = corners[np.abs(corners) > 0] + 0j
    speeds = np.abs(corners)
    corners = np.minimum(-np.abs(corners.real), -LEAST_DAMPING * speeds) + 1j * corners.imag
    low, high = speeds.min() / BELOW, speeds.max() * ABOVE
    omega = sweep(np.append(corners, [-low, -high])[None], dt)[0]
    return omega[(omega >= min(low, omega[-1] / BELOW)) & ((omega <= high) | bool(dt))]
