"""Marginal modes out of reach, against the plants without them and against python-control."""

import pickle
import re

import control as ct
import numpy as np
import pytest
import scipy.linalg
from helpers import Ensemble, assert_gain, random_cost, random_ensemble, rescaled, seeds
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ensemble_ctrl as ec

Q = [1, 1, 1, 1, 0]
IGNORE = {"unreachable": "ignore"}
#: A constant, two of them, a free mass, an undamped oscillation, and one beside a constant.
MARGINAL = [
    np.zeros((1, 1)),
    np.zeros((2, 2)),
    np.eye(2, k=1),
    np.array([[0, 2], [-2, 0]]),
    np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]]),
]


def wheeled(mass, radius=0.05, dt=0):
    cart = ec.models.cart_pole(mass)
    A = np.pad(np.vstack([cart.A, cart.A[0] / radius]), ((0, 0), (0, 1)))
    plant = ct.ss(A, np.vstack([cart.B, [0]]), np.eye(5), 0)
    return plant.sample(dt / 5) if dt else plant


def carts(dt=0):
    ensemble = Ensemble.from_function(ec.models.cart_pole, [0.1, 0.3])
    return ensemble.sample(dt / 5) if dt else ensemble


def driven(ensemble, block, seed):
    """Append states with their own dynamics, which push the others."""
    stack, r = ensemble.stack, len(block)
    A = np.pad(stack.A, ((0, 0), (0, r), (0, r)))
    A[:, -r:, -r:], A[:, :-r, -r:] = block, np.random.default_rng(seed).normal(size=(stack.n, r))
    return Ensemble.from_matrices(A, np.pad(stack.B, ((0, 0), (0, r), (0, 0))))


@pytest.mark.long
@pytest.mark.parametrize("radii", [(0.05, 0.05), (0.04, 0.06)])
@pytest.mark.parametrize("options", [{}, {"decay_rate": 2}])
def test_a_wheel_angle_changes_nothing(radii, options, dt):
    plants = [wheeled(mass, radius, dt) for mass, radius in zip((0.1, 0.3), radii)]
    design, plain = ec.tune_lqr(plants, Q, **options, **IGNORE), carts(dt).tune_lqr(**options)
    assert design.K[0, 4] == 0
    assert design.report.mean_cost == pytest.approx(plain.report.mean_cost, rel=1e-5)
    if not options:  # along an active constraint, only the cost is decided
        assert_gain(design.K[:, :4], plain.K, 1e-5)
    report, same = design.report, carts(dt).evaluate(design.K[:, :4])
    for field in ("cost", "state_cost", "control_cost", "optimal_cost", "decay_rate"):
        assert_allclose(getattr(report, field), getattr(same, field), rtol=1e-8)
    assert_allclose(design.S[:4, :4], same.cost_matrices.mean(axis=0), rtol=1e-8)
    (mode,) = report.ignored
    assert (mode.eigenvalue, mode.members) == (pytest.approx(1 if dt else 0), (0, 1))
    assert np.abs(design.E - bool(dt)).min(axis=1).max() < 1e-10
    assert f"ignored        {mode}" in repr(pickle.loads(pickle.dumps(design)))


@pytest.mark.long
def test_every_check_follows_the_design(dt):
    ensemble = Ensemble([wheeled(mass, dt=dt) for mass in (0.1, 0.3)])
    design = ensemble.tune_lqr(Q, **IGNORE)
    K, plain = design.K[:, :4], carts(dt)
    assert not ensemble.evaluate(design.K).stable
    for gain, options in ((design, {}), (design.K, IGNORE)):
        assert_allclose(
            ensemble.evaluate(gain, Q, horizon=1, **options).cost, plain.evaluate(K, horizon=1).cost
        )
        margins = ensemble.disk_margins(gain, **options)
        assert_allclose(margins.disk_margin, plain.disk_margins(K).disk_margin, rtol=1e-5)
        assert "ignoring" in repr(margins)
        assert ensemble.certify(gain, **options).kind == plain.certify(K).kind is not None
        assert_allclose(
            ec.stability_range(*ensemble.members, gain, **options),
            ec.stability_range(*plain.members, K),
            rtol=1e-6,
        )


