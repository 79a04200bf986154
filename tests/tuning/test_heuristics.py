"""Each test fails without the rule of the search that it names, by its cost or by its work.

Work is counted, as the loops that are evaluated. Each bound lies well between the counts with the
rule and without it, since rounding moves both.
"""

import control as ct
import numpy as np
import pytest
from helpers import (
    Ensemble,
    generalized,
    growth,
    random_ensemble,
    shared_cases,
    weakly_reached,
)

import ensemble_ctrl as ec
from ensemble_ctrl.tuning.starts.baselines import Baselines
from ensemble_ctrl.tuning.tuning_problem import TuningProblem

s = ct.tf("s")


@pytest.fixture
def work(monkeypatch):
    """A list with the number of members for every point that is evaluated."""
    members, evaluate = [], TuningProblem.evaluate

    def counted(problem, x, shifts):
        members.extend([len(problem.plants.weights)] * len(x))
        return evaluate(problem, x, shifts)

    monkeypatch.setattr(TuningProblem, "evaluate", counted)
    return members


def hidden(seed):
    """Members that one large, random gain barely stabilizes."""
    random = np.random.default_rng(seed)
    n, m, members = random.integers(1, 7), random.integers(1, 3), random.integers(2, 13)
    F, B = random.normal(size=(members, n, n)), random.normal(size=(members, n, m))
    F -= (growth(F, 0)[:, None, None] + 0.02) * np.eye(n)
    return Ensemble.from_matrices(F + B @ (3 * random.normal(size=(m, n))), B)


def tuned_on_two_outputs(seed):
    ensemble = random_ensemble(seed, 0.1 * (seed % 2), n=4, p=2, spread=0.1, shift=0.5)
    return ensemble.tune_lqr(feedback="output")


def system(matrices, dt=0):
    return ct.ss(*(matrices[name] for name in "ABCD"), dt)


def family(case):
    return [system(plant, case["dt"]) for plant in case["plants"]], case["nmeas"], case["ncon"]


def test_widely_spread_probes_that_all_lead_to_one_minimum_end_the_search(work):
    tuned_on_two_outputs(0)
    assert len(work) < 270


@pytest.mark.long
def test_the_best_probes_are_starts():
    assert tuned_on_two_outputs(11).report.mean_cost < 400


@pytest.mark.long
def test_an_accurate_metric_is_renewed_at_every_point(work):
    tuned_on_two_outputs(2)
    assert len(work) < 1600


@pytest.mark.long
def test_a_stalled_continuation_is_given_up(work):
    with pytest.raises(ec.NoStabilizingGainError):
        tuned_on_two_outputs(8)
    assert len(work) < 7000


def test_descents_that_meet_are_merged(work):
    hidden(4).tune_lqr()
    assert len(work) < 1400


def test_the_gain_that_makes_the_loops_most_alike_is_a_start():
    assert hidden(6).tune_lqr().report.mean_cost < 150


def test_riccati_gains_are_solved_again_in_the_tuners_states(work):
    weakly_reached(0).tune_lqr()
    assert len(work) < 560


def test_the_fit_through_the_members_own_gains_starts_a_schedule(work):
    random, points = np.random.default_rng(3), np.linspace(-0.5, 0.5, 6)
    A, B = random.normal(size=(2, 4, 4)), random.normal(size=(2, 4, 2))
    plants = [(A[0] + p * A[1], B[0] + p * B[1]) for p in points]
    ec.scheduled_lqr(plants, parameters=points, on="p", degree=5)
    assert len(work) < 230


def test_careful_baselines_are_skipped_where_quick_ones_lose_clearly(paper, monkeypatch):
    monkeypatch.delattr(Baselines, "careful")
    assert paper.tune_lqr().converged


def test_a_mean_cost_takes_few_steps_on_all_of_many_members(work):
    plants = [ct.ss(a, 1, 1, 0) for a in np.linspace(-1, 1, 60)]
    ec.tune_lqg(plants, 1, 1, 1, 1)
    assert work.count(60) < 8


@pytest.mark.long
def test_larger_members_get_fewer_starts(work):
    plants = random_ensemble(0, members=20, n=35, m=1, p=1, spread=0.01, shift=8)
    ec.tune_lqg(plants, 1, 1, 1, 1, order=1)
    assert len(work) < 160


@pytest.mark.long
def test_a_higher_order_starts_from_the_lower_and_never_costs_more():
    plants = [generalized(1, 3), generalized(1, 3) * np.diag([1.5, 0.7, 1.05])]
    with pytest.warns(ec.ConvergenceWarning):
        costs = [
            ec.tune_hinf(plants, 1, 1, order=k, maxiter=1).report.worst_cost for k in (2, 3, 4)
        ]
    assert np.diff(costs).max() < 1e-7


