"""Headers are compiled, run, and compared with python-control."""

import subprocess

import control as ct
import numpy as np
import pytest
from designs import KINDS, exported, signals
from diagrams import motor_design, named
from headers import STRICT, needs_compiler
from helpers import Ensemble, scalar_plant, vanes
from numpy.testing import assert_allclose

import ensemble_ctrl as ec

pytestmark = needs_compiler

DT = 0.01


def expected(design, options, inputs, method):
    """Simulate the design's own controller, sampled by python-control."""
    system, times = design.controller(sign=-1, **options), DT * np.arange(inputs.shape[1])
    if isinstance(system, ct.StateSpace):
        return ct.forced_response(system.sample(DT, method), times, inputs, squeeze=False).outputs
    if system.dt:
        return ct.input_output_response(system, times, inputs, squeeze=False).outputs
    z, outputs = np.zeros(system.nstates), []
    for u in inputs.T:  # the states are integrators, whose rate is constant within a step
        rate = system.dynamics(0, z, u) if len(z) else z
        outputs.append(system.output(0, z + DT / 2 * rate * (method == "tustin"), u))
        z = z + DT * rate
    return np.transpose(outputs)


@pytest.mark.parametrize(
    ("precision", "method", "error"), [("double", "zoh", 1e-12), ("float", "tustin", 1e-5)]
)
@pytest.mark.parametrize("kind", KINDS)
def test_a_header_computes_what_python_control_does(kind, precision, method, error, compiled):
    design, options = exported(kind)
    run = compiled(design, dt=DT, precision=precision, method=method, **options)
    inputs = signals(design.controller(**options))
    wanted = expected(design, options, inputs, method)
    for _ in range(2):
        assert_allclose(run(inputs), wanted, rtol=0, atol=error * np.abs(wanted).max())


def test_a_schedule_at_rest_is_the_linear_controller_of_its_gain(compiled):
    design = exported("scheduled")[0]
    K, inputs = design.gain(speed=1.7, damping=9), np.random.default_rng(0).normal(size=(2, 50))
    frozen = ct.ss(0, [[1, 0]], -K[:, 2:], -K[:, :2]).sample(DT)
    found = compiled(design, dt=DT)(np.vstack([inputs, np.outer([1.7, 9], np.ones(50))]))
    assert_allclose(found[0], ct.forced_response(frozen, U=inputs).outputs[0], atol=1e-12)


def test_gains_without_states_need_no_period(compiled):
    design = ec.SparseEnsemble([np.diag([0.75, -3])], [1, 0]).ensemble_lqr()
    assert compiled(design, precision="float")([[3], [5]]) == pytest.approx(-6)
    design = Ensemble([(0, 1)]).finite_horizon_lqr(timepts=np.linspace(0, 2, 21))
    assert compiled(design)([[3], [0.5]]) == pytest.approx(-3 * np.tanh(1.5))


@pytest.mark.parametrize("sign", [1, -1])
def test_limits_are_on_the_controls_by_name(sign, compiled):
    design = exported("static")[0]
    inputs = signals(design.controller()) - 2
    wanted = np.clip(-design.K @ inputs, [[-np.inf], [-0.5]], [[np.inf], [np.inf]])
    run = compiled(design, sign=sign, precision="float", output_limits={"\\": (-0.5, None)})
    assert (wanted[1] == -0.5).any()
    assert_allclose(run(inputs), -sign * wanted, rtol=1e-4)
    assert np.isnan(run([[np.nan], [0]])).all()


@pytest.mark.parametrize("kind", ["pid", "dynamic", "servo", "scheduled"])
def test_limits_that_are_not_reached_change_nothing(kind, compiled):
    design, options = exported(kind)
    inputs = signals(design.controller(**options))
    found = compiled(design, dt=DT, output_limits=(-1e6, 1e6), **options)(inputs)
    assert_allclose(found, expected(design, options, inputs, "zoh"), atol=1e-10)


def weighted_for_tracking():
    """A lag whose weight gives the controller a slow pole, but no declared integrator."""
    A, B, C = [[-1, 0], [1, -1e-3]], [[0, 1], [1, 0]], [[0, 1], [0, 0], [1, 0]]
    return ec.tune_h2(ct.ss(A, B, C, [[0, 0], [0, 1], [1, 0]]), 1, 1)


LAG = ct.ss(-1, 1, 1, 0)
WINDING = {
    "pid": lambda: exported("pid")[0],
    "lqg": lambda: ec.tune_lqg(LAG, 1, 1, 1, 1, integral_action="y[0]"),
    "slow pole": weighted_for_tracking,
    "scheduled": lambda: ec.scheduled_lqr(
        [(-1, -1), LAG], parameters=[-1, 1], on="b", integral_action=1
    ),
}


