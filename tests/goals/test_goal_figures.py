"""Each figure that `check_goals` reports, against python-control or a closed form."""

import control as ct
import numpy as np
import pytest
from diagrams import along, mixed, motor, motor_cascade, named, s
from helpers import long, squared_h2, swept_peak
from hypothesis import assume, given
from hypothesis import strategies as st

import ensemble_ctrl as ec
from ensemble_ctrl import blocks
from ensemble_ctrl.goals import Impulse, LoopMargins, PeakGain, Poles, Step, Variance


def values(plant, controller, *goals):
    return ec.check_goals(plant, controller, goals).values[:, 0]


@pytest.fixture
def loop(dt):
    """A loop with an inverse response, and its parts."""
    plant = named((3 - s) / (s + 1) / (s**2 + s + 4), dt=dt)
    controller = [named(0.3 + 0.5 / s, "e", "u", dt), ct.summing_junction(["r", "-y"], "e")]
    return plant, controller


def sweep(system, low=1e-3, high=1e3):
    omega = np.geomspace(low, min(high, np.pi / (system.dt or 1e-9)), 20_001)
    response = system(np.exp(1j * omega * system.dt) if system.dt else 1j * omega, squeeze=False)
    return omega, np.moveaxis(response, 2, 0)


@pytest.mark.parametrize(
    "limit", [ct.tf(2, 1), s / 3, ct.ss((s + 0.1) / (s + 9)), ct.frd([3, 0.3], [0.5, 5])]
)
@pytest.mark.parametrize("band", [(0, 0.4), (0.7, 3), (2, None)])
def test_peak_gain(loop, limit, band):
    omega, response = sweep(
        along([loop[0], *loop[1]], ["r", "u"], ["e", "y"]), band[0] or 0.1, band[1] or 99
    )
    bound = np.clip(1.5 / omega, 0.3, 3) if isinstance(limit, ct.FRD) else np.abs(limit(1j * omega))
    goal = PeakGain(["r", "u"], ["e", "y"], limit, band=(band[0] or 0.1, band[1]))
    wanted = (np.linalg.norm(response, 2, axis=(1, 2)) / bound).max()
    assert values(*loop, goal) == pytest.approx(wanted, rel=1e-4)


def test_peak_gain_at_zero_and_infinite_frequency():
    plant, pi = named(1 / (s + 1)), ct.tf([3, 2], [1, 0])
    ends = [PeakGain("y", "y", s, band=(0, 0.01)), PeakGain("u", "y", 1 / s), PeakGain("y", "y")]
    assert values(plant, pi, *ends) == pytest.approx([0.5, 1, 1], rel=1e-4)
    unbounded = [PeakGain("y", "y", s**2), PeakGain("u", "y", s**-2), PeakGain("y", "u", s)]
    assert values(plant, pi, *unbounded).tolist() == [np.inf] * 3


def test_a_limit_in_discrete_time():
    plant, limit = ct.tf(0.1, [1, -1], 0.1), ct.tf([1, -1], [1, 0], 0.1)
    assert values(plant, ct.tf(2, 1), PeakGain("y", "y", limit)) == pytest.approx(5, rel=1e-5)


def test_variance(loop):
    wanted = squared_h2(along([loop[0], *loop[1]], ["r", "u"], "y"))
    assert values(*loop, Variance(["r", "u"], "y", 2)) == pytest.approx(wanted / 2)
    assert np.isinf(values(*loop, Variance("r", "e"))) == (not loop[0].dt)


def test_step(loop, dt):
    times = np.arange(0, 60, dt or 0.002)
    y = ct.step_response(along([loop[0], *loop[1]], "r", "y"), times).y[0, 0]
    late = times[np.flatnonzero(np.abs(y - 1) > 0.01)[-1] + 1]
    iae = np.abs(y - 1).sum() * dt if dt else np.trapezoid(np.abs(y - 1), times)
    limits = [{"iae": 1}, {"overshoot": 1}, {"undershoot": 1}, {"peak": 1}, {"settling_time": 1}]
    found = values(*loop, *(Step("r", "y", tolerance=0.01, **limit) for limit in limits))
    assert found == pytest.approx(
        [iae, 100 * (y.max() - 1), -100 * y.min(), y.max(), late], rel=5e-4
    )
    elsewhere = Step("r", "y", target=-2, undershoot=1), Step("r", "y", target=2, settling_time=1)
    assert values(*loop, *elsewhere) == pytest.approx([50 * y.max(), np.inf], rel=1e-4)


@pytest.mark.parametrize("output", ["y", "e"])
def test_impulse(loop, output, dt):
    system, times = along([loop[0], *loop[1]], "r", output), np.arange(0, 40, dt or 0.002)
    system = system if dt else ct.ss(system.A, system.B, system.C, 0)
    y = np.abs(ct.impulse_response(system, times).y[0, 0])
    wanted = [
        times[np.flatnonzero(y > 0.02)[-1] + 1],
        np.inf if output == "e" and not dt else y.max(),
    ]
    goals = Impulse("r", output, settling_time=1), Impulse("r", output, peak=1)
    assert values(*loop, *goals) == pytest.approx(wanted, rel=5e-4)


def test_poles(loop, dt):
    poles = along([loop[0], *loop[1]], "r", "y").poles()
    poles = np.log(poles + 0j) / dt if dt else poles
    slow = poles[np.abs(poles) < 1]
    goals = (
        Poles(decay_rate=1),
        Poles(damping=1),
        Poles(max_frequency=1),
        Poles(damping=1, band=(0, 1)),
    )
    wanted = [
        -1 / poles.real,
        -np.abs(poles) / poles.real,
        np.abs(poles),
        -np.abs(slow) / slow.real,
    ]
    assert values(*loop, *goals) == pytest.approx(list(map(max, wanted)))


