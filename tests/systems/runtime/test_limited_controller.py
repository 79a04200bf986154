"""Limits, rate limits and manual mode: by their definitions, and in C as in python-control."""

import pickle

import control as ct
import numpy as np
import pytest
from designs import KINDS, exported
from diagrams import motor_design
from headers import needs_compiler
from helpers import Ensemble
from numpy.testing import assert_allclose
from schedules import known_pid

import ensemble_ctrl as ec

DT = 0.01
LAG = ct.ss(-1, 1, 1, 0)


def simulated(system, inputs):
    times = system.dt * np.arange(np.shape(inputs)[-1])
    return ct.input_output_response(system, times, inputs, squeeze=False).outputs


def coupled():
    plant = ct.ss(-np.diag([1, 2]), [[1, 2], [1, 1]], np.eye(2), 0)
    return ec.tune_lqr(plant, [1, 1, 100, 100], integral_action=np.eye(2)), {"reference": True}


def one_integrator_for_two():
    return ec.tune_lqr(ct.ss(-1, [[1, 0.3]], 1, 0), [1, 100], integral_action=1), {
        "reference": True
    }


OTHERS = {
    "cascade": lambda: (motor_design(), {}),
    "scheduled pid": lambda: (known_pid(b=0.5), {}),
    "coupled": coupled,
    "two actuators": one_integrator_for_two,
    "unstable": lambda: (ec.tune_lqg(ct.ss(ct.tf([1, -1], [1, -1, -2])), 1, 1, 1, 1), {}),
}


def design_of(kind):
    return OTHERS[kind]() if kind in OTHERS else exported(kind)


