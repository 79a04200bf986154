"""PID tuning against published optima, searches by SciPy, and simulation in python-control."""

import re

import control as ct
import numpy as np
import pytest
import scipy.optimize
from helpers import Ensemble, seeds, shared_cases
from hypothesis import given, settings
from numpy.testing import assert_allclose

import ensemble_ctrl as ec
from ensemble_ctrl.plants.step_responses import Windows

s = ct.tf("s")


def response(gains, point):
    return gains[0] + gains[1] / point + gains[2] * point / (gains[3] * point + 1)


def peak(plant, gains, delay, omega):
    point = 1j * omega
    return np.abs(1 / (1 + plant(point) * response(gains, point) * np.exp(-point * delay))).max()


@pytest.fixture(scope="module")
def lags():
    return ec.tune_pid([1 / (s + 1), 2 / (3 * s + 1) / (s + 2)], delay=[0.5, 0.8], max_overshoot=8)


def test_the_textbook_pi():
    design = ec.tune_pid(1 / (s + 1) ** 3, kind="pi", max_sensitivity=1.4)
    assert_allclose(design.gains, [0.633, 0.325, 0, 0], atol=5e-4)
    assert (design.order, design.method, design.converged) == (1, "tune_pid", True)
    assert "parallel form    kp = 0.63" in repr(design)
    assert f"Ti = {design.gains.kp / design.gains.ki:.5g}\n" in repr(design)


@pytest.mark.long
@shared_cases("pid.json")
def test_reference_families(case):
    plants = [ct.tf(plant["num"], plant["den"]) for plant in case["plants"]]
    delays = [plant["delay"] for plant in case["plants"]]
    options = {key: case[key] for key in ("kind", "Tf", "max_sensitivity", "max_overshoot")}
    design = ec.tune_pid(plants, delay=delays, **options)
    assert design.report.worst_cost <= 1.002 * case["best_iae"]
    for plant, delay in zip(plants, delays):
        assert (
            peak(plant, design.gains, delay, np.geomspace(1e-3, 1e3, 9000))
            <= case["max_sensitivity"]
        )


@pytest.mark.long
def test_the_figures_are_those_of_a_simulation(lags):
    kp, ki, kd, Tf = lags.gains
    assert Tf == pytest.approx(kd / (10 * kp))
    assert lags.controller()(2j) == pytest.approx(response(lags.gains, 2j))
    assert (lags.gains.Ti, lags.gains.Td) == (kp / ki, kd / kp)
    dt, overshoots = 0.005, []
    C, times = lags.controller().sample(dt, "bilinear"), np.arange(0, 40, dt)
    for plant, delay, cost in zip(lags.ensemble.members, [0.5, 0.8], lags.report.cost):
        steps = round(delay / dt)
        register = ct.ss(np.eye(steps, k=-1), np.eye(steps, 1), np.eye(1, steps, steps - 1), 0, dt)
        P = plant.sample(dt, "bilinear") * register
        load = ct.step_response(ct.feedback(P, C), times).outputs
        assert np.abs(load).sum() * dt == pytest.approx(cost, rel=1e-3)
        overshoots.append(ct.step_response(ct.feedback(P * C), times).outputs.max())
    assert max(overshoots) == pytest.approx(1.08, abs=1e-3)


@pytest.mark.long
def test_no_nearby_gains_do_better():
    plants, omega = [1 / (s * (s + 1)), 2 / (s * (s + 1))], np.geomspace(0.05, 50, 3000)
    design = ec.tune_pid(plants, delay=0.3, Tf=0.1)
    ensemble = design.ensemble

    def cost(k):
        return ensemble.compare({"pid": design, "other": response([*k, 0.1], s)})[
            "other"
        ].worst_cost

    found = scipy.optimize.minimize(
        cost,
        0.8 * np.array(design.gains[:3]),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda k: 1.6 - peak(plants[1], [*k, 0.1], 0.3, omega)},
        options={"maxiter": 6, "eps": 1e-5},
    )
    assert design.report.worst_cost <= 1.001 * found.fun < 1.1 * design.report.worst_cost


@settings(max_examples=4)
@given(seeds)
def test_units_signs_and_realizations_do_not_matter(seed):
    random = np.random.default_rng(seed)
    time, gain = 10 ** random.uniform(-6, 4), random.choice([-1, 1]) * 10 ** random.uniform(-5, 5)
    turn = random.normal(size=(3, 3))
    A = np.linalg.solve(turn, (np.eye(3, k=-1) - np.eye(3)) @ turn) / time
    plant = ct.ss(A, np.linalg.inv(turn)[:, 0] / time, gain * turn[2], 0)
    kp, ki, *_ = ec.tune_pid(plant, kind="pi", max_sensitivity=1.4).gains
    assert_allclose([kp * gain, ki * gain * time], [0.633, 0.325], atol=1e-3)


