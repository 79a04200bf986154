"""`SparseEnsemble` as its users meet it: verdicts, tuning, reduction and workers."""

import tracemalloc

import control as ct
import joblib
import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
from meshes import Dense, Rod, convection, joined, size_of
from numpy.testing import assert_allclose, assert_array_equal

import ensemble_ctrl as ec
from ensemble_ctrl.sparse import rightmost
from ensemble_ctrl.sparse.basis import Basis

ROD = Rod()
A, M, S, B, C = ROD.A, ROD.M, ROD.S, ROD.bumps(0.3), 10 * ROD.bumps(0.2, 0.65).T
BIG, EXACT = ec.SparseEnsemble(A, B, E=M), Dense(A, B, E=M)


def beside(block):
    """The rods, with further states that nothing reaches or sees."""
    k = len(block)
    inputs, E = np.pad(B, ((0, k), (0, 0))), joined(M, np.eye(k))
    return ec.SparseEnsemble([joined(a, block) for a in A], inputs, E=E)


def test_an_unstable_mode_that_the_input_misses():
    big = beside([[0.01, 500], [-500, 0.01]])
    with pytest.raises(ec.NotStabilizableError, match=r"0.01 \+/- 500j of members 0, 1 and 2"):
        big.ensemble_lqr()
    with pytest.raises(ec.NoStabilizingGainError, match="does not reach"):
        big.tune_lqr()
    report = big.evaluate(np.pad(EXACT.gain(), ((0, 0), (0, 2))))
    assert_allclose(report.poles, np.full((3, 1), 0.01 + 500j))
    assert (report.stable, report.mean_cost) == (False, np.inf)


@pytest.mark.long
def test_a_slow_mode_that_the_basis_misses():
    big = beside([[-0.01]])
    assert_allclose(big.ensemble_lqr().report.decay_rate, 0.01)
    with pytest.raises(ec.NoStabilizingGainError, match="too slow at full size.*0.01"):
        big.tune_lqr(decay_rate=0.1)


def test_a_double_eigenvalue_needs_two_inputs():
    rod = Rod(8)
    E, inputs = sp.kron(rod.M, rod.M), convection(8)[1]
    member = 3 * E - 0.05 * (sp.kron(rod.S, rod.M) + sp.kron(rod.M, rod.S))
    with pytest.raises(ec.NotStabilizableError, match="does not reach"):
        ec.SparseEnsemble([member], inputs[:, :1], E=E).ensemble_lqr()
    design = ec.SparseEnsemble([member], inputs, E=E).ensemble_lqr(R=0.1)
    assert Dense([member], inputs, E=E).error(design.K) <= 1e-4


def test_a_shared_integrator_needs_tuning():
    members = [-0.1 * ROD.free, -0.2 * ROD.free]
    big = ec.SparseEnsemble(members, B, E=M)
    with pytest.raises(ec.NotStabilizableError, match="0 and 1 share the eigenvalue 0\n.*tune_lqr"):
        big.ensemble_lqr()
    assert big.evaluate(0).unstable.tolist() == [0, 1]
    assert min(Dense(members, B, E=M).decay_rates(big.tune_lqr().K)) > 0.1


def test_a_gain_that_fails_a_member_warns():
    big = ec.SparseEnsemble([np.diag([a, -3]) for a in (1, 2)], [[[1], [0]], [[-1], [0]]])
    with pytest.warns(ec.UnstableMemberWarning, match="leaves member . unstable.*tune_lqr"):
        assert "NO: K fails" in repr(big.ensemble_lqr())


def test_a_search_that_ends_undecided_says_so(monkeypatch):
    monkeypatch.setattr(rightmost, "MAX_DENSE", 0)
    monkeypatch.setattr(rightmost, "MAX_VECTORS", 48)
    string = sp.block_array([[None, S], [-S, -0.5 * M]])
    with pytest.warns(ec.AccuracyWarning, match="member 0.*has NOT excluded"):
        report = ec.SparseEnsemble([string], np.vstack([0 * B, B]), E=joined(S, M)).evaluate(0)
    assert report.unproven.tolist() == [0]
    assert "NOT proven" in repr(report)


