"""The parameters of a block: held, or tuned between bounds.

A bounded one is a smooth function of an unbounded x, as in MINUIT (James and Roos, 1975): a sine
between two bounds, and a hyperbola beside one. So a minimum on a bound is an ordinary one in x.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..problem.arrays import matrix, real_array

#: A start is this far from a bound, in x: on the bound itself no gradient could move it.
INSIDE = 0.03


class Free(NamedTuple):
    """A parameter to tune, with a first guess and bounds. Each is optional, and may be an array.

    Parameters
    ----------
    start : float or array_like, optional
        A value to try. The search also tries others.
    low, high : float or array_like, optional
        The least and the largest value.

    Examples
    --------
    >>> block = ec.blocks.Gain("y", "u", K=ec.blocks.Free(low=-3))
    >>> design = ec.tune(ct.tf(1, [1, 0]), block, ec.goals.Poles(decay_rate=1))
    >>> round(design.blocks["Gain"].parameters["K"], 3)
    -3.0
    """

    start: ArrayLike | None = None
    low: ArrayLike | None = None
    high: ArrayLike | None = None


#: A number or an array to hold, None to tune, or `Free`.
Setting: TypeAlias = ArrayLike | Free | None


@dataclass(frozen=True)
class Parameter:
    """Arrays of one shape. ``value`` has the held entries, and any starts of the ``free`` ones."""

    value: np.ndarray
    free: np.ndarray
    low: np.ndarray
    high: np.ndarray
    #: The value at x = 0, where there is no bound.
    centre: np.ndarray | float = 0.0

    @classmethod
    def read(
        cls,
        setting: Setting,
        name: str,
        shape: tuple[int, ...],
        mask: np.ndarray | np.bool_ | bool = True,
    ) -> Parameter:
        """Validate a setting. Of one that is tuned, the entries outside the mask are zero."""

        def filled(given: ArrayLike | None, what: str, default: float) -> np.ndarray:
            if given is None or (np.ndim(given) == 0 and given == default):
                return np.full(shape, default)
            array = real_array(given, what)
            if len(shape) == 2 and (array.ndim or (array and np.isnan(default))):
                return matrix(array, what, (shape[0], shape[1]), "outputs by inputs")
            if array.shape not in ((), shape):
                raise ValueError(f"{what} must be a number{f', or {shape}' * bool(shape)}")
            return np.broadcast_to(array, shape).copy()

        tuned = setting is None or isinstance(setting, Free)
        start, least, most = setting if isinstance(setting, Free) else (setting, None, None)
        value, free = filled(start, name, np.nan), np.full(shape, tuned) & mask
        low = filled(least, f"low of {name}", -np.inf)
        high = filled(most, f"high of {name}", np.inf)
        if ((low > high) | (free & ((value < low) | (value > high)))).any():
            raise ValueError(f"{name} must have low <= start <= high, but it is {setting!r}")
        value = np.where(free, np.where(low == high, low, value), 0) if tuned else value
        return cls(value, free & (low < high), low, high)

    def holding(self, entries: np.ndarray | bool) -> Parameter:
        """Return it with some of the free entries held at the centre, if their bounds allow."""
        held = entries & self.free & (self.low <= self.centre) & (self.high >= self.centre)
        return replace(self, value=np.where(held, self.centre, self.value), free=self.free & ~held)


class Coordinates:
    """The map from x to the free entries of some parameters, which have typical ``sizes``."""

    def __init__(self, parameters: list[Parameter], sizes: list[np.ndarray | float]) -> None:
        def gathered(parts: list[np.ndarray | float]) -> np.ndarray:
            entries = (np.broadcast_to(M, p.free.shape)[p.free] for M, p in zip(parts, parameters))
            return np.concatenate([np.zeros(0), *entries])

        low, high = gathered([p.low for p in parameters]), gathered([p.high for p in parameters])
        self.gathered, self.low, self.high, self.size = gathered, low, high, gathered(sizes)
        self.centre = gathered([p.centre for p in parameters])
        self.both, self.side = np.isfinite(high - low), 1.0 * np.isfinite(low) - np.isfinite(high)
        self.bound = np.where(self.side > 0, low, np.where(self.side < 0, high, 0))
        low, high = np.where(self.both, low, -1), np.where(self.both, high, 1)
        self.middle, self.half = (high + low) / 2, (high - low) / 2
        self.phase = np.arcsin(np.clip(-self.middle / self.half, -1, 1))
        self.rate = np.minimum(1, self.size / self.half)

    def values(self, x: np.ndarray) -> np.ndarray:
        """Return the entries for rows of x."""
        between = self.middle + self.half * np.sin(self.phase + self.rate * x)
        beside = self.bound + self.side * self.size * x**2 / (1 + np.hypot(1, x))
        unbounded = self.centre + self.size * x
        values = np.where(self.both, between, np.where(self.side, beside, unbounded))
        return np.clip(values, self.low, self.high)

    def point(self, values: np.ndarray, inside: float = INSIDE) -> np.ndarray:
        """Undo `values`, but stay inside the bounds."""
        edge = np.pi / 2 - inside * self.rate
        angle = np.arcsin(np.clip((values - self.middle) / self.half, -1, 1))
        between = (np.clip(angle, -edge, edge) - self.phase) / self.rate
        distance = np.maximum(self.side * (values - self.bound) / self.size, inside**2 / 2)
        beside, unbounded = np.sqrt(distance * (2 + distance)), (values - self.centre) / self.size
        return np.where(self.both, between, np.where(self.side, beside, unbounded))