def test_a_sampled_pid_uses_backward_differences():
    plant = (1 / (s + 1) ** 2).sample(0.2)
    design = ec.tune_pid(plant, delay=0.6, Tf=0, min_disk_margin=1, max_sensitivity=None)
    C, P = design.controller(), plant * ct.tf(1, [1, 0, 0, 0], 0.2)
    assert (C.dt, C(2j)) == (0.2, pytest.approx(response(design.gains, (2j - 1) / (0.2 * 2j))))
    assert 1 <= ct.disk_margins(P * C, np.geomspace(0.1, 15, 300))[0] < 1.001
    load = ct.step_response(ct.feedback(P, C), 0.2 * np.arange(300)).outputs
    assert design.report.cost == pytest.approx(0.2 * float(np.abs(load).sum()), rel=1e-6)
    assert_allclose(
        ct.step_response(design.closed_loop(plant), 0.2 * np.arange(300)).outputs, load, atol=1e-9
    )


@pytest.mark.long
def test_a_decay_rate_holds_for_the_exact_roots():
    design = ec.tune_pid(1 / (s - 1), kind="pi", delay=0.1, max_sensitivity=2, decay_rate=5)
    poles = design.report.poles[0]
    assert_allclose(response(design.gains, poles) * np.exp(-0.1 * poles), 1 - poles, rtol=1e-6)
    assert 5 <= design.report.decay_rate[0] == pytest.approx(-poles.real.max(), rel=1e-6)
    assert design.report.decay_rate < 5.01
    with pytest.raises(ec.NoStabilizingGainError, match=r"decay_rate is 1, but the best .* 0\.5"):
        ec.tune_pid(1 / s, kind="pi", delay=1, max_sensitivity=None, decay_rate=1)


def test_a_useless_term_is_left_out():
    assert ec.tune_pid(ct.tf(2, 1), delay=1).gains[2:] == (0, 0)
    ringing = ec.tune_pid(1 / (s**2 + 0.04 * s + 1), kind="pi", delay=0.2)
    assert ringing.gains.kp == 0
    assert "standard form" not in repr(ringing)


@pytest.mark.parametrize(("zeta", "delay"), [(0.05, 1.5), (0.003, 0), (1e-4, 0.5)])
def test_a_sharp_resonance_still_gets_integral_action(zeta, delay):
    plant = 1 / (s**2 + 2 * zeta * s + 1)
    assert ec.check_loop(plant, 0.5 * zeta / s, delay=delay).max_sensitivity < 1.6
    assert ec.tune_pid(plant, kind="pi", delay=delay).gains.ki > 0.5 * zeta


@pytest.mark.long
def test_a_far_cheaper_loop_past_the_limit_does_not_lure_the_search():
    known = [0.034, 0.00126, 0.2374, 0.2374 / 0.34]
    assert peak(1 / s**2, known, 0.1, np.geomspace(1e-3, 10, 2000)) < 1.251
    design = ec.tune_pid(1 / s**2, delay=0.1, max_sensitivity=1.25)
    assert design.report.worst_cost < 1.01 / known[1]


def test_a_slow_filter_does_not_hide_the_better_minimum():
    plants, delays = [k / (s + 1) for k in (2.515, 2.75, 3.089)], [3.937, 4.276, 4.703]
    design = ec.tune_pid(plants, delay=delays, max_sensitivity=1.4, max_overshoot=25)
    known = response([0.085, 0.037, 0.09, 0.09 / 0.85], s)
    assert ec.check_loop(plants, known, delay=delays).max_sensitivity.max() < 1.4
    assert (
        design.report.worst_cost
        < design.ensemble.compare({"a": design, "b": known})["b"].worst_cost
    )


@pytest.mark.long
def test_no_overshoot_even_where_the_search_cannot_see_it(monkeypatch):
    wanted = ec.tune_pid(1 / (s + 1) ** 3, kind="pi", max_overshoot=0)
    assert ec.check_loop(wanted.ensemble, wanted).overshoot <= 0.01
    monkeypatch.setattr(Windows, "overshoots", lambda self, errors: np.zeros((len(errors), 1, 1)))
    found = ec.tune_pid(1 / (s + 1) ** 3, kind="pi", max_overshoot=0)
    assert found.report.worst_cost == pytest.approx(wanted.report.worst_cost, rel=1e-2)