def test_costs_from_given_states():
    x0, K = np.sin(ROD.x[:, None] * [3, 20]), EXACT.gain()
    assert_allclose(BIG.evaluate(K, R=0.1, x0=x0).cost, EXACT.costs(K, x0), rtol=1e-4)
    cost = BIG.evaluate(0, R=0.1, x0=x0[:, 0]).cost
    assert_allclose(cost, [EXACT.costs(0 * K, x0[:, 0])[0], np.inf, np.inf], rtol=1e-4)


def test_tuning_one_member_gives_its_lqr():
    design = ec.SparseEnsemble(A[2:], B, C, E=M).tune_lqr(R=0.1, x0=ROD.x)
    assert Dense(A[2:], B, C, M).error(design.K) <= 1e-4


@pytest.mark.long
def test_tuning_beats_the_ensemble_gain_on_any_mesh():
    design = BIG.tune_lqr(R=0.1)
    assert_allclose(design.report.cost, EXACT.costs(design.K), rtol=1e-4)
    assert design.report.mean_cost < 0.99 * EXACT.costs(EXACT.gain()).mean()
    rod = Rod(400)
    fine = ec.SparseEnsemble(rod.A, rod.bumps(0.3), E=rod.M).tune_lqr(R=0.1)
    assert fine.report.mean_cost == pytest.approx(design.report.mean_cost, rel=0.02)
    assert size_of(fine.K, rod.M) == pytest.approx(size_of(design.K, M), rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize("objective", ["mean", "worst"])
@pytest.mark.parametrize("outputs", [None, [C, 2 * C, C[::-1] * 0.5]], ids=["states", "outputs"])
def test_a_tuned_gain_is_that_of_the_whole_space(monkeypatch, objective, outputs):
    big = ec.SparseEnsemble(A, [3 * B, B, 3 * ROD.bumps(0.8)], outputs, E=M)
    design, init = big.tune_lqr(R=0.1, objective=objective), Basis.__init__
    monkeypatch.setattr(Basis, "__init__", lambda self, m, _, *a: init(self, m, np.eye(ROD.n), *a))
    whole = big.tune_lqr(R=0.1, objective=objective)
    assert design.basis_size < whole.basis_size == ROD.n
    assert size_of(design.K - whole.K, M) <= 1e-4 * size_of(whole.K, M)


@pytest.mark.long
def test_tuning_for_the_worst_member():
    mean, worst = (BIG.tune_lqr(R=0.1, objective=name, tol=1e-2).K for name in ("mean", "worst"))
    assert EXACT.costs(worst).max() < 0.99 * EXACT.costs(mean).max()


@pytest.mark.long
def test_tuning_to_a_specification():
    assert min(EXACT.decay_rates(BIG.tune_lqr(R=0.1, decay_rate=1.5).K)) >= 1.5
    K = BIG.tune_lqr(R=0.1, min_disk_margin=1.2).K @ EXACT.back
    loops = [ct.ss(a, b, K, 0) for a, b in zip(EXACT.A, EXACT.B)]
    least = min(ct.disk_margins(loop, np.geomspace(1e-3, 1e3, 300))[0] for loop in loops)
    assert least == pytest.approx(1.2, rel=1e-3)


@pytest.mark.long
def test_a_reduced_ensemble_serves_other_designs():
    small = ec.SparseEnsemble(A, B, E=M, weights=[1, 2, 1], parameters=["a", "b", "c"]).reduce(
        R=0.1
    )
    assert isinstance(small, ec.EnsembleStateSpace)
    assert (small.parameters, small.weights[1]) == (("a", "b", "c"), 0.5)
    assert_allclose(small.basis.T @ M @ small.basis, np.eye(small.stack.n), atol=1e-12)
    K = small.lift(small.select(2).nominal_lqr(R=0.1))
    assert Dense(A[2:], B, E=M).error(K) <= 1e-4
    assert type(small.sample(0.1)) is ec.EnsembleStateSpace

    design = small.tune_lqr(R=0.1, integral_action=C[1:] @ small.basis)
    report = BIG.evaluate(design)
    assert_allclose(report.decay_rate, design.report.decay_rate, rtol=1e-3)
    assert small.lift(design).shape == (1, ROD.n + 1)


@pytest.mark.long
def test_a_controller_on_the_outputs_is_checked_at_full_size():
    big, exact = ec.SparseEnsemble(A, B, C, E=M), Dense(A, B, C, M, R=1)
    small = big.reduce()
    assert_allclose(small.stack.C[1], C @ small.basis)
    design = ec.tune_lqg(small, 1, 1, 1, 1, order=1)
    plants = [ct.ss(a, b, C @ exact.back, 0) for a, b in zip(exact.A, exact.B)]
    loops = [ct.feedback(plant, design.controller()) for plant in plants]
    # An impulse at the input starts x at E^-1 B. The cost is the energy of y and of u.
    costs = [ct.norm(loop) ** 2 + ct.norm(design.controller() * loop) ** 2 for loop in loops]
    for K in (design, design.controller()):
        report = big.evaluate(K)
        assert_allclose(report.decay_rate, [-loop.poles().real.max() for loop in loops], rtol=1e-6)
        assert_allclose(report.cost, costs, rtol=1e-4)
    with pytest.raises(ValueError, match="nothing to lift"):
        small.lift(design)
    with pytest.raises(ValueError, match="designed for other signals"):
        BIG.evaluate(ec.tune_lqr([(1, 1)]))


@pytest.mark.long
def test_other_processes_give_the_same_bits():
    one, two = (BIG.ensemble_lqr(n_jobs=n_jobs) for n_jobs in (1, 2))
    assert_array_equal(one.K, two.K)
    assert_array_equal(one.report.poles, two.report.poles)
    assert_array_equal(one.report.cost, two.report.cost)


@pytest.mark.long
def test_a_dask_cluster_gives_the_same_bits():
    from distributed import Client

    ranges = {"damping": (-1, 1)}
    cluster = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with Client(**cluster, dashboard_address=None) as client, joblib.parallel_config("dask"):
        design = BIG.ensemble_lqr(n_jobs=-1)
        ensemble = ec.EnsembleStateSpace.from_ranges(ec.models.oscillator, ranges, 4, n_jobs=-1)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 5
    assert_array_equal(design.K, BIG.ensemble_lqr().K)
    assert_array_equal(ensemble.A, ensemble.from_ranges(ec.models.oscillator, ranges, 4).A)


@pytest.mark.long
def test_ten_thousand_states_without_a_dense_matrix():
    members, inputs, E = convection(100)
    tracemalloc.start()
    try:
        design = ec.SparseEnsemble(members, inputs, E=E).ensemble_lqr(R=0.1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert design.report.decay_rate.min() == pytest.approx(1.2293, abs=5e-5)
    assert peak < 8 * 10_000**2 / 4


def test_an_unsymmetric_e_can_make_a_dissipative_member_unstable():
    case = {"A": [[[-1, 5], [-5, -1]]], "B": np.eye(2), "E": np.array([[1, 1], [-1, 1]])}
    design = ec.SparseEnsemble(**case).ensemble_lqr(R=0.1)
    assert Dense(**case).decay_rates(0 * design.K)[0] < 0
    assert Dense(**case).error(design.K) <= 1e-4


def companion(order, corner):
    return scipy.signal.tf2ss(*scipy.signal.butter(order, corner, analog=True))


@pytest.mark.parametrize(("order", "corner", "gain"), [(5, 100, 1.92), (3, 1e4, 30), (5, 1e4, 3)])
def test_a_controller_in_companion_form(order, corner, gain):
    rod = Rod(100)
    case = {"A": [1.5 * rod.M - 0.1 * rod.S], "B": rod.bumps(0.3), "E": rod.M}
    exact, sensor = Dense(**case), 10 * rod.bumps(0.5).T
    controller = gain * ct.ss(*companion(order, corner))
    tame = ct.similarity_transform(controller, np.diag(float(corner) ** np.arange(1, order + 1)))
    loop = ct.feedback(ct.ss(exact.A[0], exact.B[0], sensor @ exact.back, 0), tame)
    report = ec.SparseEnsemble(**case, C=sensor).evaluate(controller)
    assert report.decay_rate == pytest.approx([-loop.poles().real.max()], rel=1e-5)
    if report.stable:
        assert report.cost == pytest.approx(
            [ct.norm(loop) ** 2 + ct.norm(tame * loop) ** 2], rel=1e-4
        )


@pytest.mark.long
def test_an_actuator_in_companion_form():
    a, b, c, _ = companion(4, 300)

    def family(t):
        A = [[x, B @ c * t] for x in ROD.A[:2]]
        A = [sp.block_array([row, [None, a * t / t[:, None]]]) for row in A]
        return {
            "A": A,
            "B": np.vstack([0 * B, b / t[:, None]]),
            "C": np.pad(C, ((0, 0), (0, 4))),
            "E": joined(M, np.eye(4)),
        }

    units, case = 300.0 ** -np.arange(1, 5), family(np.ones(4))
    exact, big = (
        Dense(**family(units)).gain() / np.append(np.ones(ROD.n), units),
        ec.SparseEnsemble(**case),
    )
    assert size_of(big.ensemble_lqr(R=0.1).K - exact, case["E"]) <= 1e-4 * size_of(exact, case["E"])
    small = big.reduce(R=0.1)
    outputs = small.stack.C[0]
    K = small.lift(small.ensemble_lqr(outputs.T @ outputs, 0.1))
    assert_allclose(big.evaluate(K).decay_rate, big.evaluate(exact).decay_rate, rtol=1e-3)


@pytest.mark.parametrize(("length", "pole"), [(2, 0), (6, 0), (7, 1)])
def test_a_chain_of_integrators(length, pole):
    case = {
        "A": [np.eye(length, k=1) + pole * np.eye(length)],
        "B": np.eye(length)[:, -1:],
        "E": np.eye(length),
    }
    design, exact = ec.SparseEnsemble(**case).ensemble_lqr(R=0.1), Dense(**case)
    assert exact.error(design.K) <= 1e-4
    assert_allclose(design.report.decay_rate, exact.decay_rates(design.K), rtol=1e-8)


@pytest.mark.parametrize(("C", "D"), [([[[1]], [[2]]], 0), (1, 0.5)])
def test_members_without_outputs_refuse_a_design_on_outputs_that_they_cannot_have(C, D):
    dense = ec.EnsembleStateSpace.from_matrices([[[-1]], [[-2]]], 1, C, D)
    with pytest.raises(ValueError, match="has no C"):
        ec.SparseEnsemble([-np.eye(1)], [1]).evaluate(dense.tune_lqr(feedback="output"))


@pytest.mark.long
def test_a_tuned_gain_under_convection_needs_no_larger_basis_than_twice_the_papers():
    A, B, E = convection(20)
    big = ec.SparseEnsemble(A, B, E=E)
    design, exact = (big.tune_lqr(R=0.1, tol=tol) for tol in (1e-4, 1e-6))
    assert size_of(design.K - exact.K, E) <= 1e-4 * size_of(exact.K, E)
    assert design.basis_size <= 2 * big.ensemble_lqr(R=0.1).basis_size
