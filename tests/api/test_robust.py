"""Stable ranges, worst plants and designs for whole ranges, against sweeps and closed forms."""

import control as ct
import numpy as np
import pytest
from helpers import Ensemble, growth, random_ensemble, seeds
from hypothesis import given, settings

import ensemble_ctrl as ec

UPPER, LOWER = np.array([[-1, 10], [0, -1]]), np.array([[-1, 0], [10, -1]])


def test_the_unstable_pocket_between_two_stable_ends():
    low, high = ec.stability_range((UPPER, [0, 1]), (LOWER, [0, 1]), 0)
    assert low == -np.inf
    assert high == pytest.approx((1 - 0.96**0.5) / 2, rel=1e-13)


@pytest.mark.parametrize(
    ("coupling", "high"), [(2 + 1e-9, 0.5 - 1.58e-5), (2, 0.5), (2 - 1e-6, np.inf)]
)
def test_a_pocket_that_barely_opens(coupling, high):
    ends = [([[-1, coupling], [0, -1]], [0, 1]), ([[-1, 0], [coupling, -1]], [0, 1])]
    assert ec.stability_range(*ends, 0)[1] == pytest.approx(high, abs=1e-7)


def test_closed_form_ranges():
    assert ec.stability_range((1, 1), (1, 1), 2) == (-np.inf, np.inf)
    assert ec.stability_range((1, 1), (1, 2), 2) == pytest.approx((-0.5, np.inf))
    assert ec.stability_range(
        ct.ss(0.5, 1, 1, 0, True), ct.ss(1.5, 1, 1, 0, True), 0
    ) == pytest.approx((-1.5, 0.5))
    T = np.array([[1, 2, 0], [0.3, 1, 1], [1, 0, 0.7]])
    nilpotent = T @ np.eye(3, k=1) @ np.linalg.inv(T)
    assert ec.stability_range((-np.eye(3), T[0]), (nilpotent - np.eye(3), T[0]), 0) == (
        -np.inf,
        np.inf,
    )


@pytest.mark.long
@settings(max_examples=60)
@given(seeds)
@pytest.mark.parametrize("feedback", ["state", "output"])
def test_ranges_agree_with_a_sweep(feedback, seed):
    dt = 0.1 * (seed % 2)
    stack = random_ensemble(seed, dt, members=2, p=3, spread=1, shift=7).stack
    K = 0.05 * np.random.default_rng(seed).normal(size=(2, 3))
    plants = [ct.ss(*matrices, 0, dt) for matrices in zip(stack.A, stack.B, stack.C)]

    def growths(t):
        A, B, C = (
            M[0] + np.reshape(t, (-1, 1, 1)) * (M[1] - M[0]) for M in (stack.A, stack.B, stack.C)
        )
        return growth(A - B @ (K @ C if feedback == "output" else K), dt)

    ends = ec.stability_range(*plants, K, feedback=feedback)
    assert growths(np.linspace(*np.clip(ends, -100, 100), 500) * (1 - 1e-7)).max() < 0
    assert all(growths(end * (1 + 1e-7)) > 0 for end in ends if np.isfinite(end))


