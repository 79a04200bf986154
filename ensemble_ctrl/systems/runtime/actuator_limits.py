"""Read the limits on a controller's outputs, and on their rates."""

import numbers
from collections.abc import Mapping, Sequence

import numpy as np

from ...problem.arrays import one_of


def read_output_limits(limits: object, outputs: Sequence[str], sign: int) -> np.ndarray | None:
    """Return the least outputs above the largest, from limits on the controls."""
    return None if limits is None else _read(limits, "output_limits", outputs, sign)


def read_rate_limits(
    limits: object, outputs: Sequence[str], sign: int, period: float
) -> np.ndarray | None:
    """Return the least change of each output in one step, above the largest."""
    if limits is None:
        return None

    def pair(limit: object) -> object:
        return (
            (-float(limit), limit)
            if isinstance(limit, numbers.Real) and limit is not True
            else limit
        )

    given = {k: pair(v) for k, v in limits.items()} if isinstance(limits, Mapping) else pair(limits)
    rates = _read(given, "rate_limits", outputs, sign)
    if not ((rates[0] < 0) & (rates[1] > 0)).all():
        raise ValueError(f"rate_limits must have low < 0 < high, but it is {limits!r}")
    return rates * period


def _read(limits: object, argument: str, outputs: Sequence[str], sign: int) -> np.ndarray:
    controls = [name.removeprefix("fb_" * (sign == 1)) for name in outputs]
    given = limits if isinstance(limits, Mapping) else dict.fromkeys(controls, limits)
    bounds = np.tile([[-np.inf], [np.inf]], len(controls))
    for name, pair in given.items():
        column = controls.index(one_of(name, f"a key of {argument}", controls))
        try:
            low, high = pair  # type: ignore[misc]
            if np.ndim(low) or np.ndim(high):
                raise TypeError
            span = float(-np.inf if low is None else low), float(np.inf if high is None else high)
        except (TypeError, ValueError):
            span = np.nan, np.nan
        if not span[0] < span[1]:
            raise ValueError(
                f"{argument} must be {'a positive number, ' * (argument == 'rate_limits')}two "
                "numbers (low, high) with low < high, or a dict such as "
                f"{{{controls[0]!r}: (low, high)}}, but it has {pair!r}"
            )
        bounds[:, column] = span
    return bounds if sign == -1 else -bounds[::-1]
