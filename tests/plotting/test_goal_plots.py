"""`plot_goals` draws each member's response, and the limits."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from diagrams import motor_design, s
from numpy.testing import assert_allclose

import ensemble_ctrl as ec
from ensemble_ctrl.goals import LoopMargins, PeakGain, Poles, Step, Variance

PLANTS, UNITY = [1 / s, 2 / s, -1 / s], ct.tf(1, 1)


def curves(ax):
    return [line.T for each in ax.collections for line in each.get_segments()]


@pytest.mark.long
def test_responses_and_limits(dt):
    plants = [ct.c2d(plant, dt / 100) for plant in PLANTS] if dt else PLANTS
    goals = [
        PeakGain("y", "y", s / 2, band=(0.2, 3), name="$a$"),
        Step("y", "u", target=-1, overshoot=5, undershoot=1, peak=2, settling_time=3),
        Poles(decay_rate=0.5, damping=0.7, max_frequency=3, band=(0, 9)),
        Variance("u", "y", members=1),
        LoopMargins("u", disk=1, gain_margin=2),
    ]
    gain, step, poles, variance, disk, nyquist = ec.plot_goals(plants, UNITY, goals)
    assert (gain.get_title(), gain.title.get_parse_math()) == ("$a$ (1 unstable)", False)
    for k, (omega, size) in enumerate(curves(gain), 1):
        assert_allclose(size[omega < 99], np.abs(omega / (1j * omega + k))[omega < 99], rtol=5e-3)
    assert_allclose(gain.lines[0].get_xydata()[[0, -1]], [[0.2, 0.1], [3, 1.5]])
    for k, (times, y) in enumerate(curves(step), 1):
        assert_allclose(y, -np.exp(-k * times), atol=5e-3)
    levels = sorted(line.get_ydata()[0] for line in step.lines if line.get_linestyle() == "--")
    assert levels == pytest.approx([-2, -1.05, -1.02, -0.98, 0.01, 2])
    assert_allclose(poles.collections[0].get_offsets(), [[-1, 0], [-2, 0]], rtol=5e-3)
    assert len(curves(variance)) == 1
    assert disk.lines[0].get_ydata()[0] == 1
    assert_allclose(curves(nyquist)[0][0], 0, atol=5e-3)
    gain.figure.canvas.draw()


@pytest.mark.long
def test_a_design_brings_its_members_and_goals():
    axes = plt.subplots(2)[1]
    assert list(ec.plot_goals(motor_design(), ax=axes)) == list(axes)
    assert axes[1].get_title() == "LoopMargins speed, open at v"
    with pytest.raises(TypeError, match="needs a design from tune"):
        ec.plot_goals(PLANTS)
