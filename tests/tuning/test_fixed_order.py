"""Fixed-order designs against python-control, closed forms and general-purpose minimizers."""

import control as ct
import numpy as np
import pytest
import scipy.optimize
from helpers import Ensemble, generalized, growth, scalar_plant, seeds, squared_h2, swept_peak
from hypothesis import assume, given, settings
from numpy.testing import assert_allclose, assert_array_equal

import ensemble_ctrl as ec
from ensemble_ctrl.optimize import multistart
from ensemble_ctrl.optimize.descent import Stopping
from ensemble_ctrl.plants import state_space


@pytest.fixture
def brief(monkeypatch):
    """Try fewer starts, where the test is not about finding the best minimum."""
    monkeypatch.setattr(multistart, "WIDTH", 4)
    monkeypatch.setattr(multistart, "SUCCESSES", 2)


def loop(plant, design, nmeas=1, ncon=1):
    return plant.lft(design.controller(sign=-1), ncon, nmeas)


@settings(max_examples=6)
@given(seeds)
def test_one_member_at_full_order_is_h2syn(seed):
    plant = generalized(seed, 3, 0.1 * (seed % 2), direct=seed % 3 == 0)
    design = ec.tune_h2(plant, 1, 1)
    assume(design.report.cost[0] < 1e4)  # beyond, SciPy's norm is the less accurate
    assert design.report.cost[0] == pytest.approx(squared_h2(loop(plant, design)), rel=1e-7)
    if plant.dt:  # h2syn takes any plant for a continuous one
        assert design.report.suboptimality == pytest.approx(1, abs=1e-6)
    else:
        assert design.report.cost[0] == pytest.approx(
            squared_h2(plant.lft(ct.h2syn(plant, 1, 1), 1, 1)), rel=1e-6
        )


def test_one_member_at_full_order_is_lqr_with_lqe():
    plant, G = ec.models.cart_pole()[[0, 2], :], np.array([[0, 1, 0, 0.5], [0, 0, 0, 1]]).T
    Q, QN, RN = np.diag([1, 0, 10, 0.1]), np.diag([1, 0.3]), np.diag([1e-2, 1e-4])
    (K, X, _), (L, Y, _) = ct.lqr(plant, Q, 0.5), ct.lqe(plant.A, G, plant.C, QN, RN)
    design = ec.tune_lqg(plant, Q, 0.5, QN, RN, G=G)
    cost = np.trace(X @ G @ QN @ G.T) + 0.5 * np.trace(K @ Y @ K.T)
    assert design.report.cost[0] == pytest.approx(cost, rel=1e-8)
    assert design.report.state_cost + design.report.control_cost == pytest.approx(cost)
    assert_allclose(
        design.controller()(1j), ct.ss(plant.A - plant.B @ K - L @ plant.C, L, K, 0)(1j)
    )


def test_in_discrete_time_the_estimate_is_the_current_one(brief):
    plant = ec.models.oscillator(-0.3)[0, :].sample(0.2)
    (K, X, _), Y = (
        ct.dlqr(plant, np.eye(2), 1),
        ct.dlqe(plant.A, np.eye(2), plant.C, np.eye(2), 1)[1],
    )
    current = Y - Y @ plant.C.T @ plant.C @ Y / (1 + plant.C @ Y @ plant.C.T)
    price = K.T @ (1 + plant.B.T @ X @ plant.B) @ K
    assert ec.tune_lqg(plant, 1, 1, 1, 1).report.cost[0] == pytest.approx(
        np.trace(X + price @ current)
    )
    predictor = ec.tune_lqg(plant, 1, 1, 1, 1, free=[[1, 1, 1], [1, 1, 1], [1, 1, 0]])
    assert predictor.report.cost[0] == pytest.approx(np.trace(X + price @ Y))


