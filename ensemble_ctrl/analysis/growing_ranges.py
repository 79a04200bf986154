"""A search for the least factor by which ranges must grow to hold an unstable plant.

A point has a coordinate for each parameter, which is zero at its range's centre and one at its end.
"""

from collections.abc import Callable

import numpy as np

from .search import highest_point

#: The ranges grow by this factor at a time, from the first size to the last.
GROWTH, FIRST, LAST = 1.5, 1.0, 1e3
#: The relative accuracy of the result.
ACCURACY = 1e-6
#: Most searches for a nearer plant.
ROUNDS = 30


def nearest_failure(
    stability: Callable[[np.ndarray], np.ndarray], dimension: int, samples: int, seed: int
) -> np.ndarray | None:
    """Return the point of least maximum norm at which ``stability`` is not positive, if any is.

    The box grows until a search finds one. Bisection then finds the boundary on the way to it, and
    the box just inside that is searched again.
    """

    def failure(size: float) -> np.ndarray | None:
        def heights(points: np.ndarray) -> np.ndarray:
            return -stability(size * (2 * points - 1))

        point, height = highest_point(heights, dimension, samples, seed)
        return size * (2 * point - 1) if height >= 0 else None

    if stability(np.zeros((1, dimension)))[0] <= 0:
        return np.zeros(dimension)
    size = FIRST
    while (found := failure(size)) is None:
        if (size := GROWTH * size) > GROWTH * LAST:
            return None
    for _ in range(ROUNDS):
        low, high = 0.0, 1.0
        while high - low > ACCURACY * high / 10 and high > ACCURACY**2:
            middle = (low + high) / 2
            low, high = (middle, high) if stability(middle * found[None])[0] > 0 else (low, middle)
        nearest = high * found
        if (found := failure((1 - ACCURACY) * np.abs(nearest).max())) is None:
            break
    return nearest
