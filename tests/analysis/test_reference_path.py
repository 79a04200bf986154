"""Set points of controllers whose other states read their integrators."""

import functools
from dataclasses import replace

import control as ct
import numpy as np
import pytest
from helpers import Ensemble, seeds
from hypothesis import given
from numpy.testing import assert_allclose

import ensemble_ctrl as ec


def sampled(plants, dt):
    return [ct.c2d(plant, dt) if dt else plant for plant in plants]


@functools.cache
def craft(dt):
    plants = [ct.ss([[0, 1], [0, -0.2]], [0, 1 / mass], [1, 0], 0, outputs="z") for mass in (1, 2)]
    return ec.tune_lqg(sampled(plants, dt), [4, 1, 0.1], 0.3, 1, 0.01, integral_action="z")


def under(design, law, K):
    return replace(design, report=replace(design.report, law=law, K=K))


def mixed(design, X):
    """The same feedback, with X times the integrators added to the other states."""
    return under(design, *design.report.law.shifted(design.report.K, X))


def with_own_states(A, B, F, C, D, Kz, plant):
    """A design whose controller has these matrices."""
    design = ec.tune_lqg(plant, 1, 1, 1, 1, integral_action="y", order=len(A), maxiter=200)
    system = np.block([[np.array(A), np.array(B), np.array(F)], [np.array([[*C, D, Kz]])]])
    law, K = design.report.law.static.with_controller(system, len(A), bool(plant.dt))
    return under(design, law, K)


def step(design, plant, end=60):
    loop = design.closed_loop(plant, reference=True)[0, "r[0]"]
    return ct.step_response(loop, np.arange(0, end, plant.dt or 0.01)).outputs


@pytest.mark.long
@given(seeds)
def test_a_set_point_passes_through_the_steady_integral_gain_in_any_states(seed):
    dt = 0.1 * (seed % 2)
    design = mixed(craft(dt), 10 * np.random.default_rng(seed).normal(size=(2, 1)))
    feedback, controller = craft(dt).controller(), design.controller(reference=True)
    integral_gain = 1e-7 * feedback(bool(dt) + 1e-7)
    for point in (0.3j, 2 + 1j):
        on_y, on_r = controller(bool(dt) + point)[0]
        assert_allclose(on_y, feedback(bool(dt) + point), rtol=1e-8)
        assert_allclose(on_r, -integral_gain / point, rtol=1e-4)


@pytest.mark.long
def test_every_way_to_the_set_point_gives_one_response(dt, tmp_path):
    design = mixed(craft(dt), np.array([[30.0], [-20.0]]))
    plant = design.ensemble.members[1]
    y = step(design, plant)
    assert y.min() > -1e-9
    times = np.arange(len(y)) * (dt or 0.01)
    loops = [design.closed_loop(reference=True).members[1][0, "r[0]"]]
    for suffix in ("json", "mat"):
        design.export(tmp_path / f"c.{suffix}", reference=True, sign=-1)
        parts = [plant, ec.load_controller(tmp_path / f"c.{suffix}")]
        loops.append(ct.interconnect(parts, inputs="r[0]", outputs="z"))
    for loop in loops:
        assert_allclose(ct.step_response(loop, times).outputs, y, atol=1e-9)

    report = ec.check_loop(design.ensemble, design)
    assert_allclose(report.overshoot[1], 100 * max(y.max() - 1, 0), atol=0.01)
    assert_allclose(report.settling_time[1], times[np.abs(y - 1) > 0.02][-1], atol=0.11)
    assert "reference=True" in repr(report)
    drawn = ec.plot_step(plant, design, times[::70])[0].collections[0].get_segments()[0][::2]
    assert_allclose(drawn[:, 1], np.interp(drawn[:, 0], times, y), atol=1e-4)


def test_the_path_through_the_whole_controller_can_still_be_checked(dt):
    design = craft(dt)
    loop = ct.feedback(design.ensemble.members[0] * design.controller())
    y = ct.step_response(loop, np.arange(0, 30, dt or 0.002)).outputs
    report = ec.check_loop(design.ensemble, design, reference=False)
    assert_allclose(report.overshoot[0], 100 * (y.max() - 1), rtol=1e-3)
    assert not report.reference