def test_range_refusals():
    big = (-np.eye(41), np.ones(41))
    for call, message in (
        (lambda: ec.stability_range((1, 1), (-1, 1), 0), "plant0 is not stable"),
        (lambda: ec.stability_range(big, big, 0), "at most 40 states"),
        (lambda: ec.stability_range((-1, 1, 1, 1), (-1, 1), 1, feedback="output"), "needs D = 0"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def bump(height, width=0.02):
    """A scalar plant whose pole peaks in a small spot inside the ranges."""

    def plant(a, b):
        return -1 + height / (1 + ((a - 0.377) ** 2 + (b - 0.621) ** 2) / width**2), 1

    return plant, {"a": (0, 1), "b": (0, 1)}


@pytest.mark.long
def test_the_search_finds_an_interior_peak():
    worst = ec.worst_case(*bump(0.5), 0)
    assert worst.stable
    assert worst.cost == pytest.approx(1, rel=1e-8)
    assert worst.parameters == pytest.approx({"a": 0.377, "b": 0.621}, abs=1e-5)
    assert "not a proof" in repr(worst)
    assert worst == ec.worst_case(*bump(0.5), 0)


@pytest.mark.long
def test_the_search_finds_a_tiny_unstable_spot():
    worst = ec.worst_case(*bump(1.001), 0)
    assert (worst.stable, worst.cost) == (False, np.inf)


@pytest.mark.long
def test_an_unstable_spot_behind_a_slower_mode_is_found_by_its_cost():
    spot, ranges = bump(1.01)
    worst = ec.worst_case(lambda a, b: (np.diag([spot(a, b)[0], -0.02]), [1, 1]), ranges, 0)
    assert not worst.stable


@pytest.mark.long
def test_many_parameters():
    ranges = {f"p{index}": (0, 1) for index in range(12)}
    worst = ec.worst_case(lambda **values: (sum(values.values()) - 13, 1), ranges, 0, samples=32)
    assert worst.cost == pytest.approx(0.5)
    with pytest.raises(ValueError, match="limit is 1,000,000"):
        ec.worst_case(*bump(0), 0, samples=10**7)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "ranges"),
    [
        (ec.models.cart_pole, {"pole_mass": (0.1, 0.3), "length": (0.15, 0.45)}),
        (ec.models.two_mass_spring, {"stiffness": (0.5, 2)}),
    ],
)
@pytest.mark.parametrize("samples", [500, 10_000])
def test_robust_designs_hold_on_fresh_plants(model, ranges, samples, dt):
    def plant(**values):
        return model(**values).sample(dt / 5) if dt else model(**values)

    design = ec.robust_lqr(plant, ranges)
    fresh = Ensemble.from_ranges(model, ranges, samples, method="random", seed=1)
    report = (fresh.sample(dt / 5) if dt else fresh).evaluate(design)
    assert report.stable
    assert ec.worst_case(plant, ranges, design).cost >= report.worst_cost


@pytest.mark.long
def test_robust_lqr_adds_the_plants_between_its_samples():
    design = ec.robust_lqr(*bump(4), objective="worst")
    assert design.method == "robust_lqr"
    assert design.ensemble.nmembers > 5
    assert design.K[0, 0] == pytest.approx(3 + 10**0.5, rel=1e-6)
    fast = ec.robust_lqr(*bump(4), decay_rate=10)
    assert 13 <= fast.K[0, 0] < 13.1


@pytest.mark.long
def test_robust_lqr_reports_running_out_of_rounds():
    with pytest.raises(ec.NoStabilizingGainError, match="still fails at"):
        ec.robust_lqr(*bump(4), max_rounds=1)
    with pytest.warns(ec.ConvergenceWarning, match="max_rounds"):
        assert not ec.robust_lqr(*bump(0.5), max_rounds=1).converged


@pytest.mark.parametrize("calls", [0, 12, 13, 15, 19, 30])
def test_a_plant_function_that_runs_dry_is_not_taken_for_the_end_of_a_search(calls):
    supply = iter(range(calls))

    def plant(damping):
        next(supply)
        return ec.models.oscillator(damping)

    with pytest.raises(RuntimeError, match="StopIteration was raised by plant"):
        ec.worst_case(plant, {"damping": (-1, 1)}, [1, 2], samples=8)


def lagging(gain, lag):
    return ct.tf(gain, [lag, 1 + lag, 1, 0])


LAGS = {"gain": (0.5, 1.5), "lag": (0.1, 0.6)}


@pytest.mark.long
@pytest.mark.parametrize(
    ("K", "options"), [(ct.tf([1, 1], [0.1, 1]), {}), (0.8, {"feedback": "output"})]
)
def test_transfer_functions_are_ranked_by_the_peak_of_the_sensitivity(K, options):
    worst = ec.worst_case(lagging, LAGS, K, samples=8, **options)
    assert worst.parameters == {"gain": 1.5, "lag": 0.6}
    peak = ct.norm(ct.feedback(1, lagging(1.5, 0.6) * K), "inf", tol=1e-9)
    assert worst.cost == pytest.approx(peak, rel=1e-6)
    assert "peak of the sensitivity" in repr(worst)


@pytest.mark.long
def test_weights_on_the_states_of_transfer_functions_get_a_warning():
    with pytest.warns(ec.EnsembleWarning, match="mean nothing"):
        worst = ec.worst_case(lagging, LAGS, ct.tf(0.5, 1), Q=2, samples=2)
    assert "sensitivity" not in worst.measure
