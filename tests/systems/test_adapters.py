"""Designs inside python-control's connection and simulation routines."""

from contextlib import nullcontext

import control as ct
import numpy as np
import pytest
import scipy.linalg
from helpers import Ensemble, oscillators, random_ensemble
from numpy.testing import assert_allclose

import ensemble_ctrl as ec

TIMES = np.arange(41) / 10
TIGHT = {"rtol": 1e-10, "atol": 1e-12}


@pytest.fixture
def design(dt):
    ensemble = Ensemble.from_function(ec.models.oscillator, [-1, 0, 1])
    return (ensemble.sample(dt) if dt else ensemble).ensemble_lqr()


def test_every_route_closes_the_same_loop(design):
    plant = design.ensemble.members[0]
    junction = ct.summing_junction(["v", "-fb_force"], "force")
    signals = {"outputs": plant.output_labels}
    loops = [
        design.closed_loop(plant),
        design.closed_loop().members[0],
        ct.feedback(plant, design.controller()),
        ct.feedback(plant, design.controller(sign=-1), sign=1),
        ct.interconnect([plant, design.controller(sign=-1)], inputs="force", **signals),
        ct.interconnect([plant, design.controller(), junction], inputs="v", **signals),
    ]
    exact = ct.ss(plant.A - plant.B @ design.K, plant.B, plant.C, 0, plant.dt)
    for loop in loops:
        for respond in (
            lambda sys: ct.initial_response(sys, TIMES, [1, 0]),
            lambda sys: ct.step_response(sys, TIMES),
            lambda sys: ct.forced_response(sys, TIMES, np.sin(TIMES)),
        ):
            assert_allclose(respond(loop).outputs, respond(exact).outputs, atol=1e-8)
    _, loop = ct.create_statefbk_iosystem(plant, design.K)
    assert_allclose(loop.A, exact.A, atol=1e-8)


def test_matching_names_cannot_close_a_positive_loop(design):
    assert not set(design.controller().output_labels) & set(design.ensemble.input_labels)
    renamed = design.controller(inputs=["a", "b"], outputs="c", name="gain")
    assert (renamed.input_labels, renamed.output_labels, renamed.name) == (
        ["a", "b"],
        ["c"],
        "gain",
    )


@pytest.mark.parametrize(("C", "D"), [([[0, 1], [1, 0]], 0), (np.eye(2), [0, 1])])
def test_outputs_that_would_pass_for_the_states_get_a_warning(C, D):
    ensemble = Ensemble.from_matrices([[0, 1], [-1, -1]], [0, 1], C, D)
    for design in (ensemble.ensemble_lqr(), ensemble.finite_horizon_lqr(timepts=[0, 1])):
        with pytest.warns(ec.EnsembleWarning, match="ct.feedback would take the output"):
            design.controller()
        assert design.controller(sign=-1).input_labels == ["x[0]", "x[1]"]
        assert design.controller(inputs=["a", "b"]).input_labels == ["a", "b"]


def test_around_a_nonlinear_plant():
    def pendulum(t, x, u, params):
        return [x[1], params["gravity"] * np.sin(x[0]) + u[0]]

    names = ["angle", "rate"]
    plant = ct.nlsys(pendulum, states=names, outputs=names, inputs="torque", params={"gravity": 2})
    design = ec.tune_lqr(
        ct.linearize(plant, [0, 0], 0, params={"gravity": g}, copy_names=True) for g in (1, 3)
    )
    alone = ct.nlsys(
        lambda t, x, u, p: pendulum(t, x, -design.K @ x, {"gravity": 2}), states=2, inputs=1
    )
    exact = ct.input_output_response(alone, TIMES, 0, [1, 0], solve_ivp_kwargs=TIGHT)
    for loop in (
        ct.interconnect([plant, design.controller(sign=-1)], inputs="torque", outputs=names),
        ct.feedback(plant, design.controller()),
    ):
        response = ct.input_output_response(loop, TIMES, 0, [1, 0], solve_ivp_kwargs=TIGHT)
        assert_allclose(response.outputs, exact.states, atol=1e-8)