@pytest.mark.parametrize("kind", WINDING)
def test_the_output_leaves_its_limit_soon_after_the_error_turns(kind, compiled):
    design, errors = WINDING[kind](), np.repeat([1.0, -1.0], 10_000)
    inputs = [errors, 0 * errors - 1] if kind == "scheduled" else errors
    limited = compiled(design, dt=DT, output_limits=(-2, 2))(inputs)[0]
    clipped = compiled(design, dt=DT)(inputs)[0].clip(-2, 2)
    assert abs(limited[9999]) == np.abs(limited).max() == 2
    waits = [np.argmax(u[10_000:] != u[9999]) for u in (limited, clipped)]
    assert waits[0] < 100
    assert waits[1] > 5000


def closed_loop(run, plant, references):
    """Return the last state and input of a plant whose states a header reads."""
    plant, x = plant.sample(DT), np.zeros(plant.nstates)
    for step, r in enumerate(references):
        u = run(np.append(x, r)[:, None], reset=not step)[:, 0]
        x = plant.A @ x + plant.B @ u
    return x, u


@pytest.mark.parametrize(("precision", "unit"), [("double", 1), ("float", 1e5)])
def test_coupled_integrators_reach_a_set_point_that_the_limits_allow(precision, unit, compiled):
    plant, units = ct.ss(-np.diag([1, 2]), [[1, 2], [1, 1]], np.eye(2), 0), np.array([1, unit])
    design = ec.tune_lqr(plant, [1, 1, *100 / units**2], integral_action=np.diag(units))
    run = compiled(design, dt=DT, reference=True, output_limits=(-1, 1), precision=precision)
    references = np.repeat([[30, 0], [-2.7, -0.9]], [2000, 3000], axis=0) * units
    assert_allclose(closed_loop(run, plant, references)[1], [-0.9, -0.9], atol=1e-3)


def test_an_integrator_goes_on_while_another_actuator_can_serve_it(compiled):
    plant = ct.ss(-1, [[1, 0.3]], 1, 0)
    design = ec.tune_lqr(plant, [1, 100], integral_action=1)
    run = compiled(design, dt=DT, reference=True, output_limits=(-1, 1))
    references = np.repeat([50, 1.2], [1000, 2000])
    assert_allclose(closed_loop(run, plant, references)[1], [1, 2 / 3], atol=1e-3)


@pytest.mark.parametrize(("kind", "options"), [("dynamic", {}), ("pid", {"anti_windup": False})])
def test_outputs_are_only_clipped_on_request_or_if_nothing_winds_up(kind, options, compiled):
    design = exported(kind)[0]
    inputs = signals(design.controller(), 500) - 1.8
    wanted = expected(design, {}, inputs, "zoh").clip(-0.1, 0.1)
    assert_allclose(compiled(design, dt=DT, output_limits=(-0.1, 0.1), **options)(inputs), wanted)


def test_an_unstable_controller_stays_bounded_behind_its_limits(compiled):
    plant = ct.ss(ct.tf([1, -1], [1, -1, -2]))  # no stable controller stabilizes it
    design = ec.tune_lqg(plant, 1, 1, 1, 1)
    assert design.controller().poles().real.max() > 1
    run, errors = compiled(design, dt=1e-3, output_limits=(-1, 1)), np.repeat([1.0, -1.0], 200_000)
    outputs = run(errors)[0]
    assert np.isfinite(outputs).all()
    assert outputs[199_999] == -outputs[-1] != 0


def test_a_float_integrator_still_adds_steps_below_its_rounding(compiled):
    design = ec.tune_lqr(LAG, feedback="output", integral_action="y[0]")
    run = compiled(design, dt=1e-4, precision="float")
    before = run(np.append(np.full(10_000, 10.0), 0))[0, -1]
    after = run(np.append(np.full(1_000_000, 1e-3), 0), reset=False)[0, -1]
    assert after - before == pytest.approx(-0.1 * design.K[0, 1], rel=1e-3)


def test_two_headers_go_into_one_program(tmp_path):
    ec.tune_h2(scalar_plant(1), 1, 1).export(tmp_path / "2 inner.h", dt=DT)
    exported("basis")[0].export(tmp_path / "int.h")
    source = '#include "2 inner.h"\n#include "int.h"\nint_state a; controller_2_inner_state b;\n'
    (tmp_path / "both.c").write_text(source)
    assert not subprocess.run([*STRICT, "-c", "both.c"], cwd=tmp_path, check=False).returncode


