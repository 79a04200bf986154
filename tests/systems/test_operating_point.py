"""Controllers about an operating point hold the nonlinear plant there."""

import control as ct
import numpy as np
import pytest
from helpers import Ensemble, scalar_plant, vanes
from numpy.testing import assert_allclose

import ensemble_ctrl as ec


def pendulum(outfcn=None, outputs=("angle", "rate")):
    def swing(t, x, u, params):
        return [x[1], params["gravity"] * np.sin(x[0]) - 0.1 * x[1] + u[0]]

    names = {"states": ["angle", "rate"], "inputs": "torque", "outputs": list(outputs)}
    return ct.nlsys(swing, outfcn, params={"gravity": 2}, **names)


def leaning(plant, angle):
    return ct.find_operating_point(plant, [angle, 0], -2 * np.sin(angle) + 1e-12)


def settled(loop, inputs=0, start=0.7, **options):
    x0 = np.eye(loop.nstates)[0] * start
    return ct.input_output_response(loop, [0, 40], inputs, x0, **options).states[:, -1]


def test_a_static_gain_gives_the_formula_under_either_sign():
    plant = pendulum()
    point = leaning(plant, 0.5)
    design = ec.tune_lqr(ct.linearize(plant, point, copy_names=True))
    u = -2 * np.sin(0.5) - design.K @ [0.2, 0.1]
    for sign in (1, -1):
        controller = design.controller(sign=sign, operating_point=point)
        assert_allclose(controller.output(0, [], [0.7, 0.1]), -sign * u)
    loop = ct.feedback(plant, design.controller(operating_point=point))
    assert_allclose(settled(loop), [0.5, 0], atol=1e-3)


@pytest.mark.long
def test_a_dynamic_controller_subtracts_the_outputs_and_takes_true_references():
    plant = pendulum(lambda t, x, u, params: 10 + np.exp(x[:1]), ["height"])
    point = leaning(plant, 0.5)
    linear = ct.linearize(plant, point, copy_names=True)
    design = ec.tune_lqg(linear, 1, 0.1, 1, 0.01, integral_action="height")
    controller = design.controller(sign=-1, operating_point=point)
    loop = ct.interconnect([plant, controller], inputs="torque", outputs="height")
    assert settled(loop, start=0.5, params={"gravity": 2.1})[0] == pytest.approx(0.5, abs=1e-3)
    controller = design.controller(sign=-1, operating_point=point, reference=True)
    loop = ct.interconnect([plant, controller], inputs="r[0]", outputs="height")
    assert settled(loop, 10 + np.exp(0.6), 0.5)[0] == pytest.approx(0.6, abs=1e-3)


def test_a_point_may_have_all_signals_of_a_plant_with_errors_or_those_of_its_loop():
    design = ec.tune_h2(scalar_plant(1), 1, 1)
    for point in (ct.OperatingPoint([0], [7, 7, 2], [7, 7, 3]), ct.OperatingPoint(None, [2], [3])):
        controller = design.controller(sign=-1, operating_point=point)
        assert controller.output(0, [0], [3]) == 2
        assert controller.dynamics(0, [0], [3]) == 0


def test_a_schedule_follows_its_members_points():
    plant, angles = pendulum(), [1.0, 0.0, 0.5]
    points = [leaning(plant, angle) for angle in angles]
    members = [ct.linearize(plant, point, copy_names=True) for point in points]
    design = ec.scheduled_lqr(members, parameters=angles, on="target")
    controller = design.controller(sign=-1, operating_point=points)
    assert controller.output(0, [], [0.75, 0, 0.75]) == pytest.approx(-np.sin(0.5) - np.sin(1))
    loop = ct.interconnect([plant, controller], inputs="target", outputs="angle")
    assert_allclose([settled(loop, target)[0] for target in (0.5, 3)], [0.5, 1], atol=1e-3)


def test_points_are_bilinear_on_a_grid_and_averaged_over_what_is_not_measured():
    ens = vanes()
    inputs = [(1 + p["speed"]) * (1 + p["damping"]) for p in ens.parameters]
    points = [ct.OperatingPoint([0, 0], [u]) for u in inputs]
    both = ens.scheduled_lqr(on=["damping", "speed"]).controller(sign=-1, operating_point=points)
    assert both.output(0, [], [0, 0, 0.2, 3]) == pytest.approx(4 * 1.2)
    one = ens.scheduled_lqr(on="speed").controller(sign=-1, operating_point=points)
    assert one.output(0, [], [0, 0, 3]) == pytest.approx(4)
    row = ens.select([1, 4, 7]).scheduled_lqr(on=["damping", "speed"])
    level = row.controller(sign=-1, operating_point=points[1::3])
    assert level.output(0, [], [0, 0, 0.2, 3]) == pytest.approx(4)
    with pytest.raises(ValueError, match="fill a grid"):
        ens.select(range(8)).scheduled_lqr(on=["damping", "speed"]).controller(
            operating_point=points[:8]
        )
    with pytest.raises(ValueError, match="each of the 3 members, not 9"):
        row.controller(operating_point=points)


def test_bad_points_are_named():
    design, good = ec.tune_lqr(ec.models.oscillator(1)), ct.OperatingPoint([1, 0], [1])
    hopeless = ct.nlsys(lambda t, x, u, params: 1 + x**2, states=2, inputs=1)
    for point, message in [
        (([1, 0], [1]), "must be an OperatingPoint"),
        ([good], "must be one point"),
        (ct.OperatingPoint([1], [1]), "has 1 state, but the members have 2"),
        (ct.OperatingPoint([1, np.nan], [1]), "operating_point.states contains NaN"),
        (ct.find_operating_point(hopeless, [0, 0], 0, return_result=True), "no equilibrium"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            design.controller(operating_point=point)
    with pytest.raises(ValueError, match="has no outputs"):
        Ensemble([(1, 1)]).tune_lqr(feedback="output").controller(
            operating_point=ct.OperatingPoint([1], [1])
        )
    with pytest.warns(ec.EnsembleWarning, match="outputs of operating_point are not its states"):
        design.controller(operating_point=ct.OperatingPoint([1, 0], [1], [274, 0]))


def test_a_reference_that_is_not_in_the_outputs_terms_gets_a_warning():
    celsius = ct.ss([[-1, 1], [0, -2]], [0, 1], [1, 0], 0)
    design = ec.tune_lqr(celsius, integral_action=celsius.C)
    point = ct.OperatingPoint([300, 300], [600], [26.85])
    with pytest.warns(ec.EnsembleWarning, match="which is 300 at operating_point.*26.85"):
        design.controller(operating_point=point, reference=True)
    assert design.controller(operating_point=point).dynamics(0, [0], [301, 300]) == 1
