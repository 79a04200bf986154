"""Calls work under the caller's settings, and leave them as they were, among threads too."""

import io
import multiprocessing
import os
import subprocess
import sys
import tempfile
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import control as ct
import flint
import numpy as np
import pytest
import threadpoolctl
from helpers import Ensemble, long, oscillators, random_ensemble, scalar_plant
from numpy.testing import assert_allclose

import ensemble_ctrl as ec
from ensemble_ctrl.numerics import arb, lyapunov, settings
from ensemble_ctrl.support import progress

RANGES = {"damping": (-1, 1)}


def tour():
    """Return figures from every part of the package, on plants with a mode that underflows."""
    stiff = Ensemble([(np.diag([-1e5, -a]), [1, 1]) for a in (0.01, 0.02)], parameters=[1, 2])
    figures = []
    for ensemble in (stiff, stiff.sample(0.005), random_ensemble(1, members=2, n=2, shift=2)):
        design = ensemble.tune_lqr()
        ec.plot_state_norm(ensemble, design)
        figures += [
            design.S,
            design.report.suboptimality,
            design.report.state_cost,
            design.closed_loop().poles().real.max(),
            design.controller().D,
            ensemble.evaluate(design, horizon=50).cost,
            ensemble.disk_margins(design).disk_margin,
            ensemble.averaged_lqr().K,
            bool(ensemble.stabilizability()),
            ec.stability_range(*ensemble.members, design)[0] < 0,
        ]
        for solver in ("sb02md", "sb02od", "scipy", "krylov", "multiprecision"):
            figures.append(ensemble.ensemble_lqr(solver=solver).K)
    springs = oscillators([-1, 1])
    figures += [
        stiff.finite_horizon_lqr(timepts=[0, 9]).controller().output(1, [], [1, 1]),
        springs.guaranteed_lqr().cost_bound,
        springs.certify([1, 4]).time_varying,
        springs.ensemble_lqr().bounds(springs.members[0]).optimal_gap,
        ec.robust_lqr(ec.models.oscillator, RANGES, samples=8).K,
        ec.tune_lqg(stiff.members[0], 1, 1, 1, 1).report.optimal_cost,
        ec.tune_hinf(scalar_plant(-1), 1, 1, order=0).report.suboptimality,
    ]
    pid = ec.tune_pid(ct.ss(stiff.stack.A[0], [1, 1], [1, 1], 0, 0), kind="pi", delay=1)
    figures += [
        pid.gains,
        pid.report.decay_rate,
        ec.check_loop(stiff, stiff.tune_lqr(), delay=0.1).overshoot,
        springs.tune_lqr(min_disk_margin=1.3).K,
    ]
    scheduled = stiff.scheduled_lqr(on="a", integral_action=[0, 1])
    with tempfile.TemporaryDirectory() as folder:
        scheduled.export(f"{folder}/c.h", dt=0.05, precision="float", output_limits=(0, 1))
        scheduled.export(f"{folder}/c.mat")
        figures.append(ec.load_controller(f"{folder}/c.mat").output(0, [1], [1, 1, 1]))
    mesh = ec.SparseEnsemble([np.diag([-1e5, a]) for a in (0, 1)], [1, 1])
    figures += [mesh.tune_lqr().report.cost, mesh.ensemble_lqr().K]
    return np.concatenate([np.ravel(figure) for figure in figures])


@pytest.fixture(scope="module")
def usual():
    return tour()


def test_no_call_touches_the_warning_filters(usual, monkeypatch):
    """Saving and restoring them is enough to lose another thread's."""
    touched = []
    original = warnings.catch_warnings.__enter__

    def enter(self):
        touched.append(sys._getframe(1).f_globals["__name__"])
        return original(self)

    before = list(warnings.filters)
    with monkeypatch.context() as patch:
        patch.setattr(warnings.catch_warnings, "__enter__", enter)
        patch.setattr(ec, "plot_state_norm", lambda *args: None)
        patch.setattr(lyapunov, "RESIDUAL", 1e-16)  # sends some equations to the Schur method
        assert_allclose(tour(), usual, rtol=1e-6)
    assert touched == []
    assert warnings.filters == before


def test_floating_point_errors_set_to_raise(usual):
    with np.errstate(all="raise"):
        figures = tour()
        for plot in (ec.plot_step, ec.plot_bode, ec.plot_nyquist):
            plot(ct.tf(1, [1e-5, 1, 1]), 0.5, delay=1)
        assert set(np.geterr().values()) == {"raise"}
    assert_allclose(figures, usual)


def test_a_plant_function_runs_under_the_callers_error_settings():
    with np.errstate(under="raise"), pytest.raises(FloatingPointError, match="raised by plant"):
        ec.worst_case(lambda a: (-1 - np.exp(-a), 1), {"a": (1, 1000)}, 0)


@pytest.mark.parametrize("squeeze", [True, long(False)])
def test_python_controls_settings(usual, squeeze, monkeypatch):
    for key, value in {
        "control.squeeze_frequency_response": squeeze,
        "control.squeeze_time_response": squeeze,
        "control.default_dt": True if squeeze else None,
        "statesp.remove_useless_states": True,
    }.items():
        monkeypatch.setitem(ct.config.defaults, key, value)
    assert_allclose(tour(), usual)


def blas_threads():
    return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]


def test_overlapping_calls_restore_blas_though_the_first_ends_first():
    before, inside, first_done = blas_threads(), threading.Event(), threading.Event()

    def second(damping):
        inside.set()
        assert first_done.wait(60)
        return ec.models.oscillator(damping)

    with ThreadPoolExecutor(1) as pool:
        with settings.own_settings():
            assert set(blas_threads()) == {1}
            call = pool.submit(ec.worst_case, second, RANGES, [1, 2], samples=1)
            assert inside.wait(60)
        first_done.set()
        assert call.result().stable
    assert blas_threads() == before


def in_child(expected):
    assert (flint.ctx.prec, blas_threads()) == expected
    assert pytest.approx(2) == ec.ensemble_lqr([(0.75, 1)], solver="multiprecision").K


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fork_during_multiple_precision():
    expected, inside, forked = (
        (flint.ctx.prec, blas_threads()),
        threading.Event(),
        threading.Event(),
    )

    def compute():
        with settings.own_settings(), arb.precision(999):
            inside.set()
            forked.wait(60)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(compute)
        assert inside.wait(60)
        child = multiprocessing.get_context("fork").Process(target=in_child, args=[expected])
        child.start()
        forked.set()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


def closed_stream():
    stream = io.StringIO()
    stream.close()
    return stream


@pytest.mark.parametrize("stream", [None, object(), closed_stream()])
def test_a_stderr_that_is_no_terminal(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "DELAY", 0)
    assert pytest.approx(2) == ec.tune_lqr([(0.75, 1)]).K


@pytest.mark.long
def test_without_docstrings_and_assertions():
    code = """
import ensemble_ctrl as ec, warnings
before = list(warnings.filters)
design = ec.ensemble_lqr([ec.EnsembleStateSpace.from_matrices(0, 1, dt=1)], solver="sb02md")
print(design.solver, abs(design.K.item()), bool(design.ensemble.certify(design)))
print(warnings.filters == before)
"""
    printed = subprocess.check_output([sys.executable, "-OO", "-c", code], text=True)
    assert printed.split() == ["sb02od", "0.0", "True", "True"]