@pytest.mark.long
def test_ranges():
    ranges = {"mass": (0.1, 0.3), "radius": (0.04, 0.06)}
    design = ec.robust_lqr(wheeled, ranges, Q, samples=8, **IGNORE)
    worst = ec.worst_case(wheeled, ranges, design.K, Q, samples=8, **IGNORE)
    assert worst.cost == pytest.approx(carts().evaluate(design.K[:, :4]).worst_cost)
    with pytest.raises(ValueError, match="only modes that all members have in common"):
        design.ensemble.certify(design)


@pytest.mark.long
@settings(max_examples=20)
@given(seeds, st.sampled_from(MARGINAL))
def test_the_verdict_and_poles_are_those_of_the_rest_in_any_states_and_units(seed, block):
    rest, random = random_ensemble(seed, shift=1), np.random.default_rng(seed)
    stack, r, dt = driven(rest, block, seed).stack, len(block), (0, 0.1, 1e-5)[seed % 3]
    T = np.linalg.qr(random.normal(size=(3 + r, 3 + r)))[0]
    ensemble = Ensemble.from_matrices(T @ stack.A @ T.T, T @ stack.B)
    ensemble, d, e = rescaled(ensemble.sample(dt) if dt else ensemble, seed, decades=2)
    K = random.normal(size=(2, 3 + r))
    report = ensemble.evaluate(K @ T.T * d / e[:, None], **IGNORE)
    exact = (rest.sample(dt) if dt else rest).evaluate(K[:, :3])
    assert report.unstable.tolist() == exact.unstable.tolist()
    assert_allclose(report.decay_rate, exact.decay_rate, rtol=1e-6)
    assert (
        sum(len(mode.members) * (1 + bool(mode.eigenvalue.imag)) for mode in report.ignored)
        == 3 * r
    )


@pytest.mark.parametrize("block", [MARGINAL[k] for k in (0, 1, 3)])
def test_one_member_gets_the_limit_of_a_vanishing_discount(block, dt):
    ensemble = driven(random_ensemble(3, members=1), block, 3)
    (plant,) = (ensemble.sample(dt) if dt else ensemble).members
    cost, leak = random_cost(4, plant.nstates), 1e-7
    if dt:
        K = ct.dlqr((1 - leak) * plant.A, (1 - leak) * plant.B, *cost)[0]
    else:
        K = ct.lqr(plant.A - leak * np.eye(plant.nstates), plant.B, *cost)[0]
    assert_gain(ec.tune_lqr([plant], *cost, **IGNORE).K, K, 1e-4)


def test_a_reaction_wheel_takes_up_the_momentum():
    A = np.array([[0, 1, 0], [0, 0, 0], [0, 0, 0]])
    plants = [(A, [0, -1 / inertia, 20]) for inertia in (1, 2)]
    for loop in ec.tune_lqr(plants, **IGNORE).closed_loop().members:
        settled = scipy.linalg.expm(500 * loop.A) @ [0, 1, 0]
        assert_allclose(settled[:2], 0, atol=1e-8)


@pytest.mark.long
def test_sensors_masks_and_integrators():
    stack, plain = Ensemble([wheeled(0.1), wheeled(0.3)]).stack, carts().tune_lqr()
    encoder = Ensemble.from_matrices(stack.A, stack.B, np.eye(5)[1:])
    design = encoder.tune_lqr(Q, feedback="output", **IGNORE)
    assert_gain(np.roll(design.K * [1, 1, 1, 20], 1), plain.K, 1e-5)
    both = Ensemble.from_matrices(stack.A, stack.B, np.eye(5)[[0, 1, 2, 3, 4, 4]])
    K = both.tune_lqr(Q, feedback="output", **IGNORE).K
    assert_gain(K[:, :4], plain.K, 1e-5)
    assert abs(K[0, 4:].sum()) < 1e-12
    assert abs(K[0, 4]) < 1
    design = both.tune_lqr(Q, free=[0, 1, 1, 1, 1], **IGNORE)
    assert design.report.mean_cost == pytest.approx(plain.report.mean_cost)
    servo = both.tune_lqr([*Q, 1], integral_action=[1, 0, 0, 0, 0], **IGNORE)
    assert_gain(
        np.delete(servo.K, 4, axis=1), carts().tune_lqr(integral_action=np.eye(1, 4)).K, 1e-5
    )
    with pytest.raises(ec.NoStabilizingGainError, match="integral_action"):
        both.tune_lqr([*Q, 1], integral_action=[0, 1, 0, 0, 0], **IGNORE)


