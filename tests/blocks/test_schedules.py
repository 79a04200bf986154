"""Scheduled gains against the members' own LQRs, fixed gains, SciPy and closed forms."""

import math
import pickle

import control as ct
import numpy as np
import pytest
from helpers import (
    VANE_RANGES,
    Ensemble,
    cost_matrix,
    growth,
    random_cost,
    random_ensemble,
    seeds,
    slopes,
    vane,
    vanes,
)
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal

import ensemble_ctrl as ec

SIGNS = Ensemble.from_function(lambda b: (1, b), [-2, -1, 1, 2])
VANES = vanes()


def labelled(ensemble, values):
    return Ensemble(ensemble, parameters=[{"v": value} for value in values])


def test_a_line_stabilizes_what_no_fixed_gain_does():
    design = SIGNS.scheduled_lqr(on="b")
    b, slope = np.array(SIGNS.parameters), design.gain(b=1).item()
    assert_allclose(design.gain(b=b).ravel(), slope * b, rtol=1e-6)
    slopes_tried = np.linspace(1.01, 4, 30001)[:, None]
    costs = ((1 + (slopes_tried * b) ** 2) / (2 * (slopes_tried * b**2 - 1))).mean(axis=1)
    assert slope == pytest.approx(slopes_tried[costs.argmin(), 0], abs=1e-4)
    assert design.report.mean_cost == pytest.approx(costs.min())


def test_each_failure_names_the_next_step():
    pair = SIGNS.select([0, 3])
    with pytest.raises(ec.NoStabilizingGainError, match="with scheduled_lqr"):
        pair.tune_lqr()
    with pytest.raises(ec.NoStabilizingGainError, match="raise degree"):
        pair.scheduled_lqr(on="b", degree=0)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"objective": "worst", "decay_rate": 0.9, "x0": [1, 0]},
        {"feedback": "output", "integral_action": "q", "free": [0, 1, 1], "K0": [3, 3, 1]},
    ],
)
def test_degree_zero_is_tune_lqr(options):
    design = VANES.scheduled_lqr(on="speed", degree=0, **options)
    assert_allclose(design.gain(speed=2), VANES.tune_lqr(**options).K, rtol=1e-9)


@settings(max_examples=5)
@given(seeds)
def test_a_term_for_each_member_gives_their_own_regulators(seed):
    dt, (Q, R, N) = 0.1 * (seed % 2), random_cost(seed)
    ens = labelled(random_ensemble(seed, dt, members=4, spread=1), [0, 1, 3, 4])
    design = ens.scheduled_lqr(Q, R, N, on="v", degree=3)
    for plant, v, cost in zip(ens.members, [0, 1, 3, 4], design.report.cost):
        K, S, _ = ct.lqr(plant, Q, R, N)
        assert_allclose(design.gain(v=v), K, rtol=1e-4, atol=1e-4 * np.abs(K).max())
        assert cost == pytest.approx(np.trace(S), rel=1e-6)


@pytest.mark.parametrize("dt", [0, 0.2])
def test_a_schedule_on_outputs_with_a_direct_term_is_a_minimum_by_scipy(dt):
    v, (Q, R, N) = np.arange(1.0, 5), random_cost(1)
    ens = labelled(random_ensemble(3, dt, members=4, p=2, spread=0.1, shift=3), v)
    design = ens.scheduled_lqr(Q, R, N, on="v", basis=[1, np.sqrt], feedback="output")

    def mean_cost(coefficients):
        costs = []
        for P, x in zip(ens.members, v):
            K = coefficients[0] + math.sqrt(x) * coefficients[1]
            G = np.linalg.solve(np.eye(2) + K @ P.D, K @ P.C)
            costs.append(np.trace(cost_matrix(P.A, P.B, G, Q, R, N, dt)))
        return ens.weights @ costs

    assert design.report.mean_cost == pytest.approx(mean_cost(design.coefficients))
    assert np.abs(slopes(mean_cost, design.coefficients)).max() < 1e-4 * design.report.mean_cost


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (-3, 1e6)])
def test_the_units_of_a_variable_do_not_matter(scale, shift):
    speeds = np.linspace(1, 4, 9)
    ens = Ensemble.from_function(vane, speeds)
    design = labelled(ens, scale * speeds + shift).scheduled_lqr(on="v", degree=5)
    expected = ens.scheduled_lqr(on="v", degree=5).gain(v=1.2)
    assert_allclose(design.gain(v=scale * 1.2 + shift), expected, rtol=1e-5)


def test_raw_powers_span_what_the_polynomials_do():
    ens = Ensemble.from_function(lambda v: vane(v / 1e4), np.linspace(1e4, 4e4, 7))
    own = ens.scheduled_lqr(on="v", basis=lambda v: [1, v, v**2, v**3])
    expected = ens.scheduled_lqr(on="v", degree=3).gain(v=17e3)
    assert_allclose(own.gain(v=17e3), expected, rtol=1e-5)


def test_corners_get_a_bilinear_schedule():
    ens = Ensemble.from_ranges(vane, VANE_RANGES, method="corners")
    design = ens.scheduled_lqr(on=["speed", "damping"], degree=2)
    assert len(design.coefficients) == 4
    assert design.report.suboptimality == pytest.approx(1)
    assert_allclose(design.gain(speed=2.5, damping=0), design.report.K.mean(axis=0))


@pytest.mark.parametrize(
    "term",
    [
        lambda damping: damping,
        lambda damping, speed: damping,
        lambda v, d: d,
        lambda *p: p[1],
        lambda **p: p["damping"],
        lambda v, d, k=1: k * d,
        lambda damping: math.copysign(abs(damping), damping),
    ],
)
def test_a_function_gets_the_variables_that_it_asks_for(term):
    design = VANES.scheduled_lqr(on=["speed", "damping"], basis=[1, term])
    expected = design.coefficients[0] + 0.3 * design.coefficients[1]
    assert_allclose(design.gain(speed=2, damping=0.3), expected)


