"""The curves of the loop's plots are the responses of python-control."""

import tracemalloc

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import Ensemble, oscillators, random_ensemble
from numpy.testing import assert_allclose

import ensemble_ctrl as ec
from ensemble_ctrl.plotting import loop_responses, loop_steps

s = ct.tf("s")
PLANTS, PI = [1 / (s + 1), 2 / (s + 1) ** 2, 30 / (s + 1) ** 3], 0.6 + 0.4 / s


def curves(ax, unstable=False):
    return [path.vertices.T for path in ax.collections[unstable].get_paths()]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_steps_with_the_worst_and_the_unstable_member_marked():
    axes = ec.plot_step(PLANTS, PI)
    for ax, factor in zip(axes, (PI, 1)):
        for (times, values), plant in zip(curves(ax), PLANTS):
            loop = ct.feedback(plant, PI) * factor
            assert_allclose(values, ct.step_response(loop, times).outputs, atol=2e-4)
        assert len(curves(ax, unstable=True)) == 1
        assert ax.get_ylim()[1] < 2
    overshoot = ec.check_loop(PLANTS, PI).overshoot[1]
    assert legend(axes[0]) == [f"member 1: overshoot {overshoot:.3g}%", "1 unstable"]


def test_a_large_family_is_a_band_with_its_worst_members(monkeypatch):
    monkeypatch.setattr(loop_steps, "MOST_LINES", 30)
    rates = np.random.default_rng(0).permutation(np.r_[np.linspace(0.5, 4, 40), [-2] * 8])
    ax = ec.plot_step(Ensemble.from_matrices(-rates[:, None, None], 1), 1, 5)[1]
    slowest = int(np.where(rates > 0, rates, np.inf).argmin())
    assert legend(ax) == [
        f"member {slowest}: largest error 0.667",
        "8 unstable",
        "range of 40 stable members",
    ]
    assert (len(curves(ax)), len(curves(ax, unstable=True))) <= (10, 5)
    times, edge = ax.collections[2].get_paths()[0].vertices.T
    low, high = (-np.expm1(-pole * times) / pole for pole in (5, 1.5))
    assert_allclose(np.minimum(np.abs(edge - low), np.abs(edge - high)), 0, atol=1e-4)
    assert_allclose([edge[times == 5].min(), edge.max()], [0.2, high.max()], atol=1e-4)


def test_a_large_familys_frequency_plots_keep_its_worst_member(monkeypatch):
    monkeypatch.setattr(loop_responses, "MOST_LINES", 10)
    plants, delays = [1 / s] * 30, np.linspace(0.1, 1.9, 30)
    worst = int(np.flatnonzero(delays < np.pi / 2)[-1])
    ax = ec.plot_nyquist(plants, 1, omega := np.array([0.5, 1, 2]), delay=delays)
    assert legend(ax)[0].startswith(f"member {worst}:")
    assert legend(ax)[2] == f"{len(curves(ax)) + len(curves(ax, True))} of 30 members drawn"
    x, y = ax.lines[0].get_data()
    assert_allclose(x + 1j * y, np.exp(-1j * omega * delays[worst]) / (1j * omega))
    assert 2 <= len(curves(ec.plot_bode(plants, 1, delay=delays)[1, 0])) <= 10


@pytest.mark.long
def test_the_memory_of_a_band_does_not_grow_by_a_response_for_each_member(monkeypatch):
    monkeypatch.setattr(loop_steps, "MOST_LINES", 10)
    peaks = []
    for members in (20, 20, 120):
        A = -np.linspace(1, 2, members)[:, None, None]
        tracemalloc.start()
        ec.plot_step(Ensemble.from_matrices(A, 1), PI)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 100 * 4800  # one curve of 600 points for each further member


def test_a_sampled_step_is_a_staircase_that_waits_for_the_dead_time():
    axes = ec.plot_step(ct.tf(1, [1, -0.5], 0.1), 0.2, 1.0, delay=0.3)
    times, values = curves(axes[1])[0]
    assert_allclose(times[:5], [0, 0.1, 0.1, 0.2, 0.2])
    assert_allclose(values[:12], [0] * 8 + [1, 1, 1.5, 1.5], atol=1e-12)


