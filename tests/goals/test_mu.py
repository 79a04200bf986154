"""The bound on mu as a goal, against SLICOT and the problems of Skogestad and Postlethwaite."""

import control as ct
import numpy as np
import pytest
import slycot
from diagrams import (
    DISTILLATION,
    DISTILLATION_GAINS,
    ROBUST_PERFORMANCE,
    WEIGHTS,
    along,
    pair,
    parts_of,
)
from hypothesis import given
from hypothesis import strategies as st
from responses import response

import ensemble_ctrl as ec
from ensemble_ctrl import blocks, goals
from ensemble_ctrl.analysis.frequency.matrix_sizes import smooth_mu


def bound(M, structure):
    return slycot.ab13md(M, np.array(structure), np.full(len(structure), 2))[0]


@given(st.integers(0, 10**6), st.sampled_from([(1, 1, 2), (2, 2), (1,) * 5]))
def test_the_smooth_bound_is_near_slicots_and_has_its_gradient(seed, structure):
    random, shape = np.random.default_rng(seed), (sum(structure),) * 2
    M, change = (
        random.standard_normal((2, *shape, 2)) @ [1, 1j] * 10 ** random.uniform(-1, 1, shape)
    )
    value, gradient = smooth_mu(M, structure)
    assert 0.998 <= value / bound(M, structure) <= 1.01
    ahead, behind = (smooth_mu(M + step * change, structure)[0] for step in (1e-4, -1e-4))
    slope = np.trace(gradient @ change).real
    assert (ahead - behind) / 2e-4 == pytest.approx(slope, abs=5e-3 * value)


def test_the_inverse_controller():
    inverse = np.linalg.inv(DISTILLATION_GAINS)
    signals = {"inputs": pair("y"), "outputs": pair("c")}
    controller = ct.ss(np.zeros((2, 2)), np.eye(2), -0.7 * inverse, -52.5 * inverse, **signals)
    report = ec.check_goals(DISTILLATION, [controller, *WEIGHTS], ROBUST_PERFORMANCE)
    assert report.values[0, 0] == pytest.approx(5.7726, rel=2e-3)
    assert "mu at 1.4" in repr(report)


@pytest.mark.long
def test_the_column_is_tuned_without_a_scaling():
    design = ec.tune(
        DISTILLATION, [blocks.Dynamic("y", pair("c"), 6), *WEIGHTS], ROBUST_PERFORMANCE
    )
    loop = along(parts_of(design, DISTILLATION), pair("u") + pair("y"), pair("zi") + pair("zp"))
    found = max(bound(M, [1, 1, 2]) for M in response(loop, np.geomspace(1e-5, 1e4, 500)))
    assert loop.poles().real.max() < 0
    assert found == pytest.approx(design.report.worst_cost, rel=2e-3)
    assert found <= 0.99


def test_blocks_need_not_be_square():
    """From an uncertain input and a load, to that input and two errors."""
    plant = ct.ss(-1, [[1, 2]], [[1], [3]], 0, inputs=["u", "d"], outputs=["y", "z"])
    goal = goals.Mu(["u", "d"], ["u", "y", "z"], [1, (1, 2)], band=(1, 1))
    gain = ct.ss([], [], [], -1, inputs="y", outputs="u")
    M = response(along([plant, gain], ["u", "d"], ["u", "y", "z"]), np.ones(1))[0]
    wanted = bound(np.pad(M, ((0, 0), (0, 1))), [1, 2])
    assert ec.check_goals(plant, gain, goal).values == pytest.approx(wanted, rel=1e-6)


def test_the_satellite_has_half_its_margin_at_inputs_and_outputs_together():
    plant = ct.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0)
    margins = [goals.LoopMargins(at, disk=1) for at in ("u", ["u", "y"])]
    values = ec.check_goals(plant, ct.ss([], [], [], np.eye(2)), margins).values
    assert 1 / values[:, 0] == pytest.approx([0.0998, 0.0498], abs=1e-4)


def test_bad_structures():
    for structure in (2, [], [(1, 2, 3)], [0], [1.5]):
        with pytest.raises((TypeError, ValueError), match="structure"):
            goals.Mu("u", "y", structure)
    with pytest.raises(ValueError, match="structure has 3 inputs and 3 outputs, but it names 2"):
        ec.check_goals(DISTILLATION, ct.ss([], [], [], np.eye(2)), goals.Mu("u", "y", [1, 2]))