@pytest.mark.long
@needs_compiler
@pytest.mark.parametrize("kind", [*KINDS, *OTHERS])
def test_a_header_matches_the_system_through_limits_and_manual_mode(kind, compiled):
    (design, options), random = design_of(kind), np.random.default_rng(0)
    options = options | {"dt": DT, "sign": random.choice([1, -1]) if "u" in kind else -1}
    free = design.controller(**options)
    inputs = 2 + np.cumsum(random.normal(0, 0.3, (free.ninputs, 300)), axis=1)
    inputs[:, 200:] *= -0.3
    low, high = np.quantile(-options["sign"] * simulated(free, inputs), [0.2, 0.8])
    options |= {"output_limits": (low, high), "rate_limits": np.array([-1.5, 3]) * (high - low)}
    system = design.controller(manual=True, **options)
    manual = np.isin(np.arange(300) // 20, [3, 8])
    inputs = np.vstack([inputs, manual, random.uniform(low, high, (free.noutputs, 300))])
    inputs[-free.noutputs :] *= -options["sign"]
    wanted = simulated(system, inputs)
    assert_allclose(wanted[:, manual], inputs[-free.noutputs :, manual], atol=1e-9)
    controls = -options["sign"] * wanted
    changes = np.diff(controls)[:, ~manual[1:]] / DT / (high - low)
    assert max(changes.min() / -1.5, changes.max() / 3) == pytest.approx(1)
    assert low <= controls.min() < controls.max() <= high
    assert np.isin([low, high], controls).any()
    assert_allclose(compiled(design, **options).with_manual(inputs), wanted, atol=1e-9)


@needs_compiler
@pytest.mark.parametrize(("precision", "error"), [("double", 1e-12), ("float", 1e-5)])
@pytest.mark.parametrize("kind", ["pid", "dynamic", "servo", "scheduled", *OTHERS])
def test_the_step_after_track_returns_the_given_output(kind, precision, error, compiled):
    design, options = design_of(kind)
    run = compiled(design, dt=DT, precision=precision, method="tustin", **options)
    random, size = np.random.default_rng(0), design.controller(**options).ninputs
    for inputs, u in zip(random.uniform(0, 3, (5, size)), random.normal(0, 9, (5, run.m))):
        assert_allclose(run.from_manual(inputs, u, 1)[:, 0], u, atol=100 * error)


@pytest.mark.long
@needs_compiler
@pytest.mark.parametrize("precision", ["double", "float"])
def test_a_plant_at_rest_far_from_the_operating_point_stays_at_rest(precision, compiled):
    plant = ct.ss(ct.tf(2, [20, 12, 1]))
    design = ec.tune_lqg(plant, 1, 0.1, 1, 0.01, integral_action="y[0]")
    point = ct.OperatingPoint([0, 0], [300], [350])
    run = compiled(design, dt=0.1, reference=True, operating_point=point, precision=precision)
    assert abs(run([[380], [380]]) - 315) > 10
    assert_allclose(run.from_manual([380, 380], [315], 2000), 315, atol=2e-3)


@needs_compiler
def test_after_track_a_pid_only_integrates_its_error(compiled):
    design = exported("pid")[0]
    ramp = 7 - design.gains.ki * 0.5 * DT * np.arange(100)
    assert_allclose(compiled(design, dt=DT).from_manual([0.5], [7], 100)[0], ramp)


@needs_compiler
def test_track_sets_every_integrator_of_a_cascade(compiled):
    design = motor_design()
    assert design.controller().ninputs == 3
    assert_allclose(compiled(design, dt=DT).from_manual([2, 5, 2], [0.4], 500), 0.4)


@needs_compiler
def test_what_the_states_cannot_hold_fades_without_a_jump(compiled):
    design, options = one_integrator_for_two()
    u = compiled(design, dt=DT, **options).from_manual([0, 0], [1, -1], 1000)
    assert_allclose(u[:, 0], [1, -1])
    assert np.abs(np.diff(u)).max() < 0.1
    assert u[1, -1] / u[0, -1] == pytest.approx(0.3)


@needs_compiler
def test_track_keeps_to_the_limits_and_clears_a_nan(compiled):
    run = compiled(exported("pid")[0], dt=DT, output_limits=(0, 1), rate_limits=2)
    assert np.isnan(run([[np.nan, 0]])).all()
    assert_allclose(run.from_manual([0], [5], 3), 1)
    assert run([[0.1]], reset=False) == pytest.approx(0.98)


@needs_compiler
def test_a_rate_below_the_rounding_of_a_float_still_moves_the_output(compiled):
    design = Ensemble([(0, 1)]).nominal_lqr()
    run = compiled(design, dt=1e-3, precision="float", rate_limits=0.005, output_limits=(300, 400))
    assert run(np.full(200_000, -350))[0, -1] == pytest.approx(301, abs=1e-3)


def test_a_static_gain_leaves_manual_mode_at_once_as_its_header_does():
    system = Ensemble([(0, 1)]).nominal_lqr().controller(sign=-1, dt=DT, manual=True)
    assert_allclose(simulated(system, [[2, 2], [1, 0], [5, 5]]), [[5, -2]])


def test_a_rate_limit_starts_from_the_operating_point():
    design, point = Ensemble([(0, 1)]).nominal_lqr(), ct.OperatingPoint([0], [50])
    system = design.controller(sign=-1, dt=0.5, rate_limits={"u[0]": 2}, operating_point=point)
    assert_allclose(simulated(system, np.full(5, -2.5))[0], [51, 52, 52.5, 52.5, 52.5])


@pytest.mark.long
def test_an_integrator_does_not_wind_up_behind_a_rate_limit():
    design, plant = ec.tune_lqr(LAG, [1, 100], integral_action=1), LAG.sample(DT)

    def overshoot(**options):
        limited = design.controller(sign=-1, reference=True, dt=DT, rate_limits=0.5, **options)
        loop = ct.interconnect([plant, limited], inputs="r[0]", outputs="y[0]")
        return simulated(loop, np.ones(700)).max() - 1

    assert overshoot() < 0.2 < 0.6 < overshoot(anti_windup=False)


@pytest.mark.parametrize("method", ["zoh", "tustin"])
def test_without_limits_a_sampled_controller_is_that_of_c2d(method):
    design = exported("pid")[0]
    found, wanted = design.controller(dt=DT, method=method), ct.c2d(design.controller(), DT, method)
    assert isinstance(found, ct.StateSpace)
    assert found(0.5j) == pytest.approx(wanted(0.5j))


def test_gains_without_states_are_limited_in_continuous_time():
    sparse = ec.SparseEnsemble([np.diag([0.75, -3])], [1, 0]).ensemble_lqr()
    assert sparse.controller(output_limits=(-1, 2)).output(0, [], [3, 5]) == 1
    ens = Ensemble([(0, 1)])
    for design in (ens.nominal_lqr(), ens.finite_horizon_lqr(timepts=[0, 9])):
        system = design.controller(sign=-1, output_limits=(-1, 2))
        assert_allclose([system.output(0, [], [x])[0] for x in (-9, 0.5, 9)], [2, -0.5, -1])


def test_the_system_pickles_and_names_its_signals():
    design = ec.tune_lqr(ct.ss(LAG, outputs="manual"), integral_action=1)
    system = pickle.loads(pickle.dumps(design.controller(dt=DT, rate_limits=1, manual=True)))
    assert system.input_labels == ["manual", "_manual", "manual_fb_u[0]"]
    assert system.state_labels == ["z[0]", "last[0]", "running", "remainder[0]"]


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("pid", {"output_limits": (0, 1)}, "with limits or a manual mode it needs dt"),
        ("static", {"rate_limits": 1}, "rate_limits needs dt"),
        ("static", {"manual": True}, "manual needs dt"),
        ("pid", {"dt": DT, "rate_limits": 0}, "rate_limits must be a positive number"),
        ("pid", {"dt": DT, "rate_limits": np.nan}, "rate_limits must be a positive number"),
        ("pid", {"dt": DT, "rate_limits": True}, "rate_limits must be a positive number"),
        ("pid", {"dt": DT, "rate_limits": (1, 2)}, "low < 0 < high"),
        ("pid", {"dt": DT, "rate_limits": {"v": 1}}, "a key of rate_limits"),
        ("pid", {"method": "euler"}, "method must be one of"),
    ],
)
def test_bad_options_are_refused(kind, options, message):
    with pytest.raises(ValueError, match=message):
        exported(kind)[0].controller(**options)


def test_a_period_that_destabilizes_the_loop_is_refused():
    with pytest.raises(ec.NoStabilizingGainError, match="dt = 9.* unstable. Try a shorter"):
        exported("pid")[0].controller(dt=9)