def test_a_family_without_a_stable_member_is_drawn():
    (times, values), *_ = curves(ec.plot_step(1 / (s - 2), 1)[0], unstable=True)
    assert_allclose(values, np.expm1(times), rtol=1e-3, atol=2e-4)
    assert legend(ec.plot_nyquist(1 / (s - 2), 1)) == ["1 unstable"]


def test_bode_curves_include_the_dead_time(dt):
    plant, C = (ct.ss(G).sample(dt) if dt else G for G in (PLANTS[1], PI))
    axes = ec.plot_bode(plant, C, delay=0.5, max_sensitivity=2)
    omega, phase = curves(axes[1, 0])[0]
    L = (plant * C)(np.exp(1j * omega * dt) if dt else 1j * omega) * np.exp(-0.5j * omega)
    for ax, gain in zip(axes.flat[[0, 1, 3]], (L, 1 / (1 + L), L / (1 + L))):
        assert_allclose(curves(ax)[0][1], 20 * np.log10(np.abs(gain)), atol=1e-6)
    assert_allclose(phase, np.degrees(np.unwrap(np.angle(L))), atol=1e-6)
    assert legend(axes[0, 1])[1] == "limit 2"


def test_nyquist_touches_the_circle_of_the_designs_limit(paper):
    ax = ec.plot_nyquist(paper, paper.tune_lqr(max_sensitivity=1.1))
    assert ax.patches[0].radius == pytest.approx(1 / 1.1)
    distances = [np.nanmin(np.hypot(x + 1, y)) for x, y in curves(ax)]
    assert min(distances) == distances[0] == pytest.approx(1 / 1.1, rel=1e-4)
    assert legend(ax) == ["member 0: max sensitivity 1.1", "limit 1.1"]


def test_a_sharp_resonance_is_drawn_in_full_and_an_undamped_one_is_not_bridged():
    ((x, y),) = curves(ec.plot_nyquist(oscillators([1e-4]), [0, -5e-5]))
    assert (x.min(), y.max()) == pytest.approx((-0.5, 0.25), rel=1e-3)
    ((x, y),) = curves(ec.plot_nyquist(oscillators([0]), [1, 1]))
    assert not (x[1:] * x[:-1] + y[1:] * y[:-1] < -1).any()


def test_one_of_several_loops_is_broken_with_the_others_closed():
    ensemble = random_ensemble(2, members=1)
    plant, K = ensemble.members[0], ensemble.nominal_lqr().K
    ((x, y),) = curves(ec.plot_nyquist(ensemble, K, omega := np.array([1, 2, 5]), input="u[1]"))
    L = ct.ss(plant.A - plant.B[:, :1] @ K[:1], plant.B[:, 1], K[1], 0)
    assert_allclose(x + 1j * y, L(1j * omega))


def test_a_crowd_on_given_axes_keeps_its_names_as_text():
    A = -np.linspace(1, 2, 40).reshape(-1, 1, 1)
    ensemble = Ensemble.from_matrices(A, 1, inputs="$u_{", states="$x_{", parameters=A.ravel())
    figure, axes = plt.subplots(2)
    assert list(ec.plot_step(ensemble, 1, output="$x_{", ax=axes)) == list(axes)
    figure.canvas.draw()
    assert (len(figure.axes), len(curves(axes[0]))) == (3, 40)
    assert axes[1].get_title() == "load step at $u_{"


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (ec.plot_step, {"output": 1}, "output must be one of"),
        (ec.plot_step, {"timepts": 0}, "timepts must be"),
        (ec.plot_bode, {"omega": [0, 1]}, "two or more positive"),
        (ec.plot_bode, {"ax": [1, 2]}, "ax must hold 4"),
        (ec.plot_nyquist, {"max_sensitivity": 0.5}, "must be above 1"),
    ],
)
def test_bad_arguments(plot, options, message):
    with pytest.raises(ValueError, match=message):
        plot(PLANTS, PI, **options)


@pytest.mark.long
def test_a_bare_gain_with_integral_action_plots_like_its_design():
    plants = [ct.ss(a, 1, 1, 0) for a in (-1, 1)]
    design = ec.tune_lqr(plants, integral_action=[[1]])
    for plot in (ec.plot_step, ec.plot_bode, ec.plot_nyquist):
        bare, whole = (
            np.ravel(axes)[0].collections[0].get_segments()
            for axes in (plot(plants, design.K, integral_action=[[1]]), plot(plants, design))
        )
        np.testing.assert_allclose(bare, whole)