def test_members_with_and_without_such_modes():
    ensemble = Ensemble(
        [(np.diag([1, pole]), [1, 0]) for pole in (0, -1)] + [(np.zeros((2, 2)), [0, 0])]
    )
    design = ensemble.tune_lqr(**IGNORE)
    assert_gain(design.K, [[1 + 2**0.5, 0]])
    assert_allclose(design.report.decay_rate, [2**0.5, 1, np.inf], rtol=1e-6)
    assert [mode.members for mode in design.report.ignored] == [(0, 2), (2,)]
    assert carts().tune_lqr(**IGNORE).report.ignored == ()


@pytest.mark.long
@pytest.mark.parametrize("pole", [1, 1e-9])
def test_a_truly_unstable_mode_still_raises(pole, dt):
    ensemble = Ensemble([(np.diag([-1, 0, pole]), [1, 0, 0])])
    ensemble = ensemble.sample(dt) if dt else ensemble
    for design in (lambda: ensemble.tune_lqr(**IGNORE), ensemble.tune_lqr, ensemble.ensemble_lqr):
        with pytest.raises(ec.EnsembleError, match="does not reach") as caught:
            design()
        assert "ignore" not in str(caught.value)


@pytest.mark.parametrize(
    ("A", "B"),
    [
        ([[0, 1e-4, 0, 0], [0, -1, 1, 0], [0, 0, 0, 1], [0, 0, -1e8, -1.4e4]], [0, 0, 0, 1e8]),
        ([[0, 1e-3, 0, 0], [0, -1, 1, 0], [0, 0, -1, 1], [0, 0, 0, -1e8]], [0, 0, 0, 1e8]),
        (np.diag([0, -1]), [1e-15, 1]),
        (np.diag([1e-7, -1e9]), [0, 1]),
    ],
)
def test_a_slow_mode_beside_a_fast_one_is_neither_out_of_reach_nor_marginal(A, B):
    for ensemble in (Ensemble([(A, B)]), Ensemble([(A, B)]).sample(1e-4)):
        assert ensemble.evaluate(0, **IGNORE).ignored == ()


def test_a_conserved_state_beside_a_slow_integrator_and_a_fast_actuator():
    A = np.array([[0, 1e-4, 0, 0], [0, -1, 1, 0], [0, 0, 0, 1], [0, 0, -1e8, -1.4e4]])
    plant = np.pad(np.vstack([A, 20 * A[0]]), ((0, 0), (0, 1))), [0, 0, 0, 1e8, 0]
    design = ec.tune_lqr([plant], Q, **IGNORE)
    assert len(design.report.ignored) == 1
    assert_gain(design.K[:, :4], ec.nominal_lqr([(A, [0, 0, 0, 1e8])]).K, 1e-5)


def test_a_jordan_pair_whose_computed_eigenvalues_scatter():
    design = ec.tune_lqr([([[3, -1, -2], [-11, 1, 5], [4, -4, -5]], [1, -2, 3])], **IGNORE)
    assert "eigenvalue 0 of member 0 (2 times)" in repr(design)


@pytest.mark.parametrize("design", [ec.tune_lqr, ec.ensemble_lqr, ec.nominal_lqr, ec.averaged_lqr])
def test_the_errors_point_to_it(design, dt):
    with pytest.raises(ec.EnsembleError, match='unreachable="ignore"') as caught:
        design([wheeled(mass, dt=dt) for mass in (0.1, 0.3)], Q)
    assert "actuator" not in str(caught.value)


@pytest.mark.parametrize("dt", [0, 1, 1e-3, 1e-7])
def test_integrators_within_reach_are_never_ignored(dt):
    for A, B in ((np.zeros((2, 2)), np.eye(2)), (np.eye(3, k=1), [0, 0, 1]), (0, 1e-20)):
        ensemble = Ensemble([(A, B)])
        report = (ensemble.sample(dt) if dt else ensemble).evaluate(0, **IGNORE)
        assert (report.ignored, report.stable) == ((), False)


def differenced(plants, error, seed):
    """Add errors to all entries, the zeros too."""
    random = np.random.default_rng(seed)
    return [
        ct.ss(*(M + error * random.normal(size=M.shape) for M in (P.A, P.B)), P.C, P.D, P.dt)
        for P in plants
    ]


