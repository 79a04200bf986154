"""Designs inside python-control's connection and simulation routines."""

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
        with pytest.warns(ec.EnsembleWarning, match="would close the wrong loop"):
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
        (lambda: design.closed_loop(ct.ss(plant, dt=0.5)), "pass design.K"),
        (lambda: design.closed_loop(swapped), "state names disagree"),
        (lambda: design.closed_loop(reference=True), "needs a design with integral_action"),
        (lambda: design.controller(sign=0), "sign must be"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    hidden = Ensemble([([[-1, 1], [0, -1]], [0, 1], [0, 1])])
    with pytest.raises(ValueError, match="no output controller realizes it"):
        hidden.tune_lqr(feedback="output", integral_action=[1, 0]).controller()