@pytest.mark.long
def test_members_outside_the_first_few_join_the_search():
    gains = np.ones(20)
    gains[[3, 11]] = 0.3, 4
    found, wanted = (
        ec.tune_pid([k / (s + 1) ** 3 for k in ks], kind="pi") for ks in (gains, [0.3, 1, 4])
    )
    assert_allclose(found.gains, wanted.gains, rtol=5e-3)


@pytest.mark.parametrize(
    ("plant", "kind"),
    [(1 / (s + 1), "pi"), (1 / s, "pi"), (ct.tf(2, 1), "pi"), (1 / (s + 1) ** 2, "pid")],
)
def test_gains_without_bound_ask_for_a_delay_or_a_filter(plant, kind):
    with pytest.raises(ec.EnsembleError, match=r"without bound.*delay.*filter"):
        ec.tune_pid(plant, kind=kind)


@pytest.mark.parametrize(
    ("plants", "message"),
    [
        (
            [1 / (s + 1), -1 / (s + 1)],
            "positive gains for member 0, and negative ones for member 1",
        ),
        ([1 / (s + 1), s / (s + 1) ** 2], "for member 1 even alone"),
        ([1 / (s - 1), 100 / (s - 1)], "The best fails on member"),
    ],
)
def test_a_failure_names_its_members(plants, message):
    with pytest.raises(ec.NoStabilizingGainError, match=message):
        ec.tune_pid(plants, kind="pi", delay=0.3)


def test_a_limit_out_of_reach_is_named_with_the_best_value():
    plant, omega = 1 / (s - 1), np.geomspace(1e-3, 100, 2000)
    least = scipy.optimize.minimize_scalar(
        lambda kp: peak(plant, [kp, 0, 0, 0], 0.3, omega), bounds=(1.1, 4)
    )
    with pytest.raises(ec.NoStabilizingGainError, match=r"max_sensitivity is 1\.6, but") as caught:
        ec.tune_pid(plant, kind="pi", delay=0.3)
    best = re.search(r"best reached is (.*), on member 0", str(caught.value))[1]
    assert float(best) == pytest.approx(least.fun, rel=2e-3)


@pytest.mark.parametrize(
    ("plant", "options", "message"),
    [
        (ec.models.oscillator(1), {}, "one input and one output"),
        (ct.ss(-np.eye(401), np.ones(401), np.ones(401), 0), {}, "the limit is 400"),
        (1 / s, {"kind": "pd"}, "kind must be one of"),
        (1 / s, {"Tf": 0}, "Tf must be positive"),
        (1 / s, {"max_overshoot": -1}, "max_overshoot must be"),
    ],
)
def test_bad_arguments(plant, options, message):
    with pytest.raises(ValueError, match=message):
        ec.tune_pid(plant, **options)


def test_other_designs_send_transfer_functions_here():
    with pytest.raises(TypeError, match="tune_pid"):
        ec.tune_lqr([1 / s])


def test_checks_keep_the_dead_time_or_say_that_they_cannot(lags):
    ensemble, exact = (
        lags.ensemble,
        ec.check_loop(lags.ensemble, lags.controller(), delay=[0.5, 0.8]),
    )
    assert_allclose(ec.check_loop(ensemble, lags).overshoot, exact.overshoot)
    assert_allclose(ensemble.disk_margins(lags).disk_margin, exact.disk_margin)
    assert_allclose(ensemble.evaluate(lags).cost, lags.report.cost)
    assert_allclose(lags.closed_loop().evaluate(0).decay_rate, lags.report.decay_rate, rtol=1e-6)
    assert "dead time 0.5 to 0.8" in repr(lags.report)
    assert np.isnan(
        [lags.report.suboptimality, *lags.report.state_cost, lags.report.cost_matrices.sum()]
    ).all()
    other = Ensemble([ct.ss(-1, 1, 1, 0)])
    with pytest.raises(ValueError, match="pass delay"):
        ec.check_loop(other, lags)
    for call in (other.evaluate, other.closed_loop, lambda K: ensemble.evaluate(K, R=2)):
        with pytest.warns(ec.EnsembleWarning, match="dead time"):
            call(lags)
    with pytest.warns(ec.EnsembleWarning, match="dead time"):
        ec.plot_control(ensemble, lags)


def test_one_dead_time_for_all_goes_with_the_design_to_other_plants():
    design = ec.tune_pid(1 / (s + 1), kind="pi", delay=1)
    worst = ec.worst_case(lambda gain: gain / (s + 1), {"gain": (1, 6)}, design, samples=2)
    assert not worst.stable
    assert "dead time 1" in worst.law
    assert worst.measure.startswith("integrated absolute error")
    proportional = design.ensemble.compare({"pi": design, "p": ct.tf(0.5, 1)})["p"]
    assert (proportional.stable, proportional.worst_cost) == (True, np.inf)
