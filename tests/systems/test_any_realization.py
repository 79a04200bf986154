"""One plant in other states, or as a transfer function, has the same figures or gets a warning."""

import warnings

import control as ct
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from helpers import long, seeds
from hypothesis import given, settings
from numpy.testing import assert_allclose

import ensemble_ctrl as ec
from ensemble_ctrl.systems.reading import read_systems

s = ct.tf("s")
LEAD = 0.25 * (20 * s + 1) / (4 * s + 1)
FIGURES = ("max_sensitivity", "disk_margin", "crossover", "overshoot", "settling_time")


def drive(modes, rigid=0.01 / s**2):
    """A rigid body and its resonances, as a transfer function and in modal states."""
    terms = [0.02 / (k + 1) / (s**2 + 0.08 * (k + 1) * s + (k + 1.0) ** 2) for k in range(modes)]
    return sum(terms, rigid), sum(map(ct.ss, terms), ct.ss(rigid))


def companion(G):
    return ct.ss(*scipy.signal.tf2ss(G.num[0][0], G.den[0][0]), G.dt)


def skewed(plant, condition, seed=0):
    random, n = np.random.default_rng(seed), plant.nstates
    U, V = (np.linalg.qr(random.normal(size=(n, n)))[0] for _ in range(2))
    sizes, rest = np.geomspace(1, condition, n), bool(plant.dt) * np.eye(n)
    T, back = U * sizes @ V, V.T / sizes @ U.T
    return ct.ss(back @ (plant.A - rest) @ T + rest, back @ plant.B, plant.C @ T, plant.D, plant.dt)


def assert_same_figures(report, right, rtol=1e-4):
    assert report.stable
    for figure in FIGURES:
        assert_allclose(getattr(report, figure), getattr(right, figure), rtol, 1e-3, err_msg=figure)


def order(system):
    return read_systems(system, any_states=True)[0].n


@pytest.mark.long
@pytest.mark.parametrize("modes", [12, 20])
def test_many_resonances_have_the_figures_of_their_modal_form(modes):
    G, modal = drive(modes)
    right = ec.check_loop(modal, LEAD)
    y = ct.step_response(ct.feedback(modal * ct.ss(LEAD)), np.arange(0, 100, 0.02)).outputs
    assert_allclose(right.overshoot, 100 * (y.max() - 1), rtol=1e-4)
    for plant in (G, companion(G), ct.ss(G), skewed(modal, 1e4)):
        assert_same_figures(ec.check_loop(plant, LEAD), right)


def test_a_controller_of_high_order_may_be_a_transfer_function_too():
    G, modal = drive(18)
    right = ec.check_loop(LEAD, modal)
    for controller in (G, companion(G)):
        assert_same_figures(ec.check_loop(LEAD, controller), right)


def test_many_equal_lags_step_as_their_chain_does():
    chain = ct.ss(np.eye(45, k=-1) - np.eye(45), np.eye(45, 1), np.eye(45)[-1], 0)
    controller = 0.3 + 0.015 / s
    right = ec.check_loop(chain, controller)
    assert_same_figures(ec.check_loop(1 / (s + 1.0) ** 45, controller), right, 1e-3)


@pytest.mark.filterwarnings("ignore:connect.. is deprecated")
@pytest.mark.parametrize(
    "tune",
    [
        lambda G: ec.tune_pid(G, kind="pi", delay=0.5),
        lambda G: ec.tune_hinf(ct.augw(G, 0.1 / (s + 0.01), ct.tf(0.1, 1)), 1, 1, order=0),
        long(lambda G: ec.tune_h2(ct.augw(G, 0.1 / (s + 0.01), ct.tf(0.1, 1)), 1, 1, order=1)),
    ],
    ids=["pid", "hinf", "h2"],
)
def test_tuners_reach_the_cost_of_the_modal_form(tune):
    G, modal = drive(17, 0.01 / (s**2 + 0.05 * s + 0.001))
    for plant in (G, companion(G)):
        assert_allclose(tune(plant).report.cost, tune(modal).report.cost, rtol=1e-3)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::scipy.signal.BadCoefficients")