def test_closed_loop_for_any_c_and_d_outside_the_ensemble(dt):
    design = random_ensemble(8, dt, p=1).tune_lqr()
    plant = random_ensemble(9, dt, p=4).members[0]
    loop = design.closed_loop(plant)
    v = np.vstack([np.sin(TIMES), np.cos(TIMES)])
    response = ct.forced_response(loop, TIMES, v, [1, 0, 0])
    u = v - design.K @ response.states
    assert_allclose(response.outputs, plant.C @ response.states + plant.D @ u)
    assert_allclose(loop.A, plant.A - plant.B @ design.K)
    assert design.controller().input_labels == ["x[0]", "x[1]", "x[2]"]
    assert design.closed_loop((plant.A, plant.B)).dt == dt


def test_output_feedback_through_a_direct_term(dt):
    ensemble, K = random_ensemble(10, dt, p=2, shift=3), np.array([[0.1, 0.2], [-0.1, 0.05]])
    closed = ensemble.closed_loop(K, feedback="output")
    poles = ensemble.evaluate(K, feedback="output").poles
    for ours, member, row in zip(closed.members, ensemble.members, poles):
        theirs = ct.feedback(member, K)
        assert_allclose(
            scipy.linalg.block_diag(ours.A, ours.B, ours.C, ours.D),
            scipy.linalg.block_diag(theirs.A, theirs.B, theirs.C, theirs.D),
        )
        assert_allclose(np.poly(row), np.poly(theirs.A))
    with pytest.raises(ValueError, match="ill-posed.*member 0"):
        Ensemble([(1, 1, 1, 1)]).closed_loop(-1, feedback="output")


@pytest.mark.parametrize(
    "options", [{}, {"feedback": "output"}, {"feedback": "output", "integral_action": 1}]
)
def test_integral_action_tracks_and_rejects(options, dt):
    stack = oscillators([1, 2], dt).stack
    C = [1, 0] if options else np.eye(2)
    ensemble = Ensemble.from_matrices(stack.A, stack.B, C, dt=dt)
    design = ensemble.tune_lqr(**{"integral_action": [1, 0]} | options)
    plant = ensemble.members[1]
    loop = design.closed_loop(plant, reference=True)
    assert_allclose(ct.dcgain(loop)[0], [0, 1], atol=1e-9)
    assert_allclose(ct.feedback(plant, design.controller()).A, loop.A)
    wired = ct.interconnect(
        [plant, design.controller(sign=-1, reference=True)],
        inputs=["u[0]", "r[0]"],
        outputs=plant.output_labels,
    )
    assert_allclose(wired.B, loop.B, atol=1e-8)
    assert_allclose(np.poly(design.E[1]), np.poly(loop.A))
    assert ensemble.evaluate(design).mean_cost == design.report.mean_cost


def test_integrator_names_do_not_clash():
    design = Ensemble.from_matrices(-1, 1, states="z[0]").ensemble_lqr(integral_action=1)
    assert design.closed_loop().members[0].state_labels == ["z[0]", "z_[0]"]


