"""The factor by which ranges may grow, against closed forms."""

import control as ct
import numpy as np
import pytest
from responses import s

import ensemble_ctrl as ec
from ensemble_ctrl.analysis.growing_ranges import nearest_failure


def test_the_nearest_failure_need_not_be_towards_a_corner():
    def stability(points):
        return np.linalg.norm(points - [3, 0.5], axis=1) - 1

    assert nearest_failure(stability, 2, 64, 0) == pytest.approx([2, 0.5], abs=3e-3)
    assert nearest_failure(lambda points: 1 + 0 * points[:, 0], 1, 4, 0) is None


@pytest.mark.long
def test_two_carts():
    """MathWorks' example of robstab."""
    found = ec.stability_margin(
        lambda m1, m2, k: ct.tf(k, [m1 * m2, 0, k * (m1 + m2), 0, 0]),
        dict.fromkeys(["m1", "m2", "k"], (0.8, 1.2)),
        100 * ((s + 1) / (0.001 * s + 1)) ** 3,
    )
    assert found.margin == pytest.approx(2.8864, abs=1e-4)
    assert found.parameters == pytest.approx({"m1": 0.4227, "m2": 0.4227, "k": 1.5773}, abs=1e-4)


@pytest.mark.long
def test_a_dead_time_and_data():
    found = ec.stability_margin(lambda L: ec.delayed(1 / s, L), {"L": (0.9, 1.1)}, 1)
    assert found.parameters["L"] == pytest.approx(np.pi / 2, rel=1e-5)
    omega = np.geomspace(0.01, 99, 800)
    found = ec.stability_margin(
        lambda k: ct.frd(k / (s + 1) ** 3, omega), {"k": (3, 5)}, 1, samples=4
    )
    assert 7.6 < found.parameters["k"] < 8
    assert "too coarse" in found.undefined


@pytest.mark.parametrize(("span", "margin"), [((0, 8), 0), ((-4, 4), 0.5)])
def test_ranges_that_are_not_stable(span, margin):
    found = ec.stability_margin(lambda a: (a, 1), {"a": span}, 2, samples=4)
    assert found.margin == pytest.approx(margin)
    assert "NOT stable" in repr(found)
    assert "not a proof" in repr(found)


def test_a_plant_that_cannot_be_built_ends_the_ranges():
    def plant(mass):
        if mass < 0.5:
            raise ValueError("too light")
        return -1 / mass, 1

    found = ec.stability_margin(plant, {"mass": (0.9, 1.1)}, 1, samples=4)
    assert (found.margin, found.undefined) == (pytest.approx(5), "too light")
    with pytest.raises(ValueError, match="too light"):
        ec.stability_margin(plant, {"mass": (0, 2)}, 1, samples=4)
