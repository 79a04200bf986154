"""Fixed-order H2 and H-infinity designs on reference problems, beside the best costs known."""

import control as ct
import numpy as np
import pytest
import scipy.linalg
from workloads import closed, shared_cases

import ensemble_ctrl as ec

#: COMPleib's plants, once for each norm that has a figure from HIFOO.
STATIC = [
    pytest.param(case, norm, id=f"{each.id}-{norm}", marks=each.marks)
    for each in shared_cases("compleib.json")
    for case in each.values
    for norm in ("h2", "hinf")
    if case is None or case.get("hifoo", {}).get(norm) is not None
]


def system(matrices, dt=0):
    return ct.ss(*(matrices[name] for name in "ABCD"), dt)


def confirm(design, plants, norm, nmeas, ncon):
    """Check the reported costs by SciPy, or by a sweep."""
    for plant, cost in zip(plants, design.report.cost):
        A, B, C, D = closed(plant, design.controller(sign=-1), nmeas, ncon)
        poles = np.linalg.eigvals(A)
        assert (np.abs(poles) - 1 if plant.dt else poles.real).max() < 0
        if norm == "hinf":
            speeds = np.abs(poles)
            ends = (1e-6, np.pi) if plant.dt else (speeds.min() / 100, speeds.max() * 100)
            resonances = np.abs(np.angle(poles) if plant.dt else poles.imag)
            points = 1j * np.concatenate([[0], resonances, np.geomspace(*ends, 5000)])
            points = (np.exp(points) if plant.dt else points)[:, None, None]
            response = C @ np.linalg.solve(points * np.eye(len(A)) - A, B[None]) + D
            found = np.linalg.norm(response, 2, axis=(1, 2)).max()
            assert 0.99 * cost - 1e-9 <= found <= (1 + 1e-6) * cost + 1e-9
        elif plant.dt:
            L = scipy.linalg.solve_discrete_lyapunov(A, B @ B.T)
            assert cost == pytest.approx(np.trace(C @ L @ C.T + D @ D.T), rel=1e-6, abs=1e-9)
        else:
            L = scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T)
            assert cost == pytest.approx(np.trace(C @ L @ C.T), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("case", shared_cases("controllers.json"))
def test_family(once, benchmark, case):
    plants, norm = [system(plant, case["dt"]) for plant in case["plants"]], case["norm"]
    sizes, options = (case["nmeas"], case["ncon"]), {"order": case["order"]}
    options |= {"objective": case["objective"]} if norm == "h2" else {}
    tune = getattr(ec, f"tune_{norm}")
    design = once(lambda: tune(plants, *sizes, **options), family=case["name"])
    confirm(design, plants, norm, *sizes)
    cost = getattr(design.report, f"{case['objective']}_cost")
    benchmark.extra_info.update(plants=len(plants), cost=cost, best=case["best_cost"])


@pytest.mark.parametrize(("case", "norm"), STATIC)
def test_compleib(once, benchmark, case, norm):
    plant, sizes, hifoo = system(case), (case["nmeas"], case["ncon"]), case["hifoo"]

    def tune():
        try:
            return getattr(ec, f"tune_{norm}")(plant, *sizes, order=0)
        except ec.NoStabilizingGainError:
            return None

    if design := once(tune, compleib=case["name"], norm=norm, best=hifoo[norm]):
        confirm(design, [plant], norm, *sizes)
        benchmark.extra_info["cost"] = design.report.worst_cost
