"""The search's model of each goal: its values against the report, its gradient by differences."""

import control as ct
import numpy as np
import pytest
from diagrams import motor, s
from numpy.testing import assert_allclose

from ensemble_ctrl.api.diagram_reading import read_specification
from ensemble_ctrl.api.functions import read_members
from ensemble_ctrl.blocks import PID, Gain
from ensemble_ctrl.blocks.assembled import Assembled
from ensemble_ctrl.goals import Impulse, LoopMargins, PeakGain, Poles, Step, Variance
from ensemble_ctrl.goals.largest import Largest
from ensemble_ctrl.tuning.diagrams.signal_scaling import scaled_plants, signal_sizes

CONTROLLER = [
    PID("position", "v", reference="r", b=None, Tf=0.2),
    PID("speed", "w", reference="v", kind="pi"),
    Gain("load", "forward"),
    ct.summing_junction(["w", "forward"], "u"),
]
ENTRIES = np.array([2, 0.5, 0.1, 0.9, 6, 3, 0.4])
GOALS = [
    PeakGain("load", "position", s / (s + 0.3)),
    PeakGain(["r", "load"], ["u", "speed"], 9, band=(0.1, 20)),
    PeakGain("r", ["position", "u"]),
    PeakGain("v", "speed", 9 / s, opening="position", members=1),
    Variance(["r", "load"], ["position", "speed"]),
    Step("load", "position", target=0, iae=1),
    Step("r", "position", overshoot=5),
    Step("load", "speed", target=1, undershoot=5),
    Step("r", "position", settling_time=5),
    Step("r", "u", peak=1, members=0),
    Impulse("load", "position", peak=1),
    Impulse("load", "position", settling_time=5, tolerance=0.005),
    LoopMargins(["position", "speed"], sensitivity=2),
    LoopMargins("speed", complementary=2, opening="v"),
    LoopMargins(["u", "position"], disk=0.5),
    LoopMargins("position", gain_margin=2),
    LoopMargins(["u", "v"], phase_margin=40),
    Poles(decay_rate=1),
    Poles(damping=1, opening="v"),
    Poles(max_frequency=1, band=(0, 5)),
]


@pytest.mark.parametrize("goal", GOALS, ids=lambda goal: goal.name)
def test_a_goal_has_its_verified_value_and_its_slope(goal, dt):
    ensemble = read_members([motor(1, dt / 5), motor(1.5, dt / 5)])
    specification = read_specification(ensemble, CONTROLLER, [goal, Variance("load", "speed")], 1)
    block = Assembled(specification.tunable, signal_sizes(specification, 3.0))
    plants, x = scaled_plants(specification, block), block.coordinates.point(ENTRIES)
    move = 1e-4 * x * np.random.default_rng(0).standard_normal(len(x))
    verified = specification.report(block.fixed(x)).values[0]
    for exact in (False, True):
        cost = Largest({0: specification.goals[0]}, exact)
        with np.errstate(all="ignore"):
            terms = cost.evaluate(plants.close(block, np.array([x, x + move, x - move, -x])))
        here, ahead, behind, unstable = terms.values.max(axis=2)
        slopes = terms.gradients[0, [0, 1], terms.values[0].argmax(axis=1)]
        assert_allclose(slopes @ move, (ahead - behind) / 2, rtol=2e-3, atol=1e-9)
        assert unstable.max() == np.inf
        assert ((here > 1) == (verified > 1)).all()
    # A settling time is a whole number of steps, and keeps a reserve.
    timed = "settling_time" in vars(goal).get("limits", ())
    assert_allclose(here, verified, rtol=5e-3 if timed else 2e-3, atol=timed * dt / 25)
