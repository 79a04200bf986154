"""Large members: dense ones beside ct.lqr, and sparse ones beside pyMOR's RADI and each other."""

import sys

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from meshes import Rod, convection, size_of
from workloads import SHARED, R, process_megabytes

import ensemble_ctrl as ec

#: RADI stops on its residual. These are tried in turn, until its gain is accurate enough.
RADI_TOLERANCES = 1e-4, 1e-5, 1e-6, 3e-7, 1e-7, 3e-8, 1e-8


@pytest.mark.parametrize("N", [pytest.param(5, marks=pytest.mark.quick), 14])
@pytest.mark.parametrize("solver", ["ensemble_lqr, dense", "ct.lqr"])
def test_dense_members(once, N, solver):
    A, B, E = convection(N)
    inverse = np.linalg.inv(E.toarray())
    members, inputs = [inverse @ a for a in A], inverse @ B

    def ours():
        return ec.EnsembleStateSpace.from_matrices(members, inputs).ensemble_lqr(E, R).K

    def by_hand():
        extended = scipy.linalg.block_diag(*members), np.tile(inputs, (9, 1))
        K = ct.lqr(*extended, np.kron(np.eye(9) / 9, E.toarray()), R * np.eye(3))[0]
        return K.reshape(3, 9, -1).sum(axis=1)

    K = once(by_hand if solver == "ct.lqr" else ours, mesh="convection", nodes=N**2, solver=solver)
    exact = ec.SparseEnsemble(A, B, E=E).ensemble_lqr(R=R, tol=1e-7).K
    assert np.abs(K - exact).max() <= 1e-6 * np.abs(exact).max()


@pytest.mark.parametrize("N", [pytest.param(14, marks=pytest.mark.quick), 100, 317])
def test_sparse_members(once, benchmark, N):
    A, B, E = convection(N)
    design = once(
        lambda: ec.SparseEnsemble(A, B, E=E).ensemble_lqr(R=R),
        mesh="convection",
        nodes=N**2,
        solver="ensemble_lqr",
    )
    benchmark.extra_info["basis"] = design.basis_size
    assert design.report.decay_rate.min() == pytest.approx(1.2293, abs=0.03 if N < 100 else 1e-3)
    if N >= 100 and sys.platform == "linux":
        benchmark.extra_info["process_megabytes"] = process_megabytes(
            f"import meshes; A, B, E = meshes.convection({N});"
            "ec.SparseEnsemble(A, B, E=E).ensemble_lqr(R=R)"
        )


def test_sparse_tuning(once, benchmark):
    A, B, E = convection(100)
    labels = {"mesh": "convection", "nodes": 10_000, "solver": "tune_lqr"}
    design = once(lambda: ec.SparseEnsemble(A, B, E=E).tune_lqr(R=R), **labels)
    benchmark.extra_info["basis"] = design.basis_size
    assert design.report.stable
    assert design.error <= 1e-4


def cooled_plate(N=72):
    """A square like the rail, for a clone without it: seven cooled strips of edge, six sensors."""
    rod, ends = Rod(N), np.eye(N)[[0, -1]]
    edge = sp.diags_array(ends.sum(axis=0))
    S, G = (sp.kron(M, rod.M) + sp.kron(rod.M, M) for M in (rod.free, edge))
    strips = [np.kron(ends[k % 2], rod.M @ (rod.x * 4 // 1 == k // 2)) for k in range(7)]
    C = sp.eye_array(N**2, format="csr")[np.linspace(N + 3, N**2 - N - 9, 6).astype(int)]
    return {"E": 1e6 * sp.kron(rod.M, rod.M), "S": S, "G": G, "B": sp.csc_array(strips).T, "C": C}


@pytest.fixture(scope="module")
def cooling():
    """The model's name, nine members, and their gain."""
    at_hand = (SHARED / "steel_rail.mat").exists()
    model = scipy.io.loadmat(SHARED / "steel_rail.mat") if at_hand else cooled_plate()
    values = [(26.4 * k, 7.0164 * g) for k in (0.8, 1, 1.2) for g in (0.5, 1, 1.5)]
    A, B = zip(*((-k * model["S"] - g * model["G"], g * model["B"]) for k, g in values))
    parts = A, B, model["C"], model["E"]
    if at_hand:
        return "steel rail", parts, np.load(SHARED / "steel_rail_gain.npz")["K"].astype(float)
    return "cooled plate", parts, by_us(*parts, tol=1e-6).K


def by_us(A, B, C, E, tol=1e-4):
    return ec.SparseEnsemble(A, B, C, E=E).ensemble_lqr(1000, tol=tol)


def by_radi(A, B, C, E, tolerance):
    from pymor.core.logger import log_levels
    from pymor.solvers.matrix_equations.equations import RiccatiEquation
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

    A, E, C = (sp.block_diag(each, format="csc") for each in (A, [E] * 9, [C] * 9))
    B, C = sp.vstack(B).toarray(), np.sqrt(1000 / 9) * C.toarray()
    equation = RiccatiEquation.from_matrices(A, E, B, C, trans=True)
    with log_levels({"pymor": "ERROR"}), np.errstate(all="ignore"):
        Z = equation.solve_lr(RADIRiccatiSolver(radi_tol=tolerance)).to_numpy()
    return (E @ (Z @ (Z.T @ B))).T.reshape(7, 9, -1).sum(axis=1)


@pytest.mark.parametrize("solver", ["ensemble_lqr", "RADI"])
def test_beside_radi(once, benchmark, cooling, solver):
    name, parts, exact = cooling
    labels = {"mesh": name, "nodes": exact.shape[1], "solver": solver}

    def error(K):
        return size_of(K - exact, parts[-1]) / size_of(exact, parts[-1])

    if solver == "RADI":
        loosest = next(each for each in RADI_TOLERANCES if error(by_radi(*parts, each)) <= 1e-4)
        K = once(lambda: by_radi(*parts, loosest), **labels)
    else:
        design = once(lambda: by_us(*parts), **labels)
        K, benchmark.extra_info["basis"] = design.K, design.basis_size
    benchmark.extra_info["error"] = error(K)
    assert error(K) <= 1e-4