@pytest.mark.long
@settings(max_examples=12)
@given(seeds, st.sampled_from(MARGINAL))
def test_errors_within_the_stated_accuracy_change_nothing(seed, block):
    exact = driven(random_ensemble(seed, shift=1), block, seed)
    exact = exact.sample(0.1) if seed % 2 else exact
    right = exact.tune_lqr(**IGNORE)
    design = ec.tune_lqr(differenced(exact.members, 1e-9, seed), unreachable=1e-7)
    assert_gain(design.K, right.K, 1e-4)
    assert_allclose(design.report.cost, right.report.cost, rtol=1e-4)
    assert len(design.report.ignored) == len(right.report.ignored)


@pytest.mark.long
def test_the_checks_and_a_pickle_keep_the_accuracy():
    plants = Ensemble(differenced([wheeled(0.1), wheeled(0.3)], 1e-9, 0))
    design = pickle.loads(pickle.dumps(plants.tune_lqr(Q, unreachable=1e-7)))
    assert_gain(design.K[:, :4], carts().tune_lqr().K, 1e-5)
    right = carts().disk_margins(design.K[:, :4]).disk_margin
    for gain, options in ((design, {}), (design, IGNORE), (design.K, {"unreachable": 1e-7})):
        assert_allclose(ec.check_loop(plants, gain, **options).disk_margin, right, rtol=1e-5)
        assert plants.certify(gain, **options)


@pytest.mark.long
@pytest.mark.parametrize("unreachable", ["raise", "ignore", 1e-13])
def test_the_error_names_the_mode_and_an_accuracy_that_will_do(unreachable, dt):
    plants = differenced([wheeled(0.1, dt=dt)], 1e-9, 0)
    exact = wheeled(0.1, dt=dt)
    plants.append(ct.ss(2 * exact.A - plants[0].A, 2 * exact.B - plants[0].B, exact.C, 0, exact.dt))
    with pytest.raises(ec.NoStabilizingGainError, match=f"eigenvalue {int(bool(dt))} of") as caught:
        ec.tune_lqr(plants, Q, unreachable=unreachable)
    accuracy = float(re.search(r"unreachable=(1e-\d+)", str(caught.value))[1])
    assert accuracy <= 1e-7
    assert len(ec.tune_lqr(plants, Q, unreachable=accuracy).report.ignored) == 1


def test_a_loop_that_only_the_errors_make_stable_says_so():
    plant = ([[-1, 1], [0, -1e-9]], [1, 1e-10])
    assert "unreachable=1e-0" in ec.tune_lqr([plant]).notes[-1]
    with pytest.warns(ec.EnsembleWarning, match="barely stable"):
        ec.tune_lqr([plant], **IGNORE)


@pytest.mark.parametrize("lag", [1e4, 1e6, 1e8])
def test_a_fast_actuator_is_not_taken_for_errors(lag):
    plant = ([[0, 1, 0], [0, -0.1, 1], [0, 0, -lag]], [0, 0, lag])
    assert ec.tune_lqr([plant]).notes == ec.tune_lqr([plant], **IGNORE).notes == ()


def test_a_failure_with_another_cause_gets_no_such_hint():
    with pytest.raises(ec.NoStabilizingGainError) as caught:
        ec.tune_lqr([([[1, sign], [0, -1e4]], [0, 1e4]) for sign in (1, -1)])
    assert "unreachable" not in str(caught.value)


def test_a_note_says_that_the_gain_on_a_constant_disturbance_is_not_tuned():
    plants = [([[-1, push], [0, 0]], [1, 0]) for push in (1, -0.5)]
    assert any("not tuned" in note for note in ec.tune_lqr(plants, **IGNORE).notes)
    assert carts().tune_lqr(**IGNORE).notes == ()


@pytest.mark.parametrize("value", [0.0, -1e-9, 0.1, np.nan, True, "1e-7", None])
def test_an_accuracy_must_be_a_small_positive_number(value):
    with pytest.raises(ValueError, match="unreachable must be"):
        carts().tune_lqr(unreachable=value)


def test_a_slow_mode_gets_the_hint_only_where_such_modes_are_expected():
    plant = ([[-1, 1], [0, -1e-5]], [1, 1e-6])
    assert ec.tune_lqr([plant]).notes == ()
    with pytest.warns(ec.EnsembleWarning, match="barely stable"):
        ec.tune_lqr([plant], **IGNORE)