@pytest.mark.parametrize("form", [lambda G: G, companion], ids=["tf", "companion"])
def test_coefficients_that_do_not_determine_the_loop_get_a_warning(form):
    slow = ct.ss(np.eye(6, k=-1) - np.eye(6), np.eye(6, 1), np.eye(6)[-1], 0).sample(1e-3)
    gain = ct.tf(0.5, 1, 1e-3)
    assert ec.check_loop(slow, gain).stable
    for plant, controller in ((drive(40)[0], LEAD), (ct.tf(slow), gain)):
        with pytest.warns(ec.AccuracyWarning, match="coefficients of member 0"):
            ec.check_loop(form(plant), controller)


@pytest.mark.long
def test_the_warning_names_the_member_and_comes_from_a_controller_too():
    with pytest.warns(ec.AccuracyWarning, match="of member 1 or"):
        ec.check_loop((G for G in (drive(2)[0], drive(40)[0])), LEAD)
    with pytest.warns(ec.AccuracyWarning, match="of the controller"):
        ec.check_loop(LEAD, drive(40)[0])
    with pytest.warns(ec.AccuracyWarning, match="do not determine"):
        ec.check_loop(skewed(drive(2)[1], 1e9), LEAD)


def random_loop(seed, dt):
    """A plant with integrators, unstable poles and several signals, and an LQG controller."""
    random = np.random.default_rng(seed)
    m, p = random.integers(1, 4, 2)
    blocks = [np.eye(random.integers(1, 3), k=1)]
    for speed in random.uniform(0.5, 2) * np.array([1, 3])[: random.integers(1, 3)]:
        damping = random.choice([0, 0.05, 0.5, -0.1])
        resonance = np.array([[-damping, 1], [-1, -damping]])
        blocks.append(speed * (resonance, resonance, -1, 0.2)[random.integers(4)])
    A = scipy.linalg.block_diag(*blocks)
    plant = ct.ss(A, random.normal(size=(len(A), m)), random.normal(size=(p, len(A))), 0)
    plant = plant.sample(dt) if dt else plant
    return plant, lqg(plant)


@pytest.mark.long
@settings(max_examples=15)
@given(seeds)
def test_any_form_of_a_plant_gives_its_figures(seed):
    plant, controller = random_loop(seed, 0.2 * (seed % 2))
    right = ec.check_loop(plant, controller)
    assert order(ct.tf(plant)) == plant.nstates
    for form in (ct.tf(plant), ct.tf(skewed(plant, 3, seed)), skewed(plant, 1e4, seed)):
        assert_same_figures(ec.check_loop(form, controller), right, 1e-3)


@pytest.mark.long
@settings(max_examples=10)
@given(seeds)
def test_a_form_that_loses_digits_gives_the_figures_or_a_warning(seed):
    plant, controller = random_loop(seed, 0.005)
    right = ec.check_loop(plant, controller)
    for form in (ct.tf(plant), skewed(plant, 10 ** (5 + seed % 3), seed)):
        with warnings.catch_warnings(record=True, action="always") as caught:
            report = ec.check_loop(form, controller)
        if ec.AccuracyWarning not in [warning.category for warning in caught]:
            assert report.stable
            assert_allclose(report.max_sensitivity, right.max_sensitivity, rtol=5e-3)


@pytest.mark.parametrize("speed", [1e-3, 1, 1e3])
@pytest.mark.parametrize("n", [2, 3])
def test_a_chain_of_integrators_with_two_sensors_keeps_its_order(n, speed):
    plant = ct.ss(
        speed * np.eye(n, k=1), speed * np.eye(n)[-1], [0.3 ** np.arange(n), np.ones(n)], 0
    )
    assert [order(ct.tf(form)) for form in (plant, skewed(plant, 3))] == [n, n]