def test_a_pid_is_stepped_through_its_whole_controller_unless_asked():
    plant = ct.tf(1, [1, 3, 3, 1])
    design = ec.tune_pid(plant, kind="pi", max_sensitivity=2)
    whole = ct.step_response(ct.feedback(plant * design.controller()), np.arange(0, 60, 0.01))
    for reference, y in ((None, whole.outputs), (True, step(design, plant))):
        overshoot = ec.check_loop(plant, design, reference=reference).overshoot
        assert_allclose(overshoot, 100 * (y.max() - 1), atol=0.01)
    with pytest.raises(ValueError, match="reference=True needs"):
        ec.check_loop(plant, design.controller(), reference=True)


@pytest.mark.parametrize("row", [[1, 0, 0], [-2, 0, 0], [1, 0.5, 0]])
def test_a_static_gain_on_outputs_is_stepped_through_its_integrator(row):
    plant = ct.ss([[0, 1], [-1, -1]], [0, 1], [[1, 0], [0, 1], [1, 1]], 0)
    options = {"feedback": "output", "integral_action": row}
    K = [1, 1, 0, 2 / row[0]]
    loop = Ensemble([plant]).closed_loop(K, reference=True, **options).members[0]
    y = row @ ct.step_response(loop[:, "r[0]"], np.arange(0, 60, 0.01)).outputs[:, 0]
    assert_allclose(ec.check_loop(plant, K, **options).overshoot, 100 * (y.max() - 1), rtol=1e-3)
    assert ec.plot_step(plant, K, **options)[0].get_ylabel() == (
        "integrated[0]" if row[1] else "y[0]"
    )
    assert ec.plot_step(plant, K, output=1, **options)[0].get_ylabel() == "y[1]"


@pytest.mark.long
@pytest.mark.parametrize("drift", [1e-2, 1e-4])
def test_a_slow_pole_of_the_controller_does_not_cause_overshoot(drift, dt):
    """The steady integral gain alone would overshoot by 2,800% or more."""
    plants = [ct.ss([[-a, 1], [0, -drift]], [1, 0], [1, 0], 0, outputs="y") for a in (1, 2)]
    design = ec.tune_lqg(
        sampled(plants, dt), [1, 0, 1], 0.1, 1, 0.01, G=[0, 1], integral_action="y"
    )
    for plant in design.ensemble.members:
        y = step(design, plant, end=200)
        assert y.min() > -1e-9
        assert y.max() < 1.35
        assert_allclose(y[-1], 1, atol=0.01)


@pytest.mark.parametrize("pole", [0.5, 0.0])
def test_an_unstable_pole_of_the_controller_does_not_cause_undershoot(pole, dt):
    plant = sampled([ct.ss(-1, 1, 1, 0, outputs="y")], dt)[0]
    step_size = dt or 1
    own = [[bool(dt) + step_size * pole]], [[step_size]], [[step_size**2]]
    design = with_own_states(*own, [10], 5, 0, plant)
    assert design.report.stable
    zeros = design.controller(reference=True)[0, "r[0]"].zeros()
    assert (np.abs(zeros) < 1 if dt else zeros.real < 0).all()
    y = step(design, plant)
    assert y.min() > -1e-9
    assert_allclose(y[-1], 1, atol=1e-3)


@pytest.mark.long
def test_each_of_two_set_points_is_stepped_through_its_own_integrator():
    plant = ct.ss([[-1, 0.5], [0.3, -2]], np.eye(2), np.eye(2), 0, outputs=["a", "b"])
    design = ec.tune_lqg(plant, [1, 1, 30, 30], 1, 1, 0.1, integral_action=["b", "a"])
    loop = design.closed_loop(plant, reference=True)[["b", "a"], ["r[0]", "r[1]"]]
    y = ct.step_response(loop, np.arange(0, 20, 0.005)).outputs[[0, 1], [0, 1]]
    assert_allclose(ec.check_loop(plant, design).overshoot, 100 * (y.max() - 1), rtol=1e-3)
    on_r = design.controller(reference=True)[:, ["r[0]", "r[1]"]]
    assert_allclose(1j * on_r(1j), 5j * on_r(5j), atol=1e-9)
