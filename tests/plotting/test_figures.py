"""The plots draw the right numbers, on usable axes."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import Ensemble, oscillators
from numpy.testing import assert_allclose

import ensemble_ctrl as ec

K = np.array([[1.0, 3.0]])


def test_responses_match_python_control(dt):
    ensemble, times = oscillators([-1, 2], dt), np.arange(30) / 10
    _, (left, right) = plt.subplots(1, 2)
    assert ec.plot_state_norm(ensemble, K, times, [1, 0], ax=left) is left
    assert ec.plot_control(ensemble, K, times, [1, 0], input="u[0]", ax=right) is right
    for index, loop in enumerate(ensemble.closed_loop(K).members):
        states = ct.initial_response(loop, times, [1, 0]).states
        assert_allclose(
            left.collections[0].get_paths()[index].vertices[:, 1], np.linalg.norm(states, axis=0)
        )
        curve = right.collections[0].get_segments()[index]
        assert_allclose(curve[:: 2 if dt else 1].T, [times, (-K @ states)[0]], atol=1e-12)
        if dt:  # each value is held until the next sample
            assert_allclose(curve[1::2].T, [times[1:], (-K @ states)[0, :-1]], atol=1e-12)
    first, second = left.collections[0].get_colors()
    assert not np.allclose(first, second)


@pytest.mark.parametrize("plot", [ec.plot_state_norm, ec.plot_control])
def test_a_diverging_member_among_many_leaves_the_axes_usable(plot, dt):
    ax = plot(oscillators([-900, *np.linspace(0, 1, 1000)], dt), K)
    ax.figure.canvas.draw()
    assert np.abs(ax.get_ylim()).max() < 1e9
    assert ax.get_legend().get_texts()[0].get_text() == "1 unstable"
    assert len(ax.collections) == 2


def test_a_final_time_will_do(dt):
    assert ec.plot_state_norm(oscillators([1], dt), K, 5).get_xlim() == (0, 5)


def test_poles(dt):
    ensemble = oscillators([0, 1], dt)
    ax = ec.plot_poles(ensemble, K)
    for points, system in zip(ax.collections, (ensemble, ensemble.closed_loop(K))):
        assert_allclose(np.poly(points.get_offsets() @ [1, 1j]), np.poly(system.A), atol=1e-12)
    assert len(ec.plot_poles(ensemble.members, colorbar=False).figure.axes) == 1


@pytest.mark.parametrize("quantity", ["cost", "decay_rate"])
def test_a_sweep_marks_the_training_points(quantity):
    design, fine = oscillators([-1, 1]).tune_lqr(), oscillators(np.linspace(2, -5, 15))
    for gains in (design, {"tuned": design}):
        ax = ec.plot_sweep(fine, gains, quantity=quantity)
        assert_allclose(ax.lines[0].get_ydata(), getattr(fine.evaluate(design), quantity)[::-1])
        (marks,) = (line for line in ax.lines if line.get_marker() == "o")
        assert_allclose(marks.get_data(), [[-1, 1], getattr(design.report, quantity)])
    assert ec.plot_sweep(oscillators([1, 2]), K, quantity=quantity).get_legend() is None


def test_the_parameter_that_colours():
    ranges = {"pole_mass": (0.2, 0.2), "length": (0.2, 0.4), "friction": (0, 1)}
    ensemble = Ensemble.from_ranges(ec.models.cart_pole, ranges, 4)
    vectors = Ensemble(ensemble, parameters=np.arange(8).reshape(4, 2))
    for members, choice, label in (
        (ensemble, None, "length"),
        (ensemble, "friction", "friction"),
        (vectors, 1, "parameter 1"),
        (ensemble.members, None, "member"),
    ):
        assert ec.plot_poles(members, parameter=choice).figure.axes[1].get_ylabel() == label


def test_bad_arguments():
    ensemble = oscillators([1, 2], 0.1)
    for options, message in (
        ({"parameter": "mass"}, "parameter must be one of"),
        ({"input": 1}, "input must be one of"),
        ({"timepts": [0, 0.25]}, "multiples of dt"),
        ({"x0": [1, 2, 3]}, "x0 must be a vector of length 2"),
    ):
        with pytest.raises(ValueError, match=message):
            ec.plot_control(ensemble, K, **options)


@pytest.mark.long
@pytest.mark.parametrize("name", ["_old", "$ #1 or $", "$x$"])
def test_names_stay_text(name):
    parameters = [{name: 1}, {name: 2}]
    ensemble = Ensemble.from_matrices([[[1]], [[2]]], 1, inputs=name, parameters=parameters)
    control, sweep = ec.plot_control(ensemble, 3), ec.plot_sweep(ensemble, {name: 3})
    ec.plot_sweep(ensemble, {0: 4}, ax=sweep)
    first, second = sweep.get_legend().get_texts()
    assert second.get_text() == "0"
    for text in (control.yaxis.label, control.figure.axes[1].yaxis.label, sweep.xaxis.label, first):
        text.figure.canvas.draw()
        assert (text.get_text(), text.get_parse_math()) == (name, False)


def test_a_sweep_judges_each_gain_on_its_own_training_points_only():
    lags = ec.EnsembleStateSpace.from_function(lambda a: (-a, 1, 1, 0), [1, 2])
    springs = ec.EnsembleStateSpace.from_function(
        lambda damping: ec.models.oscillator(damping)[0, :], [1, 2]
    )
    design = lags.tune_lqr(feedback="output")
    ax = ec.plot_sweep(springs, {"from lags": design, "bare": [1, 2]})
    (marks,) = (line for line in ax.lines if line.get_marker() == "o")
    assert marks.get_ydata() == pytest.approx(design.report.cost)


def test_poles_of_transfer_functions_of_different_orders():
    plants = [ct.tf(1, [1, 1]), ct.tf(1, [1, 5, 6])]
    ax = ec.plot_poles(plants=plants, controller=ct.tf(2, 1))
    before, after = (np.ma.compress_rows(layer.get_offsets()) for layer in ax.collections)
    assert_allclose(np.sort(before[:, 0]), [-3, -2, -1])
    assert_allclose(np.sort(after[:, 0]), [-3, -2.5, -2.5])


def test_a_sweep_marks_a_stable_plant_whose_cost_is_infinite():
    plants = [ct.ss(-1, [[1, 1]], [[1], [0], [1]], [[d, 0], [0, 1], [0, 0]]) for d in (0, 1)]
    ax = ec.plot_sweep(plants, ec.tune_h2(plants[0], 1, 1, order=0))
    assert [list(line.get_xdata()) for line in ax.lines if line.get_marker() == "x"] == [[1]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["infinite cost"]
