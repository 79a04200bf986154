"""An export is refused exactly where the loop on the target would be unstable."""

import json

import control as ct
import numpy as np
import pytest
from designs import exported
from helpers import Ensemble, growth, random_ensemble, seeds, unstable_allowed, vane
from hypothesis import given, settings
from numpy.testing import assert_allclose

import ensemble_ctrl as ec
from ensemble_ctrl.systems.discretization import sampled_loops


def refused(design, path, **options):
    """Return the members that an export is refused for."""
    try:
        design.export(path, **options)
    except ec.NoStabilizingGainError as error:
        assert not path.exists()
        return error.members
    path.unlink()
    return ()


def test_a_sampled_gain_is_refused_from_the_period_of_the_closed_form(tmp_path):
    design = ec.tune_lqr([(0, 1), (0, 4)])
    limit = 2 / (4 * design.K.item())
    assert refused(design, tmp_path / "c.h", dt=0.999 * limit) == ()
    assert refused(design, tmp_path / "c.json", dt=1.001 * limit) == (1,)


@pytest.mark.long
@pytest.mark.parametrize("method", ["zoh", "tustin"])
def test_a_sampled_controller_is_judged_as_python_control_does(method, tmp_path):
    plants = [ct.ss(a, 1, 1, 0) for a in (-1, 0.5, 1)]
    design, verdicts = ec.tune_lqg(plants, 1, 1, 1, 1, integral_action="y[0]"), set()
    for dt in (0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 1):
        loops = [ct.feedback(P.sample(dt), design.controller().sample(dt, method)) for P in plants]
        unstable = tuple(k for k, loop in enumerate(loops) if growth(loop.A, dt) >= 0)
        assert refused(design, tmp_path / "c.json", dt=dt, method=method) == unstable
        verdicts.add(unstable)
    assert len(verdicts) > 2


def test_each_member_of_a_schedule_is_checked_under_its_own_gain(tmp_path):
    ens = Ensemble.from_function(vane, [1, 4])
    design = ens.scheduled_lqr(on="speed")
    own = [P.A - P.B @ K for P, K in zip(ens.sample(0.2).members, design.report.K)]
    assert (growth(np.array(own), 0.2) > 0).tolist() == [False, True]
    assert refused(design, tmp_path / "c.h", dt=0.2, precision="float") == (1,)


@settings(max_examples=10)
@given(seeds)
def test_a_dead_time_between_samples_is_that_of_finer_steps(seed):
    stack, fine = random_ensemble(seed, p=2, shift=1).stack, 0.025
    lags, inputs = np.array([3, 8, 13]), np.random.default_rng(seed).normal(size=(2, 12))
    sampled, whole = sampled_loops(stack, 4 * fine, lags * fine)
    for k, lag in enumerate(lags):
        plant = ct.ss(stack.A[k], stack.B[k], stack.C[k], stack.D[k]).sample(fine)
        held = np.pad(np.repeat(inputs, 4, axis=1), ((0, 0), (lag, 0)))[:, :48]
        coarse = ct.ss(sampled.A[k], sampled.B[k], sampled.C[k], sampled.D[k], True)
        late = np.pad(inputs, ((0, 0), (round(whole[k] / (4 * fine)), 0)))[:, :12]
        wanted = ct.forced_response(plant, U=held).outputs[:, ::4]
        assert_allclose(ct.forced_response(coarse, U=late).outputs, wanted, atol=1e-9)


@pytest.mark.filterwarnings("ignore:The design has max_sensitivity")
def test_a_pid_is_checked_with_its_dead_time(tmp_path):
    """Without it this loop is stable at all of these periods."""
    design = ec.tune_pid(ct.tf(1, [1, 0]), kind="pi", delay=1, max_sensitivity=2)
    verdicts = []
    for dt in (1.2, 2.4, 2.8, 3.2):
        controller = design.controller().sample(dt)
        late = ct.tf([dt - 1, 1], [1, -1, 0], dt)
        verdicts.append(np.abs(ct.feedback(late, controller).poles()).max() >= 1)
        assert bool(refused(design, tmp_path / "c.h", dt=dt)) == verdicts[-1]
        assert np.abs(ct.feedback(ct.tf(dt, [1, -1], dt), controller).poles()).max() < 1
    assert set(verdicts) == {True, False}


