"""One regular plant at full order is solved by Riccati equations, and needs no search."""

import control as ct
import numpy as np
import pytest
from helpers import generalized, swept_peak

import ensemble_ctrl as ec
from ensemble_ctrl.analysis.reports.norm_criteria import HinfCriterion
from ensemble_ctrl.api.functions import read_members
from ensemble_ctrl.problem.generalized_plant import GeneralizedPlant, partition
from ensemble_ctrl.problem.signal_units import ScaledPlant
from ensemble_ctrl.tuning.tuning_problem import TuningProblem

s = ct.tf("s")
pytestmark = pytest.mark.filterwarnings("ignore:connect")


@pytest.fixture
def no_search(monkeypatch):
    monkeypatch.setattr(TuningProblem, "evaluate", lambda *_: pytest.fail("it searched"))


def swept(plant, design):
    closed = plant.lft(design.controller(sign=-1), 1, 1)
    assert closed.poles().real.max() < 0
    response = ct.frequency_response(closed, np.geomspace(1e-9, 1e6, 3000), squeeze=False).frdata
    return np.linalg.norm(response, 2, axis=(0, 1)).max()


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_it_reaches_hinfsyn(seed, no_search):
    plant = generalized(seed, direct=seed == 1)
    design = ec.tune_hinf(plant, 1, 1)
    assert design.converged
    assert design.report.worst_cost == pytest.approx(ct.hinfsyn(plant, 1, 1)[2], rel=2e-3)
    closed = plant.lft(design.controller(sign=-1), 1, 1)
    assert design.report.worst_cost == pytest.approx(swept_peak(closed), rel=1e-6)


def test_a_bilinear_transform_keeps_the_optimum(no_search):
    plant = generalized(1, direct=True)
    sampled = ec.tune_hinf(ct.c2d(plant, 0.1, "tustin"), 1, 1)
    assert sampled.report.worst_cost == pytest.approx(ct.hinfsyn(plant, 1, 1)[2], rel=2e-3)


@pytest.mark.parametrize(("pole", "leak"), [(1e-5, 2e-7), (1e-8, 1e-8), (1e-3, 1e-9)])
def test_poles_that_are_all_but_integrators(pole, leak, no_search):
    """A search over controllers of two states reaches 4.463."""

    def servo(pole, leak):
        return ct.augw(11.2 / ((s + 0.12) * (s + pole)), (s / 1.5 + 20) / (s + leak), ct.tf(1, 1))

    design = ec.tune_hinf(plant := servo(pole, leak), 1, 1)
    assert swept(plant, design) == pytest.approx(design.report.worst_cost, rel=1e-4)
    assert design.report.worst_cost == pytest.approx(4.463, rel=3e-3)


def test_the_hardest_members_controller_may_serve_the_family(no_search):
    hard = generalized(0)
    easy = ct.ss(np.diag([0.5] * (hard.noutputs - 1) + [1]) * hard)
    design = ec.tune_hinf([easy, hard], 1, 1, order=hard.nstates + 1)
    assert design.order == hard.nstates + 1
    assert design.report.worst_cost == pytest.approx(ct.hinfsyn(hard, 1, 1)[2], rel=2e-3)


@pytest.mark.parametrize(
    "plant",
    [
        ct.augw(1 / (s * (s + 1)), (s / 1.5 + 1) / (s + 1e-3), ct.tf(0.1, 1)),
        ct.c2d(ct.augw(1 / (s**2 + 4), (s / 1.5 + 1) / (s + 1e-3), ct.tf(0.1, 1)), 0.05),
        ct.ss([[0, 1], [-1, -0.1]], [[0, 0, 0], [1, 0, 1]], [[0, -0.1], [1, 0]], np.eye(3)[:0:-1]),
    ],
    ids=["integrator", "undamped mode", "notch"],
)
def test_a_zero_on_the_axis_is_left_to_the_search(plant):
    """The Riccati equations would cancel it, and leave a pole on the stability boundary."""
    stack = read_members([plant], None, any_states=True).stack
    member = ScaledPlant.of(GeneralizedPlant.of(stack, partition(stack, 1, 1)))
    assert HinfCriterion().synthesis(member.plant, member.frequency) is None