@pytest.mark.parametrize("cost", ["mean", "worst", "hinf"])
def test_a_family_with_direct_terms_matches_nelder_mead(cost, dt, brief):
    plants = [scalar_plant(a + bool(dt), 0.5, 0.3, d, dt) for a, d in ((-0.2, 0), (0.3, 0.05))]
    order = int(cost != "hinf" and not dt)
    if cost == "hinf":
        design = ec.tune_hinf(plants, 1, 1, order=order)
    else:
        design = ec.tune_h2(plants, 1, 1, order=order, objective=cost, weights=[1, 3])

    def value(x):
        controller = ct.ss(-x[1], 1, -x[0], 0) if order else ct.ss([], [], [], -x[0], dt)
        loops = [plant.lft(controller, 1, 1) for plant in plants]
        if max(growth(closed.A, dt) for closed in loops) >= 0:
            return 1e9
        each = [
            swept_peak(closed, 30) if cost == "hinf" else squared_h2(closed) for closed in loops
        ]
        return np.average(each, weights=[1, 3]) if cost == "mean" else max(each)

    best = scipy.optimize.minimize(value, [5, 5] if order else [1], method="Nelder-Mead", tol=1e-6)
    found = design.report.mean_cost if cost == "mean" else design.report.worst_cost
    assert found == pytest.approx(best.fun, rel=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("tune", [ec.tune_h2, ec.tune_hinf])
def test_a_higher_order_never_costs_more(tune, brief):
    plants = [scalar_plant(a, dt=1) for a in (0.5, 1.2)]
    designs = [tune(plants, 1, 1, order=order) for order in range(3)]
    costs = [d.report.mean_cost if tune is ec.tune_h2 else d.report.worst_cost for d in designs]
    assert [design.controller().nstates for design in designs] == [0, 1, 2]
    assert (np.diff(costs) <= 1e-10 * costs[0]).all()
    assert costs[1] < 0.999 * costs[0]


@pytest.mark.long
def test_the_result_depends_on_neither_realization_nor_units(brief):
    plants = [
        generalized(5),
        generalized(5) * ct.ss(-3, [[0, 0, 3]], [[0], [0], [1]], np.diag([1, 1, 0])),
    ]
    design = ec.tune_h2(plants, 1, 1, order=2)
    assert_array_equal(design.report.K, ec.tune_h2(plants, 1, 1, order=2).report.K)
    fast = [
        ct.ss(
            1e6 * P.A,
            1e6 * P.B * [1, 1, 1e-4],
            P.C * [[1], [1], [1e5]],
            P.D * [1, 1, 1e-4] * [[1], [1], [1e5]],
        )
        for P in plants
    ]
    for others, factor in (([ct.tf(P) for P in plants], 1), (fast, 1e6)):
        assert_allclose(
            ec.tune_h2(others, 1, 1, order=2).report.cost, factor * design.report.cost, rtol=1e-4
        )


def test_a_finely_sampled_peak_gain_is_the_continuous_one(brief):
    plant = ct.ss(
        [[0, 1], [-1, -0.01]], [[0, 0], [1, 1]], [[1, 0], [0, 0], [0, 1]], [[0, 0], [0, 1], [0, 0]]
    )
    costs = [ec.tune_hinf(P, 1, 1, order=0).report.cost for P in (plant, plant.sample(1e-8))]
    assert_allclose(*costs, rtol=1e-4)


def test_the_callers_arrays_are_left_alone(brief):
    plant, K0, free = scalar_plant(1), np.array([[-3.3, 1], [20, 0]]), np.array([[0, 0], [1, 0]])
    given = [*ct.ssdata(plant), K0, free]
    before = [M.copy() for M in given]
    ec.tune_hinf(plant, 1, 1, K0=K0, free=free)
    assert all(M.flags.writeable and np.array_equal(M, old) for M, old in zip(given, before))


def test_a_noise_free_sensor_is_fed_through(brief):
    design = ec.tune_h2(scalar_plant(1, noise=0), 1, 1, order=0)
    assert_allclose(design.controller().D, 1 + 2**0.5, rtol=1e-6)
    assert not design.notes


@pytest.mark.parametrize("tune", ["lqr", "h2", "hinf"])
def test_twin_sensors_get_no_large_gains_that_cancel(tune):
    A, C = np.array([[0, 1], [0.5, -0.2]]), np.eye(2)[[0, 0, 1]]
    if tune == "lqr":
        plants = [ct.ss(A, [0, b], C, 0) for b in (1, 3)]
        K = ec.tune_lqr(plants, [1, 0], feedback="output", decay_rate=2).K
    else:
        D = np.outer(np.eye(5)[1], [0, 1])
        plants = [ct.ss(A, [[0, 0], [1, b]], np.vstack([[1, 0], [0, 0], C]), D) for b in (1, 3)]
        K = getattr(ec, f"tune_{tune}")(plants, 3, 1, order=0).report.K
    assert abs(K[0, 0] - K[0, 1]) < abs(K[0, 0] + K[0, 1])


def test_only_the_noise_free_combination_of_sensors_is_fed_through():
    plant = ct.ss(
        1, [[1, 0, 1]], [[1], [0], [1], [3]], [[0, 0, 0], [0, 0, 1], [0, 1, 0], [0, 2, 0]]
    )
    design = ec.tune_h2(plant, 2, 1, order=0)
    assert_allclose(design.controller().D, (1 + 2**0.5) * np.array([[-2, 1]]), rtol=1e-6)


@pytest.mark.parametrize("direct", [0, 0.2])
def test_a_direct_path_is_cancelled_where_it_can_be(direct, brief):
    plant = ct.ss(-1, [[1, 1]], [[1], [1]], [[0.5, 1], [1, direct]])
    design = ec.tune_h2(plant, 1, 1, order=1)
    assert_allclose(design.controller().D, 0.5 / (1 - 0.5 * direct))
    assert design.report.cost[0] == pytest.approx(squared_h2(loop(plant, design)), abs=1e-12)


def test_an_optimum_at_infinite_gain_is_stopped_short_of(brief):
    # With a free control, a unit mass can be held to its filter's error variance, but only just.
    mass = ct.ss([[0, 1], [0, 0]], [[0, 0, 0], [1, 0, 1]], [[1, 0], [1, 0]], [[0, 0, 0], [0, 1, 0]])
    design = ec.tune_h2(mass, 1, 1, order=1)
    assert 2**0.5 < design.report.cost[0] < 1.01 * 2**0.5
    assert "without bound" in repr(design)
    assert np.abs(design.report.poles).max() < 1e4
    endless = ec.tune_h2(scalar_plant(1, 0, 0), 1, 1, order=0)
    assert "without bound" in endless.notes[0]
    assert 100 < endless.controller().D.item() < 1e6


def test_an_optimum_on_the_boundary_is_stopped_short_of(brief):
    servo = ct.ss([[0, 1], [0, -1]], [0, 1], np.eye(2), 0)
    design = ec.tune_lqg(servo, [0, 1], 1, 1, 0, G=[0, 1], order=0)
    assert design.report.stable
    assert design.report.cost[0] == pytest.approx(2**0.5 - 1, rel=0.005)
    assert "decay_rate" in design.notes[0]


@pytest.mark.long
def test_a_loop_that_is_as_good_as_undamped_is_flagged(brief):
    design = ec.tune_lqg(ec.models.oscillator(0), 0, 1, 1, 0, order=0)
    assert "stability boundary" in design.notes[0]


def test_a_high_gain_that_is_optimal_is_not_flagged(brief):
    assert not ec.tune_lqg(ec.models.oscillator(0.002)[0, :], 1, 1e-8, 1, 1e-8).notes


def test_a_decay_rate_binds_the_controller_too(dt, brief):
    plants = [ct.ss(a, 1, 1, 0) for a in (-1, 0.5)]
    design = ec.tune_lqg([P.sample(dt) if dt else P for P in plants], 1, 1, 1, 1, decay_rate=2)
    assert 2 <= design.report.decay_rate.min() < 2.02
    assert not any("boundary" in note for note in design.notes)


def test_a_mask_of_paths_gives_a_decentralized_controller(brief):
    plant = ct.ss([[0.5, 0.4], [-0.3, -1]], np.eye(2), np.eye(2), 0)
    design = ec.tune_lqg(plant, 1, 1, 1, 0.1, order=2, free=np.eye(2))
    assert_array_equal(design.controller()(1j) != 0, np.eye(2))
    assert 1 < design.report.suboptimality < 1.2


def test_a_mask_holds_the_other_entries_at_k0(brief):
    K0 = ct.ss(-3.3, 1, 20, 0)
    design = ec.tune_h2(scalar_plant(1), 1, 1, K0=K0, free=[[0, 0], [1, 0]])
    assert (design.controller().A.item(), design.controller().B.item()) == (-3.3, 1)

    def cost(c):
        return squared_h2(scalar_plant(1).lft(ct.ss(-3.3, 1, -c, 0), 1, 1))

    best = scipy.optimize.minimize_scalar(cost, bounds=(3.4, 20), method="bounded")
    assert design.report.cost[0] == pytest.approx(best.fun)


@pytest.mark.long
def test_neither_k0_nor_the_usual_search_is_lost_to(brief):
    plants = [scalar_plant(a) for a in (-1, 1)]
    design = ec.tune_h2(plants, 1, 1)
    for options in (
        {"K0": design, "maxiter": 1000},
        {"starts": 3},
        {"K0": ct.tf(design.controller())},
    ):
        assert ec.tune_h2(plants, 1, 1, **options).report.mean_cost <= design.report.mean_cost * (
            1 + 1e-12
        )


def test_integral_action_tracks_and_is_optimal(dt, brief):
    plant = ct.ss(0.5, 1, 1, 0).sample(dt) if dt else ct.ss(0.5, 1, 1, 0)
    design = ec.tune_lqg(plant, [1, 2], 1, 1, 0.1, integral_action="y[0]")
    assert design.order == 2
    assert_allclose(ct.dcgain(design.closed_loop(plant, reference=True)), [[0, 1]], atol=1e-9)
    assert design.report.suboptimality == pytest.approx(1, abs=1e-4)
    again = ec.tune_lqg(plant, [1, 2], 1, 1, 0.1, integral_action="y[0]", K0=design)
    assert again.report.cost == pytest.approx(design.report.cost)


@pytest.mark.long
def test_many_members_with_their_own_noise_and_an_outlier(brief):
    poles = np.insert(np.linspace(-1, 0, 250), 77, 3)
    ensemble = Ensemble.from_matrices(poles[:, None, None], 1, 1)
    G = 1 + poles[:, None, None] / 4
    design = ec.tune_lqg(ensemble, 1, 1, 1, 0.1, G=G)

    def mean_cost(x):
        F = np.array([[[a, -x[0]], [1, -x[1]]] for a in poles])
        trace, det = np.trace(F, axis1=1, axis2=2), np.linalg.det(F)
        if (trace >= 0).any() or (det <= 0).any():
            return 1e9
        X, adjugate = (
            np.eye(2) * np.append(G**2, 0 * G + 0.1, axis=2),
            F - trace[:, None, None] * np.eye(2),
        )
        L = (det[:, None, None] * X + adjugate @ X @ adjugate.mT) / (-2 * trace * det)[
            :, None, None
        ]
        return (L[:, 0, 0] + x[0] ** 2 * L[:, 1, 1]).mean()

    best = scipy.optimize.minimize(mean_cost, [30, 6], method="Nelder-Mead", tol=1e-8)
    assert design.report.mean_cost == pytest.approx(best.fun, rel=1e-4)


def test_stopping_early_is_reported(brief, monkeypatch):
    monkeypatch.setattr(multistart, "FINAL", Stopping(1, 0))
    monkeypatch.setattr(multistart, "_screening", lambda x: Stopping(1, 0))
    with pytest.warns(ec.ConvergenceWarning, match="Raise maxiter"):
        design = ec.tune_h2([scalar_plant(-1), scalar_plant(1)], 1, 1, maxiter=1)
    assert design.report.stable
    assert "NOT converged" in repr(design)


def test_no_controller_is_reported_with_the_best_attempt(brief):
    with pytest.raises(ec.NoStabilizingGainError, match="order 0 that.*raise order") as caught:
        ec.tune_hinf([ct.ss(1, [[1, b]], [[1], [1]], 0) for b in (1, -1)], 1, 1, order=0)
    assert caught.value.K.shape == (1, 1)
    with pytest.raises(
        ec.NoStabilizingGainError, match="no sensor sees the eigenvalue 1 of member 1"
    ):
        ec.tune_lqg([ct.ss(-1, 1, 1, 0), ct.ss(1, 1, 0, 0)], 1, 1, 1, 1)


def test_cautions_for_hardware(brief):
    unstable = ec.tune_lqg(ct.ss(ct.tf([1, -1], [1, -1, -2])), 1, 1, 1, 1)  # no stable one exists
    assert unstable.controller().poles().real.max() > 0
    assert "unstable by itself" in unstable.notes[0]
    assert "any delay" in ec.tune_lqr([ct.ss(1, 1, 1, 0.5)], feedback="output").notes[0]


@pytest.mark.long
def test_ranges_are_covered_between_the_samples(brief):
    def plant(pole):  # the hardest one lies inside the range
        return scalar_plant(1 - 8 * (pole - 0.3) ** 2)

    design = ec.tune_h2(plant, 1, 1, ranges={"pole": (0, 1)}, objective="worst")
    assert design.report.worst_cost == pytest.approx(
        ec.tune_h2(scalar_plant(1), 1, 1).report.cost[0], rel=1e-3
    )
    assert design.ensemble.parameters[-1]["pole"] == pytest.approx(0.3, abs=0.01)


ONE, LAG = scalar_plant(1), ct.ss(-1, 1, 1, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ec.tune_h2(ONE, 3, 1), "nmeas is 3.*none for an error z"),
        (lambda: ec.tune_h2(ONE, 1, 0), "ncon must be a whole number"),
        (lambda: ec.tune_h2(ONE, 1, 1, order=0.5), "order must be a whole number"),
        (lambda: ec.tune_h2(ONE, 1, 1, order=400), "401 states, and the limit is 400"),
        (lambda: ec.tune_h2(ONE, 1, 1, order=0), "at order 0 the H2 norm is infinite"),
        (lambda: ec.tune_h2(ONE + np.eye(3), 1, 1), "infinite under every controller"),
        (lambda: ec.tune_h2(ONE, 1, 1, K0=LAG * LAG), "K0 has order 2"),
        (lambda: ec.tune_h2(ONE, 1, 1, K0=[1, 2]), "K0 must be a design"),
        (lambda: ec.tune_h2(ONE, 1, 1, K0=LAG.sample(1)), "for K0: .*dt = 1"),
        (lambda: ec.tune_h2(ONE, 1, 1, K0=1, free=np.eye(2)), "K0 must have order 1 too"),
        (lambda: ec.tune_h2(ONE, 1, 1, free=np.eye(3)), "free must be 2-by-2.*or 1-by-1"),
        (lambda: ec.tune_h2(ONE, 1, 1, starts=10**6), "limit is 100,000"),
        (lambda: ec.tune_h2([ONE, LAG], 1, 1), "member 1 has 1 input"),
        (lambda: ec.tune_h2(scalar_plant, 1, 1), "needs ranges"),
        (lambda: ec.tune_h2(scalar_plant, 1, 1, ranges={"a": (0, 1)}, weights=1), "weights"),
        (lambda: ec.tune_hinf(ct.tf([1, 0], 1), 1, 1), "member 0 of plants is improper"),
        (lambda: ec.tune_lqg(ct.tf(LAG), 1, 1, 1, 1), "use tune_pid, tune_h2"),
        (lambda: ec.tune_lqg(LAG, 1, 1, 1, -1), "RN must be positive semidefinite"),
        (lambda: ec.tune_lqg(LAG, 1, 1, 0, 1), "nothing disturbs"),
        (lambda: ec.tune_lqg(LAG, 1, 1, 1, 1, G=np.eye(2)), "G must have a row for each"),
        (lambda: ec.tune_lqg(LAG, 1, 1, 1, 1, K0=ec.tune_lqr(LAG)), "on other signals"),
        (lambda: ec.tune_lqg((LAG * LAG), 1, 1, 1, 1, integral_action=[1, 1]), "do not determine"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("coupling", [0, 1e-17, 1e-12, 1e-7])
@pytest.mark.parametrize("alone", [False, True])
def test_a_sensor_that_the_control_hardly_reaches(coupling, alone):
    # The second state is a filtered disturbance. With both measured, the best gain is the LQR.
    A, B = np.array([[-0.5, 1], [coupling, -2]]), np.array([[0, 1], [1, 0]])
    turn = np.linalg.qr([[1, 2], [3, 1]])[0]
    C = np.array([[1, 0], [0, 0], [1, 0], [0, 1]])[[0, 1, 3] if alone else slice(None)]
    plant = ct.ss(turn @ A @ turn.T, turn @ B, C @ turn.T, np.outer(np.eye(len(C))[1], [0, 1]))
    best = ct.lqr(A, B[:, 1:], np.diag([1, 0]), 1)[1][1, 1]
    if alone:
        best = scipy.optimize.minimize_scalar(
            lambda k: squared_h2(plant.lft(ct.ss([], [], [], k), 1, 1))
        ).fun
    assert ec.tune_h2(plant, len(C) - 2, 1, order=0).report.cost[0] == pytest.approx(best, rel=1e-4)


@pytest.mark.long
def test_noise_at_the_input_follows_each_plant(brief):
    def plant(b):
        return ct.ss(1, b, 1, 0)

    plants = [plant(1), plant(2)]
    stacked = ec.tune_lqg(plants, 1, 1, 3, 1, G=[P.B for P in plants])
    design = ec.tune_lqg(plants, 1, 1, 3, 1, G="input")
    assert_allclose(design.report.cost, stacked.report.cost)
    assert_allclose(Ensemble(plants[::-1]).evaluate(design).cost, design.report.cost[::-1])
    worst = ec.worst_case(plant, {"b": (1, 2)}, design, samples=8)
    assert_allclose(worst.cost, design.report.worst_cost)
    assert "steady mean" in repr(worst)
    robust = ec.tune_lqg(plant, 1, 1, 3, 1, G="input", ranges={"b": (1, 2)})
    assert_allclose(robust.ensemble.evaluate(design).cost[1:3], design.report.cost)
    with pytest.raises(TypeError, match='G cannot be a function; G="input"'):
        ec.tune_lqg(plants, 1, 1, 1, 1, G=plant)


def test_a_stack_of_g_is_not_applied_to_other_members(brief):
    plants = [ct.ss(1, b, 1, 0) for b in (1, 2)]
    design = ec.tune_lqg(plants, 1, 1, 1, 1, G=[[[1]], [[5]]])
    assert_allclose(Ensemble(plants).evaluate(design).cost, design.report.cost)
    assert "Q = I, R = I" in repr(Ensemble(plants[::-1]).evaluate(design))
    worst = ec.worst_case(lambda b: ct.ss(1, b, 1, 0), {"b": (1, 2)}, design, samples=2)
    assert worst.measure == "Q = I, R = I"


@pytest.mark.long
def test_a_quadrotor_with_nearly_equal_members_nears_their_own_controllers(brief):
    """Its own controllers need fewer states than it has, and any added ones must act faintly."""

    def quadrotor(load):
        A, B, four = np.eye(12, k=6), np.zeros((12, 4)), np.eye(4)
        A[6, 4], A[7, 3], B[8:] = 9.81, -9.81, np.diag([1, 100, 100, 50]) / load
        lagged = ct.ss(A, B, np.eye(6, 12), 0) * ct.ss(-25 * four, 25 * four, four, 0)
        return ct.c2d(lagged, 0.01) * ct.ss(0 * four, four, four, 0, 0.01)

    Q, R = np.repeat([0, 10, 1, 0.1], [8, 3, 6, 3]), [0.1, 10, 10, 10]
    QN, RN = np.repeat([1e-4, 1e-3], 3), np.repeat([1e-4, 2.5e-5], 3)
    design = ec.tune_lqg([quadrotor(1), quadrotor(1.05)], Q, R, QN, RN, G=np.eye(20)[:, 14:])
    assert 1 < design.report.suboptimality < 1.001


def test_a_sweep_finds_the_minimum_that_the_hamiltonian_test_does(brief, dt, monkeypatch):
    plants = [scalar_plant(a + bool(dt), 0.5, 0.3, d, dt) for a, d in ((-0.2, 0), (0.3, 0.05))]
    exact = ec.tune_hinf(plants, 1, 1, order=0).report.worst_cost
    monkeypatch.setattr(state_space, "SWEPT_STATES", 0)
    assert ec.tune_hinf(plants, 1, 1, order=0).report.worst_cost == pytest.approx(exact, rel=1e-5)