def aircraft(drag):
    """A planar VTOL aircraft, whose sensors read both positions and the roll angle."""
    A = np.eye(6, k=3) - drag * np.diag([0, 0, 0, 1, 1, 0])
    A[3, 2] = -9.8
    plant = ct.ss(A, np.vstack([np.zeros((3, 2)), [[0.25, 0], [0, 0.25], [5, 0]]]), np.eye(3, 6), 0)
    numerators = [[[0.25, 0, -49], [0]], [[0], [0.25]], [[5], [0]]]
    denominators = [[[1, drag, 0, 0, 0], [1]], [[1], [1, drag, 0]], [[1, 0, 0], [1]]]
    return plant, ct.tf(numerators, denominators)


def lqg(plant):
    n, m, p = plant.nstates, plant.ninputs, plant.noutputs
    K = ct.lqr(plant, np.eye(n), np.eye(m))[0]
    L = (ct.dlqe if plant.dt else ct.lqe)(plant.A, np.eye(n), plant.C, np.eye(n), np.eye(p))[0]
    return ct.ss(plant.A - plant.B @ K - L @ plant.C, L, K, 0, plant.dt)


@pytest.mark.parametrize(
    ("drag", "converted"), [(1, True), (0.02, True), (0.02, False), (1e-3, False)]
)
def test_integrators_beside_a_pole_far_below_the_crossover(drag, converted):
    plant, typed = aircraft(drag)
    form, controller = ct.tf(plant) if converted else typed, lqg(plant)
    assert order(form) == 6
    assert_same_figures(ec.check_loop(form, controller), ec.check_loop(plant, controller))


def test_integrators_that_a_conversion_has_blurred_into_a_slow_pole_get_a_warning():
    plant = aircraft(1e-4)[0]
    with pytest.warns(ec.AccuracyWarning, match="StateSpace"):
        ec.check_loop(ct.tf(plant), lqg(plant))


@pytest.mark.parametrize("speed", [1e-3, 1e5])
def test_exact_integrators_alone_at_any_time_scale(speed):
    chain = ct.ss(np.eye(4, k=1), np.eye(4)[3], np.eye(4)[[0, 2]], 0)
    right, C = ec.check_loop(chain, lqg(chain)), lqg(chain)
    plant = ct.tf([[[speed**4]], [[speed**2]]], [[[1, 0, 0, 0, 0]], [[1, 0, 0]]])
    report = ec.check_loop(plant, ct.ss(speed * C.A, speed * C.B, C.C, 0))
    assert_allclose(report.max_sensitivity, right.max_sensitivity, rtol=1e-6)


def test_a_slow_undamped_mode_is_not_taken_for_a_second_rigid_body():
    slow = np.polymul([1, 0, 1e-6], [1, 100])
    assert order(ct.tf([[[1]], [[1]]], [[slow], [[1, 100, 0, 0]]])) == 5


def test_copies_of_an_integrator_that_stay_apart_are_named_as_the_likely_cause():
    plant = ct.tf([[[1]], [[1]]], [[[1, 1, 1e-9]], [[1, 2, -1e-8]]])
    with pytest.warns(ec.AccuracyWarning, match="several entries of the transfer matrix share"):
        assert not ec.check_loop(plant, [1, 1]).stable


def test_a_controller_for_a_companion_form_is_checked_rightly_when_sampled(tmp_path):
    plant = companion(drive(16, 0.01 / (s**2 + 0.2 * s + 0.01))[0])
    ec.tune_pid(plant, kind="pi").export(tmp_path / "loop.h", dt=0.05)
    assert "stable on its 1 member" in (tmp_path / "loop.h").read_text()


def test_the_zeros_that_pad_a_short_row_are_no_integrators():
    plant = ct.ss([[-1, 0, 0], [1, -2, 0], [0, 1, -3]], [1, 0, 0], np.eye(3)[[0, 2]], 0)
    assert order(ct.tf(plant)) == 3
    assert ec.check_loop(ct.tf(plant), [1, 1]).stable


def test_an_integrator_counts_as_often_as_the_rank_of_its_residue():
    def plant(corner):
        return ct.tf([[[1], [2]], [[2], [corner]]], [[[1, 0]] * 2] * 2)

    assert [order(plant(corner)) for corner in (4, 4.1)] == [1, 2]
    with pytest.warns(ec.AccuracyWarning, match="whether its entries share a pole"):
        assert order(plant(4.0001)) == 2
