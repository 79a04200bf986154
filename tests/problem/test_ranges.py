"""Ensembles from parameter ranges."""

import numpy as np
import pytest
import scipy.stats
from helpers import Ensemble

RANGES = {"a": (1, 3), "b": (-1, 0)}


def plant(a, b=1.0, **others):
    return a, b


@pytest.mark.parametrize(
    ("method", "members"),
    [("sobol", 5), ("random", 5), ("grid", 25), ("corners", 4), ("gauss", 25)],
)
def test_members_lie_in_the_ranges_and_repeat(method, members):
    ensemble = Ensemble.from_ranges(plant, RANGES, 5, method=method)
    assert ensemble.nmembers == members
    assert all(1 <= value["a"] <= 3 and -1 <= value["b"] <= 0 for value in ensemble.parameters)
    assert list(ensemble.stack.A.ravel()) == [value["a"] for value in ensemble.parameters]
    assert ensemble.parameters == Ensemble.from_ranges(plant, RANGES, 5, method=method).parameters
    other = Ensemble.from_ranges(plant, RANGES, 5, method=method, seed=1)
    assert (other.parameters != ensemble.parameters) == (method in ("sobol", "random"))


def test_gauss_weights_integrate_polynomials():
    ensemble = Ensemble.from_ranges(plant, RANGES, 3, method="gauss")
    values = ensemble.stack.A.ravel() ** 5 * ensemble.stack.B.ravel() ** 2
    assert ensemble.weights @ values == pytest.approx((3**6 - 1) / 12 / 3)


def test_corners_are_exact_and_a_fixed_parameter_adds_none():
    ensemble = Ensemble.from_ranges(plant, {"a": (0.1, 0.7), "b": (2, 2)}, method="corners")
    assert ensemble.parameters == ({"a": 0.1, "b": 2}, {"a": 0.7, "b": 2})


@pytest.mark.parametrize("method", ["sobol", "random"])
def test_distributions(method):
    law = scipy.stats.lognorm(0.5)
    ensemble = Ensemble.from_ranges(plant, {"a": law}, 2000, method=method)
    assert scipy.stats.kstest(ensemble.stack.A.ravel(), law.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("ranges", "samples", "method", "message"),
    [
        (dict.fromkeys("abcdefgh", (0, 1)), 1000, "grid", "limit is 1,000,000"),
        (RANGES, 10**7, "sobol", "limit is 1,000,000"),
        ({"a": (0, 1)}, 5000, "gauss", "1,000 at most"),
        ({"a": scipy.stats.norm()}, 3, "grid", r"ranges\['a'\] is a distribution"),
        ({"a": (2, 1)}, 3, "grid", "low <= high"),
        ({"a": (0, np.inf)}, 3, "grid", "NaN or inf"),
        (RANGES, 2.5, "grid", "samples must be a whole number"),
        (RANGES, None, "sobol", "needs samples"),
        (RANGES, 3, "latin", "method must be one of"),
        ([(0, 1)], 3, "grid", "ranges must be a dict"),
    ],
)
def test_bad_ranges(ranges, samples, method, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Ensemble.from_ranges(plant, ranges, samples, method=method)