def test_a_start_in_badly_scaled_states_is_equilibrated(work):
    plants = generalized(3, 2)
    best = ec.tune_h2(plants, 1, 1).controller()
    work.clear()
    ec.tune_h2(plants, 1, 1, K0=ct.similarity_transform(best, np.diag([1e7, 1e-6])))
    assert len(work) < 40


def test_a_sensor_that_is_hardly_in_the_loop_is_scaled_by_its_noise():
    def cost(coupling):
        A, B = [[-1, 1, 0], [coupling, -0.5, 0], [1, 0, -3]], [[0, 0, 0, 1], [1, 0, 0, 0], [0] * 4]
        C, D = np.eye(3)[[0, 0, 0, 1]], [[0] * 4, [0, 0, 0, 0.1], [0, 0.1, 0, 0], [0, 0, 0.01, 0]]
        C[1] = 0
        return ec.tune_h2(ct.ss(A, B, C, D), 2, 1, order=1).report.mean_cost

    assert cost(1e-12) == pytest.approx(cost(1e-6), rel=1e-3)


def test_peaks_of_the_sensitivity_are_found_between_the_frequencies(work):
    ec.tune_pid(1 / (s + 1) ** 3, kind="pi")
    assert len(work) < 32


@pytest.mark.long
def test_a_pid_is_tuned_on_a_finer_sweep_than_its_starts_are_scanned():
    assert ec.tune_pid(1 / s**2, delay=0.1, max_sensitivity=1.25).converged


def test_each_band_of_frequencies_is_a_constraint_of_its_own(work):
    plants = [k / (s + 1) for k in (2.515, 2.75, 3.089)]
    ec.tune_pid(plants, delay=[3.937, 4.276, 4.703], max_sensitivity=1.4, max_overshoot=25)
    assert len(work) < 85


@shared_cases("families/*.json", only=("pvtol",))
def test_the_members_own_gains_are_starts(case, work):
    Ensemble.from_matrices(case["A"], case["B"], dt=case["dt"]).tune_lqr(objective="worst")
    assert len(work) < 230


@shared_cases("families/*.json", only=("nasa_lift_cruise",))
def test_a_second_order_correction_follows_tied_members(case, work):
    Ensemble.from_matrices(case["A"], case["B"], dt=case["dt"]).tune_lqr(objective="worst")
    assert len(work) < 1300


@pytest.mark.long
@shared_cases("controllers.json", only=("acc_h2_order2",))
def test_little_work_is_spent_on_orders_that_do_not_stabilize(case, work):
    ec.tune_h2(*family(case), order=2)
    assert len(work) < 9000


@pytest.mark.long
@shared_cases("controllers.json", only=("acc_hinf_order3",))
def test_a_members_own_controller_is_made_stabilizing_under_its_own_cost(case):
    assert ec.tune_hinf(*family(case), order=3).report.worst_cost < 5.5


@shared_cases("compleib.json", only=("PAS",))
def test_the_barrier_shrinks_with_the_cost(case):
    assert ec.tune_h2(system(case), case["nmeas"], case["ncon"], order=0).report.worst_cost < 1.2e-9


#: Bounds on the H-infinity norm. AC11 needs several final runs and the stricter Wolfe condition.
#: HF2D15 needs a fresh curvature in each stage, HF2D_IS6 a weak barrier for its costly starts, NN13
#: steps that may rise at an edge, and TF3 restarts from beside the point where it stalled.
NONSMOOTH = {"AC11": 2.85, "HF2D15": 175_700, "HF2D_IS6": 133_700, "NN13": 14.18, "TF3": 0.555}


@pytest.mark.long
@shared_cases("compleib.json", only=NONSMOOTH)
def test_a_descent_does_not_stall_at_an_edge(case):
    design = ec.tune_hinf(system(case), case["nmeas"], case["ncon"], order=0, maxiter=2000)
    assert design.report.worst_cost < NONSMOOTH[case["name"]]


def test_a_cost_that_vanishes_past_a_limit_is_minimized_from_feasible_points():
    """Without dead time, ever higher gains shrink the error under a bounded overshoot."""
    plant, by_hand = 2 / (s**2 + 12 * s + 20.02), 250 + 1700 / s + 26 * s / (0.0104 * s + 1)
    assert ec.check_loop(plant, by_hand).overshoot < 5
    assert ec.tune_pid(plant, max_overshoot=5).report.worst_cost < 1 / 1700