def program(folder, headers, expression):
    """Return the value of an expression in C, or the compiler's complaint."""
    lines = [f'#include "{name}"' for name in headers]
    lines += ["#include <stdio.h>", f'int main(void) {{ printf("%g", (double)({expression})); }}']
    (folder / "main.c").write_text("\n".join(lines) + "\n", "utf-8")
    built = subprocess.run(["cc", "main.c", "-o", "main"], cwd=folder, capture_output=True)
    return (
        built.stderr.decode()
        if built.returncode
        else float(subprocess.check_output(folder / "main"))
    )


def stepped(prefix):
    """Return C for the output of a static controller whose input is 1."""
    return f"({{ double in = 1, out; {prefix}_step(0, &in, &out); out; }})"


def gain(value, dt=0):
    return Ensemble.from_matrices(0, 1, dt=dt).nominal_lqr(Q=value**2)


@pytest.mark.parametrize("dt", [2, np.float64(0.25)])
def test_the_period_is_a_floating_constant(dt, tmp_path):
    ec.tune_lqr(ct.ss(0.5, 1, 1, 0, dt)).export(tmp_path / "c.h")
    assert program(tmp_path, ["c.h"], "1 / C_DT") == 1 / dt
    assert "np." not in (tmp_path / "c.h").read_text()


def test_names_beyond_ascii_tell_controllers_apart(tmp_path):
    gain(2).export(tmp_path / "温度.h")
    gain(3).export(tmp_path / "圧力.h")
    both = ["温度.h", "圧力.h", "温度.h"]
    assert program(tmp_path, both, f"{stepped('u6e29u5ea6')} + 10 * {stepped('u5727u529b')}") == -32
    assert program(tmp_path, both[:1], stepped("controller")) == -2
    assert "controller_step" in program(tmp_path, both, stepped("controller"))


@pytest.mark.parametrize("names", [("a-b", "a b"), ("loop", "loop"), ("loop", "Loop")])
def test_controllers_whose_c_names_collide_do_not_compile(names, tmp_path):
    gain(2, dt=1).export(tmp_path / "first.h", name=names[0])
    gain(2, dt=2).export(tmp_path / "second.h", name=names[1])
    assert "export one with another name" in program(tmp_path, ["first.h", "second.h"], "0")


@pytest.mark.parametrize(
    "term",
    [
        lambda v: np.maximum(0, v - 2),
        lambda v: np.minimum(2, v),
        lambda v: np.clip(2, 0, v),
        lambda v: np.interp(v, [1, 2], [0, 1]),
    ],
)
def test_a_nan_in_any_input_reaches_the_output(term, compiled):
    design = vanes().scheduled_lqr(on="speed", basis=[1, term], integral_action=[1, 0])
    run = compiled(design, dt=DT, output_limits=(-1, 1))
    for inputs in np.where(np.eye(3), np.nan, 1.5):
        assert np.isnan(run(inputs[:, None])).all()


def test_a_nan_passes_knots_that_round_to_one_float(compiled):
    design = ec.scheduled_lqr([LAG, LAG], parameters=[1, 1 + 1e-9], on="v", basis=[1])
    trims = [ct.OperatingPoint([0], [1])] * 2
    outputs = compiled(design, precision="float", operating_point=trims)([[0, 0], [1, np.nan]])
    assert_allclose(outputs, [[1, np.nan]])


@pytest.mark.parametrize("precision", ["double", "float"])
def test_no_integrator_of_a_cascade_winds_up(precision, compiled):
    """While the motor is blocked, each stops by itself, so nothing is left when it is freed."""
    design, blocked = motor_design(), np.tile([[0], [0], [1.0]], 3000)
    run = compiled(design, dt=DT, precision=precision, output_limits=(-1, 1))
    assert (run(blocked) == 1).all()
    assert_allclose(run(np.zeros((3, 200)), reset=False), 0, atol=1e-6)
    small = 1e-3 * blocked[:, :50]
    assert_allclose(run(small), expected(design, {}, small, "zoh"), rtol=1e-5)


def test_a_disturbance_observer_does_not_wind_up_beside_a_pi(compiled):
    s, plant = ct.tf("s"), ct.ss([[-0.2, 0.2], [0, -2]], [[0], [2]], np.eye(2), 0)
    controller = [
        ec.blocks.PID("y[0]", "v", reference="r", kind="pi", ki=0.3),
        named(4 / (s + 4), "u[0]", "applied"),
        named((2 * s + 4) / (s + 4), "y[1]", "felt"),
        ct.summing_junction(["v", "applied", "-felt"], "u[0]"),
    ]
    design = ec.tune(plant, controller, ec.goals.PeakGain("y[0]", "y[0]"))
    run = compiled(design, dt=0.002, output_limits=(-1, 1))
    assert run(np.tile([[0], [0], [1.0]], 50_000))[0, -1] == 1
    assert run(np.tile([[0], [0], [-1.0]], 2000), reset=False)[0, -1] == -1