def test_a_design_does_not_change_with_its_functions_and_pickles_without_them():
    shift = [0]
    design = VANES.scheduled_lqr(on="speed", basis=[1, lambda speed: 1 / (speed + shift[0])])
    before, shift[0] = design.gain(speed=2), 5
    assert_array_equal(pickle.loads(pickle.dumps(design)).gain(speed=2), before)
    assert "1, 1 / (speed + 0)" in repr(design)


def test_a_function_that_treats_a_symbol_differently_is_kept():
    def term(speed):
        return speed**2 if isinstance(speed, float) else speed

    design = VANES.scheduled_lqr(on="speed", basis=[1, term])
    assert_allclose(design.gain(speed=3), design.coefficients[0] + 9 * design.coefficients[1])


@pytest.mark.long
def test_limits_hold_on_every_member_by_python_control():
    ens = Ensemble.from_function(vane, [1, 2, 4]).sample(0.05)
    design = ens.scheduled_lqr(R=0.01, on="speed", max_sensitivity=1.5, decay_rate=1.2)
    peaks = []
    for plant, speed in zip(ens.members, ens.parameters):
        K = design.gain(speed=speed)
        peaks.append(ct.linfnorm(ct.feedback(ct.ss([], [], [], 1, 0.05), K * plant))[0])
        assert growth(plant.A - plant.B @ K, 0.05) <= np.exp(-1.2 * 0.05) - 1
    assert 1.49 < max(peaks) <= 1.5
    assert_allclose(ec.check_loop(ens, design).max_sensitivity, peaks, rtol=1e-4)


def test_held_entries_stay_at_the_start():
    line = VANES.scheduled_lqr(on="speed")
    fixed = VANES.scheduled_lqr(on="speed", degree=2, K0=[4, 1], free=[0, 1])
    moving = VANES.scheduled_lqr(on="speed", degree=2, K0=line, free=[0, 1])
    assert fixed.gain(speed=1.7)[0, 0] == pytest.approx(4)
    assert moving.gain(speed=1.7)[0, 0] == pytest.approx(line.gain(speed=1.7)[0, 0])
    assert moving.report.mean_cost <= line.report.mean_cost
    with pytest.raises(ValueError, match="add the constant 1"):
        VANES.scheduled_lqr(on="speed", basis=[np.sqrt], K0=[4, 1], free=[0, 1])
    with pytest.raises(ValueError, match="at one point"):
        VANES.tune_lqr(K0=line)


def test_conserved_quantities_are_ignored_as_in_tune_lqr():
    def tanks(flow):
        return [[-flow, 1], [flow, -1]], [1, -1]

    ens = Ensemble.from_function(tanks, [0.5, 3])
    design = ens.scheduled_lqr(on="flow", unreachable="ignore")
    assert design.report.ignored[0].members == (0, 1)
    own = [ens.select(k).tune_lqr(unreachable="ignore").report.mean_cost for k in range(2)]
    assert_allclose(design.report.cost, own, rtol=1e-6)


def test_many_members_are_all_served():
    ens = Ensemble.from_ranges(vane, VANE_RANGES, 300)
    design = ens.scheduled_lqr(on="speed", degree=2)
    assert design.report.stable
    assert design.report.mean_cost < ens.scheduled_lqr(on="speed").report.mean_cost


def test_members_that_leave_the_gain_loose_get_a_note():
    ens = Ensemble.from_function(vane, [1, 1.05, 1.1, 4])
    assert "hardly determine the gain near speed = 3.0" in repr(
        ens.scheduled_lqr(on="speed", degree=3)
    )
    assert not ens.scheduled_lqr(on="speed").notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"on": "sped"}, r"'sped', but the numbers .* \['speed', 'damping'\]"),
        ({"on": []}, "on must be the name"),
        ({"on": 0}, "on must be the name"),
        ({"on": ["speed", "speed"]}, "twice"),
        ({"degree": 3}, "only 3 values of speed.*lower degree to 2"),
        ({"degree": 1.5}, "degree must be a whole number"),
        ({"degree": 2, "basis": [1]}, "not both"),
        ({"basis": []}, "basis is empty"),
        ({"basis": "1/speed"}, r"basis\[0\] must be a function"),
        ({"basis": [1, lambda speed: "x"]}, r"basis\[1\] must return real"),
        ({"basis": [1, lambda speed: 2]}, "determine only 1"),
        ({"basis": [lambda damping: damping]}, "only on the measured"),
        ({"basis": [lambda speed, damping: damping]}, "only on the measured"),
        ({"basis": [1, lambda v: 1 / (v - 1)]}, r"basis\[1\] is not finite at speed = 1"),
        ({"basis": [lambda v: np.sqrt(abs(v - 3) - 0.3)]}, "not finite at speed = [23]"),
        ({"basis": lambda v: np.ones(201)}, "more than 200 terms"),
    ],
)
def test_bad_requests_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        VANES.scheduled_lqr(**{"on": "speed"} | options)


def test_bad_members_are_named():
    with pytest.raises(ValueError, match="no named parameters"):
        ec.scheduled_lqr([(1, 1), (2, 1)], on="a")
    with pytest.raises(ValueError, match="'a' of member 1 is NaN"):
        ec.scheduled_lqr([(1, 1), (2, 1)], parameters=[1, np.nan], on="a")
    large = Ensemble.from_matrices(np.tile(-np.eye(30), (1000, 1, 1)), np.ones(30))
    with pytest.raises(ValueError, match="up to 10,000,000"):
        labelled(large, range(1000)).scheduled_lqr(on="v", degree=5)
