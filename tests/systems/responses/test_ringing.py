"""Dead time beside much faster motion, against roots, dense sweeps and simulations."""

import control as ct
import numpy as np
import pytest
from scipy.special import lambertw

import ensemble_ctrl as ec
from ensemble_ctrl import goals

s = ct.tf("s")


def figures(plant, controller, goal):
    return [figure.values[0] for figure in ec.check_goals(plant, controller, goal)._lines[0][0][1]]


@pytest.mark.parametrize(("delay", "unit"), [(1e-3, 1), (1e-3, 1e3), (1e-3, 1e-3), (4e-3, 1)])
def test_unused_states_do_not_limit_the_decay_rate_of_an_opened_loop(delay, unit):
    """The inner loop's roots solve ``s + 100 + 100 exp(-s L) = 0``."""
    A, B = unit * np.array([[-100, 0], [1, -5]]), [[100 * unit], [0]]
    plant = ct.ss(A, B, np.eye(2), 0, inputs="u", outputs=["v", "y"])
    inner = ct.ss([], [], [], [[1, -1]], inputs=["vr", "v"], outputs="u")
    outer = ct.ss([], [], [], [[-10]], inputs="y", outputs="vr")
    rate = 100 - lambertw(-100 * delay * np.exp(100 * delay)).real / delay
    goal = goals.Poles(decay_rate=50 * unit, opening="vr")
    found = figures(ec.delayed(plant, delay / unit), [inner, outer], goal)
    assert found == pytest.approx([rate * unit], rel=1e-4)


def test_a_plant_that_an_opening_cuts_off_does_not_limit_the_decay_rate():
    plant = ec.delayed(ct.ss(-1, 1, 1, 0, inputs="u", outputs="y"), 1)
    lag = ct.ss(-20, [[1, -20]], 1, 0, inputs=["y", "v"], outputs="v")
    gain = ct.ss([], [], [], -1, inputs="v", outputs="u")
    found = figures(plant, [lag, gain], goals.Poles(decay_rate=1, opening="u"))
    assert found == pytest.approx([40], rel=1e-4)
