"""Every solver beside ``ct.lqr`` on the extended pair, over member count and member size."""

import functools
import json
import sys
import warnings

import numpy as np
import pytest
from workloads import SHARED, WORKLOADS, R, by_hand, process_megabytes

import ensemble_ctrl as ec

HUMANOID, EXACT = SHARED / "humanoid.npz", SHARED / "exact_gains.json"
#: The most extended states on which each solver is run.
REACH = {
    "by hand": 1000,
    "sb02md": 1000,
    "sb02od": 200,
    "scipy": 200,
    "multiprecision": 60,
    "krylov": 200_000,
    "auto": 200_000,
}
STATES = (10, 20, 50, 200, 1000, 2000, 20_000, 200_000)
CASES = [
    ("members", workload, states // n, n)
    for workload, (_, n) in WORKLOADS.items()
    for states in STATES
    if states >= n
] + [("size", workload, 10, n) for workload in ("heat", "chain") for n in (2, 6, 20, 60)]


def build(workload, members, n):
    family, usual = WORKLOADS[workload]
    return family(members) if n == usual else family(members, n)


@functools.cache
def reference(workload, members, n):
    """Return K in multiple precision or, for larger cases, from a refined dense solve."""
    solver = "multiprecision" if members * n <= REACH["multiprecision"] else "sb02md"
    return build(workload, members, n).ensemble_lqr(R=R, solver=solver).K


@pytest.mark.parametrize(
    ("sweep", "workload", "members", "n", "solver"),
    [
        pytest.param(*case, solver, marks=[pytest.mark.quick] * (case[2] * case[3] == 20))
        for case in CASES
        for solver, reach in REACH.items()
        if case[2] * case[3] <= reach
    ],
)
@pytest.mark.filterwarnings("ignore::ensemble_ctrl.UnstableMemberWarning")
def test_solver(measure, benchmark, sweep, workload, members, n, solver):
    def solve(ensemble):
        return (
            by_hand(ensemble)
            if solver == "by hand"
            else ensemble.ensemble_lqr(R=R, solver=solver).K
        )

    labels = {"sweep": sweep, "workload": workload, "states": members * n, "solver": solver}
    K = measure(solve, lambda: build(workload, members, n), **labels)
    assert np.isfinite(K).all()
    if members * n <= REACH["sb02md"]:
        exact = reference(workload, members, n)
        benchmark.extra_info["error"] = error = np.abs(K - exact).max() / np.abs(exact).max()
        assert error <= 1e-6
    if (members * n, solver) == (STATES[-1], "auto") and sys.platform == "linux":
        benchmark.extra_info["process_megabytes"] = process_megabytes(
            f"{workload}({members}).ensemble_lqr(R=R)"
        )


@pytest.mark.skipif(not EXACT.exists(), reason="no reference data at ../shared/data")
@pytest.mark.filterwarnings("ignore::ensemble_ctrl.UnstableMemberWarning")
@pytest.mark.parametrize("name", ["oscillator_25", "oscillator_41", "oscillator_61"])
def test_the_longest_exact_gains(once, name):
    (case,) = (case for case in json.loads(EXACT.read_text()) if case["name"] == name)
    ensemble = ec.EnsembleStateSpace.from_matrices(case["A"], case["B"])
    design, exact = once(lambda: ensemble.ensemble_lqr(case["Q"], case["R"])), case["K_exact"]
    assert np.abs(design.K - exact).max() <= 1e-6 * np.abs(exact).max()
    assert list(design.report.unstable) == case["unstable_members"]


@pytest.mark.skipif(not HUMANOID.exists(), reason="no reference data at ../shared/data")
def test_auto_warns_early_on_the_humanoid(measure):
    data = np.load(HUMANOID)

    def warned(ensemble):
        stopping = warnings.catch_warnings(action="error", category=ec.EnsembleWarning)
        with stopping, pytest.raises(ec.EnsembleWarning, match="forecast"):
            ensemble.ensemble_lqr(data["Q"][0])

    build = ec.EnsembleStateSpace.from_matrices
    measure(warned, lambda: build(data["A"], data["B"], dt=0.005), forecast="humanoid")