def test_poles_leave_out_probes_filling_states_and_what_an_opening_cuts_off():
    plants, probe = [1 / (s + 1), 4 / (s + 2) ** 2], named(1 / (s + 1e-3), "y[0]", "slow")
    controller = [blocks.Gain("y", "u", K=-3), probe]
    report = ec.check_goals(plants, controller, [Poles(decay_rate=1), Poles(max_frequency=1)])
    assert report.values == pytest.approx(np.array([[1 / 4, 1 / 2], [4, 4]]))
    inner = np.roots([1, 20, 120, 60])
    for plant in (motor(1), mixed(motor(1))):
        found = values(plant, motor_cascade(kp=6, ki=3), Poles(decay_rate=1, opening="position"))
        assert found == pytest.approx(-1 / inner.real.max())


@pytest.mark.long
def test_margins_of_several_loops_together():
    """The spinning satellite of Skogestad and Postlethwaite."""
    plant = named(ct.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0), 2, 2)
    unity = blocks.Gain("y", "u", K=-np.eye(2))
    S = sweep(
        along(
            [plant, named(ct.ss([], [], [], -np.eye(2)), ["y[0]", "y[1]"], ["u[0]", "u[1]"])],
            ["u[0]", "u[1]"],
            ["u[0]", "u[1]"],
        )
    )[1]
    goals = [LoopMargins("u", sensitivity=2), LoopMargins("u", complementary=1)]
    goals += [LoopMargins("u", disk=1), LoopMargins(["u", "y"], disk=1)]
    goals += [LoopMargins("u", phase_margin=45), LoopMargins("u", gain_margin=2)]
    peaks = [np.linalg.norm(M, 2, axis=(1, 2)).max() for M in (S / 2, np.eye(2) - S)]
    wanted = [*peaks, 1 / 0.0998, 1 / 0.0498, 0.5, 0]
    assert values(plant, unity, *goals) == pytest.approx(wanted, rel=2e-3)


@pytest.mark.long
@given(st.integers(0, 10_000))
def test_classical_margins_are_those_of_python_control(seed):
    random = np.random.default_rng(seed)
    poles = -(10 ** random.uniform(-1, 1, 4)) * [random.choice([1, 0, -0.2]), 1, 1, 1]
    L = ct.zpk(-(10 ** random.uniform(-1, 1, 2)), poles, 10 ** random.uniform(0, 1.5))
    L = L / (s**2 / 25 + s / 25 + 1)
    assume(ct.feedback(L).poles().real.max() < -1e-3)
    gains, phases, *_ = ct.stability_margins(L, returnall=True)
    gains = np.append(gains, -1 / L.dcgain().real if poles[0] > 0 else [])
    least = np.maximum(gains, 1 / gains).min(initial=np.inf), np.abs(phases).min(initial=np.inf)
    goals = LoopMargins("u", gain_margin=2), LoopMargins("u", phase_margin=1)
    assert values(L, ct.tf(1, 1), *goals) == pytest.approx([2 / least[0], 1 / least[1]], rel=1e-5)


def test_a_gain_margin_at_the_nyquist_frequency_and_where_the_phase_just_touches():
    goal = LoopMargins("u", gain_margin=2)
    assert values(ct.tf(0.5, [1, -1], 1), ct.tf(1, 1), goal) == pytest.approx(0.5)
    # The phase of this loop is below -180 degrees only between 2.40 and 2.43.
    L = 100 * (s + 5.8286) ** 2 / (s * (s + 1) ** 2)
    gains = ct.stability_margins(L, returnall=True)[0]
    assert len(gains) == 2
    assert values(L, ct.tf(1, 1), goal) == pytest.approx(2 * gains.max(), rel=1e-4)


def test_a_loop_that_is_unstable_when_opened_fails_its_goal():
    plant = named(ct.ss(1, 1, [[1], [1]], 0), "u", ["a", "b"])
    goal = LoopMargins("a", sensitivity=9, opening="b")
    report = ec.check_goals(plant, blocks.Gain(["a", "b"], "u", K=[-0.5, -2]), goal)
    assert (report.stable, report.met, report.values[0, 0]) == (True, False, np.inf)
    assert "stability when opened  unstable" in repr(report)


def test_an_unstable_member_fails_even_if_no_goal_applies_to_it():
    report = ec.check_goals([1 / (s + 1), 1 / (s - 3)], ct.tf(1, 1), Poles(decay_rate=1, members=0))
    assert (report.stable, report.met, report.values.tolist()) == (False, False, [[0.5, 0]])
    assert report.cost.tolist() == [0.5, np.inf]


@pytest.mark.parametrize("damping", [3e-4, long(5e-5)])
def test_the_settling_time_of_a_stiff_loop_that_rings_for_long(damping):
    plant, goal = (
        named(1e4 / (s**2 + 2 * damping * s + 1) / (s + 1e4)),
        Step("r", "y", settling_time=1),
    )
    assert values(plant, blocks.Gain("r", "u", K=1), goal) == pytest.approx(
        np.log(50) / damping, rel=5e-4
    )


@pytest.mark.parametrize("outputs", ["y", ["y", "u"], ["u", "e", "y"]])
@pytest.mark.parametrize("inputs", ["r", ["r", "u"]])
def test_the_gain_of_a_path_of_any_shape(loop, inputs, outputs):
    wanted = swept_peak(along([loop[0], *loop[1]], inputs, outputs))
    assert values(*loop, PeakGain(inputs, outputs)) == pytest.approx(wanted, rel=1e-5)