def test_misuse(design):
    plant = design.ensemble.members[0]
    swapped = ct.ss(plant, states=["velocity", "position"])
    for call, message in (
        (lambda: design.closed_loop((1, 1)), "does not fit"),
        (lambda: design.closed_loop(ct.ss(plant, dt=0.5)), "the plant has dt = 0.5"),
        (lambda: design.ensemble.evaluate(design, feedback="output"), "contradicts"),
        (lambda: design.ensemble.evaluate(design, integral_action=[1, 0]), "contradicts"),
        (lambda: design.ensemble.tune_lqr(K0=design, feedback="output"), "K0 is a design for"),
        (lambda: design.closed_loop(swapped), "state names disagree"),
        (lambda: design.closed_loop(reference=True), "needs a design with integral_action"),
        (lambda: design.controller(sign=0), "sign must be"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    hidden = Ensemble([([[-1, 1], [0, -1]], [0, 1], [0, 1])])
    with pytest.raises(ValueError, match="no output controller realizes it"):
        hidden.tune_lqr(feedback="output", integral_action=[1, 0]).controller()


def test_a_gain_is_not_a_whole_result(design):
    ensemble = design.ensemble
    with pytest.raises(TypeError, match="pass its K alone"):
        ensemble.evaluate(ct.lqr(ensemble.members[0], np.eye(2), 1))
    with pytest.raises(TypeError, match="design.ensemble"):
        ec.plot_poles(design)


def test_advice_on_another_time_base_never_changes_the_law():
    ensemble = oscillators([1, 2])
    sampled = ensemble.sample(0.1)
    for design, plants, advice in (
        (ensemble.tune_lqr(feedback="output"), sampled, 'design.K with feedback="output"'),
        (ensemble.tune_lqr(integral_action=[1, 0]), sampled, "design again"),
        (sampled.tune_lqr(), ensemble, "sample the plant"),
    ):
        with pytest.raises(ValueError, match=advice):
            plants.evaluate(design)


def test_results_name_the_law_that_they_checked():
    def plant(lag):
        return ct.ss([[-1 / lag, 0], [1, -1]], [[1 / lag], [0]], [[0, 1]], 0)

    ensemble = Ensemble.from_function(plant, [0.1, 0.2])
    design = ensemble.tune_lqr(feedback="output", integral_action=1)
    for K, law in ((design, "u = -K [y; z]"), (design.K, "u = -K x")):
        checks = ensemble.evaluate(K), ensemble.certify(K), ensemble.disk_margins(K)
        for result in (*checks, ec.worst_case(plant, {"lag": (0.1, 0.2)}, K, samples=4)):
            assert law in repr(result)
    assert "Q = I, R = I" in repr(ensemble.evaluate(design))
    assert "Q = I" not in repr(ensemble.evaluate(design, 2))


def test_scaled_outputs_under_the_states_names_get_a_warning():
    def controller(C, outputs):
        names = {"states": ["p", "v"], "outputs": outputs}
        ensemble = Ensemble.from_matrices([[0, 1], [-1, -1]], [0, 1], C, **names)
        return ensemble.ensemble_lqr().controller(sign=-1)

    with pytest.warns(ec.EnsembleWarning, match="interconnect would take the output 'p'"):
        controller(np.diag([57.3, 1]), ["p", "v"])
    assert controller([[0, 1], [1, 0], [1, 1]], ["v", "p", "sum"]).input_labels == ["p", "v"]


@pytest.mark.parametrize("varying", [0, 0.5])
def test_integrating_as_many_outputs_as_states(varying, dt):
    C = np.array([[[2, 1], [0, 0.5]], [[2, 1], [0, 0.5 + varying]]])
    ensemble = Ensemble.from_matrices(-np.diag([1, 2]), np.eye(2), C, outputs=["a", "b"])
    ensemble = ensemble.sample(dt) if dt else ensemble
    for action, tracked in ((["b", "a"], [1, 0]), ("b", [1]), (C[0, 0], [0])):
        design = ensemble.tune_lqr(feedback="output", integral_action=action)
        assert design.controller().nstates == len(tracked)
        for loop in design.closed_loop(reference=True).members:
            assert_allclose(ct.dcgain(loop)[tracked, 2:], np.eye(len(tracked)), atol=1e-9)
    with pytest.warns(ec.EnsembleWarning, match="taken as the states"):
        ensemble.tune_lqr(feedback="output", integral_action=np.eye(2))
    with pytest.raises(ValueError, match="integral_action must be one of 'a', 'b'"):
        ensemble.tune_lqr(feedback="output", integral_action="c")


def test_integrators_make_an_unspecified_time_base_continuous():
    stack = oscillators([1, 2]).stack
    ensemble = Ensemble.from_matrices(stack.A, stack.B, dt=None)
    design = ensemble.tune_lqr(integral_action=[1, 0])
    plant, sampled = ensemble.members[0], ensemble.sample(0.5)
    assert design.controller().dt == design.closed_loop().dt == design.closed_loop(plant).dt == 0
    assert ct.feedback(plant, design.controller()).dt == 0
    for call in (design.closed_loop, lambda plants: plants.evaluate(design)):
        with pytest.raises(ValueError, match="designed for dt = 0.*design again"):
            call(sampled)
    with pytest.raises(ValueError, match="timebase"):
        ct.feedback(sampled.members[0], design.controller())
    assert ensemble.tune_lqr().controller().dt is None


def test_a_discrete_design_is_never_judged_in_continuous_time():
    design = oscillators([1, 2], 0.1).tune_lqr(integral_action=[1, 0])
    plant = ct.ss(*ct.ssdata(design.ensemble.members[0]), None)
    loop = design.closed_loop(plant)
    assert loop.dt == 0.1
    assert_allclose(loop.A, ct.feedback(plant, design.controller()).A)
    with pytest.raises(ValueError, match="counts as continuous time"):
        Ensemble([plant]).evaluate(design)


@pytest.mark.parametrize("trim", [0.3, 350, 101325, 1e7])
def test_finite_differences_at_a_trim_are_no_wrong_loop(trim):
    names = ["level", "rate"]

    def linearized(at):
        plant = ct.nlsys(
            lambda t, x, u, p: [x[1], at - x[0] + u[0]], states=names, outputs=names, inputs="u"
        )
        return ct.linearize(plant, [at, 0], 0, copy_names=True)

    plants = [linearized(trim), linearized(trim / 3)]
    assert plants[0].C[0, 0] != 1
    for options in ({}, {"feedback": "output", "integral_action": [1, 0]}):
        design = ec.tune_lqr(plants, **options)
        loop = ct.feedback(plants[0], design.controller())
        assert_allclose(loop.A, design.closed_loop(plants[0]).A, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("C", "D", "wrong"),
    [
        (np.eye(2) + 3e-9, [3e-15, 0], False),
        (np.diag([1.01, 1]), 0, True),
        ([[1, 1e-3], [0, 1]], 0, True),
        (np.eye(2), [1e-8, 0], True),
    ],
)
def test_small_entries_count_by_their_size_in_the_plants_own_units(C, D, wrong):
    design = Ensemble.from_matrices([[0, 1], [-1, -1]], [0, 1e-6], C, D).ensemble_lqr()
    with pytest.warns(ec.EnsembleWarning, match="wrong loop") if wrong else nullcontext():
        assert design.controller().input_labels[0] == ("x[0]" if wrong else "y[0]")


def test_dotted_state_names():
    states, A, B = ["cart.x", "cart_x"], [[0, 1], [-1, -1]], [0, 1]
    ensemble = Ensemble.from_matrices(A, B, states=states)
    design, (plant,) = ensemble.ensemble_lqr(), ensemble.members
    assert (plant.state_labels, plant.output_labels) == (states, ["cart_x_", "cart_x"])
    loop = ct.interconnect([plant, design.controller(sign=-1)], inputs="u[0]", outputs="cart_x")
    assert_allclose(loop.A, design.closed_loop(plant).A)
    assert ensemble["m0_cart_x_", :].noutputs == 1
    hidden = Ensemble([ct.ss(A, B, [1, 0], 0, states=states)])
    for design in (hidden.ensemble_lqr(), hidden.finite_horizon_lqr(timepts=[0, 1])):
        assert design.controller().input_labels == ["cart_x_", "cart_x"]


def test_a_number_of_signals_gives_python_controls_names():
    controller = ec.nominal_lqr(ec.models.oscillator(1)).controller(inputs=np.int64(2), outputs=1)
    assert (controller.input_labels, controller.output_labels) == (["u[0]", "u[1]"], ["y[0]"])


def test_a_state_gain_integrates_outputs_by_name():
    plants = [ct.ss([[0, 1], [-1, a]], [[0], [1]], [[2, 0], [a, 0]], 0) for a in (-1, 1)]
    by_name, by_row = (ec.tune_lqr(plants, integral_action=C).K for C in ("y[0]", [2, 0]))
    assert_allclose(by_name, by_row)
    with pytest.raises(ValueError, match="the same sum of states on all members"):
        ec.tune_lqr(plants, integral_action="y[1]")