def test_a_margin_that_sampling_costs_is_reported(tmp_path):
    with pytest.warns(ec.EnsembleWarning, match="max_sensitivity=1.6, but sampled at dt = 0.1 it"):
        exported("pid")[0].export(tmp_path / "c.json", dt=0.1)
    assert "reaches only" in (tmp_path / "c.json").read_text()


def test_rounding_to_float_is_checked(tmp_path):
    """Near 2^15 the floats of v^2 lie 64 or more apart, so this square comes out as zero."""
    ens = Ensemble.from_function(lambda v: (1 + (v - 2**15) ** 2, 1), 2**15 + np.arange(-2, 3))
    design = ens.scheduled_lqr(on="v", basis=[1, lambda v: v**2 - 2**16 * v + 2**30])
    design.export(tmp_path / "c.h")
    with pytest.raises(ec.NoStabilizingGainError, match='rounded to float.*precision="double"'):
        design.export(tmp_path / "c.h", precision="float")
    with pytest.raises(ValueError, match="overflows a float"):
        ec.nominal_lqr([(1, 1e-40)], R=1e-80).export(tmp_path / "c.h", precision="float")


def test_a_loop_that_needs_its_direct_term_at_once_gets_a_warning(tmp_path):
    design = ec.tune_lqr([ct.ss(1.5, 1, 1, 1, 0.1)], feedback="output")
    late = np.array([[1.5 - design.K.item(), -design.K.item()], [-design.K.item()] * 2])
    assert growth(late, 0.1) > 0
    with pytest.warns(ec.EnsembleWarning, match="read before u is written, member 0 will"):
        design.export(tmp_path / "c.h")


def test_an_unstable_design_is_marked_and_never_sampled(tmp_path):
    with unstable_allowed():
        design = ec.nominal_lqr([(-5, 1), (5, 1)])
    with pytest.warns(ec.UnstableMemberWarning, match="member 1"):
        design.export(tmp_path / "c.json")
    assert json.loads((tmp_path / "c.json").read_text())["about"][1].startswith("DO NOT USE")
    with pytest.raises(ec.NoStabilizingGainError, match="So does the design itself"):
        design.export(tmp_path / "c.json", dt=1e-3)


@pytest.mark.parametrize(
    ("kind", "name", "options", "message"),
    [
        ("pid", "c.h", {}, "needs dt"),
        ("pid", "c.h", {"dt": 0}, "dt must be a positive time"),
        ("pid", "c.h", {"dt": True}, "dt must be a positive time"),
        ("pid", "c.h", {"dt": 0.01, "method": "euler"}, "method must be one of"),
        ("dynamic", "c.h", {"dt": 1e4}, "dt is far too long"),
        ("servo", "c.h", {"dt": 0.02}, "discrete time already"),
        ("static", "c.c", {}, "path must end in .json or .mat or .h"),
        ("static", "c.h", {"precision": "half"}, "precision must be one of"),
        ("static", "c.json", {"precision": "float"}, "for a .h file"),
        ("static", "c.mat", {"output_limits": (0, 1)}, "for a .h file"),
        ("static", "c.h", {"sign": 0}, "sign must be 1"),
        ("static", "c.h", {"output_limits": 1}, "two numbers"),
        ("static", "c.h", {"output_limits": (1, 0)}, "low < high"),
        ("static", "c.h", {"output_limits": [(-2, 1), (-1, 3)]}, "or a dict"),
        ("static", "c.h", {"output_limits": {"u": (0, 1)}}, "a key of output_limits"),
    ],
)
def test_bad_options_are_named(kind, name, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        exported(kind)[0].export(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
