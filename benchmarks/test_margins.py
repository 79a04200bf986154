"""Margins beside python-control's, and PID tuning beside the best known errors."""

import control as ct
import numpy as np
import pytest
from workloads import chain, shared_cases

import ensemble_ctrl as ec

OMEGA = np.geomspace(0.01, 100, 200)


def springs(members):
    stiffness = np.linspace(0.5, 2, members)
    return ec.EnsembleStateSpace.from_function(ec.models.two_mass_spring, stiffness)


def by_python_control(ensemble, K, omega, step=1):
    members = zip(ensemble.stack.A[::step], ensemble.stack.B[::step])
    return np.array([ct.disk_margins(ct.ss(A, B, K, 0), omega)[0] for A, B in members])


@pytest.mark.parametrize("members", [pytest.param(20, marks=pytest.mark.quick), 2000])
@pytest.mark.parametrize("task", ["disk_margins", "ct.disk_margins loop"])
def test_disk_margins(measure, once, members, task):
    K, ensemble = springs(3).tune_lqr().K, springs(members)
    if "loop" in task:
        found = once(lambda: by_python_control(ensemble, K, OMEGA), margins=task, members=members)
    else:
        found = measure(
            lambda ens: ens.disk_margins(K).disk_margin,
            lambda: springs(members),
            margins=task,
            members=members,
        )
    # Every dip lies between these frequencies, which find it to about 1e-8.
    step = members // 4
    exact = by_python_control(ensemble, K, np.geomspace(0.7, 2.5, 6000), step)
    np.testing.assert_allclose(found[::step], exact, rtol=1e-2 if "loop" in task else 1e-7)


@pytest.mark.parametrize(("members", "states"), [(2000, 4), (5, 100)])
def test_check_loop(measure, members, states):
    def build():
        return springs(members) if states == 4 else chain(members, states)

    K, task = build().nominal_lqr().K, f"check_loop, {states} states"
    assert measure(lambda ens: ec.check_loop(ens, K), build, margins=task, members=members).stable


@pytest.mark.parametrize("case", shared_cases("pid.json"))
def test_pid(measure, benchmark, case):
    options = {key: case[key] for key in ("kind", "Tf", "max_sensitivity", "max_overshoot")}
    design = measure(
        lambda plants: ec.tune_pid(plants, delay=[p["delay"] for p in case["plants"]], **options),
        lambda: [ct.tf(plant["num"], plant["den"]) for plant in case["plants"]],
        pid=case["name"],
        plants=len(case["plants"]),
    )
    benchmark.extra_info.update(cost=design.report.worst_cost, best=case["best_iae"])
