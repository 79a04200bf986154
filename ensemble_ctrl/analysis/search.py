"""A global-then-local search of the unit cube for the plant that a gain serves worst.

Corners and Sobol points are sampled, and SciPy's L-BFGS-B climbs from the highest.
"""

import itertools
from collections.abc import Callable, Mapping

import numpy as np
import scipy.optimize
from scipy.stats import qmc

from ..support.progress import tick
from .reports.report import Report

#: Up to this many parameters every corner is tried; beyond, as many random corners.
ALL_CORNERS = 10
#: Local searches for each of the two measures, slow decay and high cost.
LOCAL_SEARCHES = 4
#: Local searches start at least this far apart, in some coordinate.
APART = 0.15
#: Evaluations per parameter that one local search may use.
EVALUATIONS = 100
#: Those of L-BFGS-B, and the same for figures from a frequency response, which have three digits.
EXACT = {"ftol": 1e-13, "gtol": 1e-8, "eps": 1e-7}
ROUGH = {"ftol": 1e-3, "gtol": 1e-2, "eps": 0.03, "maxls": 3}
#: Stands in for an infinite height, whose differences would not be numbers.
HUGE = float(np.finfo(float).max) ** 0.25


class _Violation(Exception):
    """A search for cost met a plant that decays too slowly, which settles the matter."""


def worst_point(
    report_on: Callable[[np.ndarray], Report],
    cost: Callable[[Report], np.ndarray],
    dimension: int,
    samples: int,
    seed: int,
    rate: float,
) -> np.ndarray:
    """Return the slowest point if one decays no faster than ``rate``, or else the costliest.

    ``report_on`` reports on the plants at the rows of its argument.
    """
    points = _spread(dimension, samples, seed)
    report = report_on(points)

    def growth(point: np.ndarray) -> float:
        return -float(min(report_on(point[None])._stability[0], HUGE))

    def log_cost(point: np.ndarray) -> float:
        one = report_on(point[None])
        if one._stability[0] <= rate:
            raise _Violation(point.copy())
        return float(np.log(cost(one)[0] + np.finfo(float).tiny))

    slowest, highest = _climb(growth, points, -report._stability)
    if -highest <= rate:
        return slowest
    try:
        starts, costs = np.vstack([slowest, points]), np.append(np.inf, cost(report))
        return _climb(log_cost, starts, costs, EXACT if report.stack.rational.all() else ROUGH)[0]
    except _Violation as violation:
        return _climb(growth, violation.args[0][None], np.zeros(1))[0]


def highest_point(
    heights: Callable[[np.ndarray], np.ndarray], dimension: int, samples: int, seed: int
) -> tuple[np.ndarray, float]:
    """Return where a function of the rows of its argument is highest, and that height."""
    points = _spread(dimension, samples, seed)

    def height(point: np.ndarray) -> float:
        return float(np.clip(heights(point[None])[0], -HUGE, HUGE))

    return _climb(height, points, heights(points))


def _spread(dimension: int, samples: int, seed: int) -> np.ndarray:
    """Return corners, Sobol points, and Sobol points pushed to faces, where extremes often lie."""
    random = np.random.default_rng(seed)
    if dimension <= ALL_CORNERS:
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=dimension)))
    else:
        corners = random.integers(2, size=(2**ALL_CORNERS, dimension)).astype(float)
    inside = qmc.Sobol(dimension, rng=random).random_base2((samples - 1).bit_length())[:samples]
    faces = np.clip(2 * inside[: samples // 4] - 0.5, 0, 1)
    return np.unique(np.vstack([corners, inside, faces]), axis=0)


def _climb(
    height: Callable[[np.ndarray], float],
    points: np.ndarray,
    heights: np.ndarray,
    options: Mapping[str, float] = EXACT,
) -> tuple[np.ndarray, float]:
    """Climb from the highest points that lie apart; return the best point and its height."""
    remaining = points[np.argsort(-heights, kind="stable")]
    found: list[tuple[np.ndarray, float]] = []
    while len(remaining) and len(found) < LOCAL_SEARCHES:
        tick("searching the ranges")
        start = remaining[0]
        remaining = remaining[np.abs(remaining - start).max(axis=1) > APART]
        result = scipy.optimize.minimize(
            lambda point: -height(point),
            start,
            method="L-BFGS-B",
            bounds=[(0, 1)] * len(start),
            options={"maxfun": EVALUATIONS * len(start), **options},
        )
        found.append(max((result.x, -result.fun), (start, height(start)), key=lambda pair: pair[1]))
    return max(found, key=lambda pair: pair[1])
