"""Designs for members with dead time or data, and what becomes of them."""

import functools

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from responses import (
    COLUMN,
    DELAYS,
    OMEGA,
    column_response,
    is_stable,
    peak,
    response,
    s,
    sampled_data,
    with_pade,
)

import ensemble_ctrl as ec
from ensemble_ctrl import blocks, goals

PI = blocks.PID("y", "u", reference="r", kind="pi")
SLOW, MARGIN = goals.PeakGain("y", "y", s, band=(0, 1e-3)), goals.LoopMargins("u", sensitivity=1.5)
PLANT = 1 / (s + 1) ** 2


def feedback_of(design):
    controller = design.controller()
    return controller[:, : controller.noutputs]


@functools.cache
def mixed_design():
    return ec.tune([ec.delayed(PLANT, 0.5), sampled_data(1.5 * PLANT / (s + 1))], PI, SLOW, MARGIN)


@pytest.mark.long
def test_the_rod():
    """Best known by SLSQP on a dense grid: 0.02729."""
    omega = np.geomspace(1e-3, 1e4, 1401)
    design = ec.tune(
        ct.frd(np.exp(-np.sqrt(1j * omega)), omega),
        blocks.PID("y", "u", reference="r", Tf=0.01),
        goals.PeakGain("y", "y", s, band=(1e-3, 1e-3)),
        goals.LoopMargins("u", sensitivity=1.4, complementary=1.4),
    )
    S = 1 / (1 + np.exp(-np.sqrt(1j * omega)) * feedback_of(design)(1j * omega))
    assert abs(S[0]) / omega[0] <= 1.01 * 0.02729
    assert max(np.abs(S).max(), np.abs(1 - S).max()) <= 1.4 * 1.003


@pytest.mark.long
@pytest.mark.parametrize(("free", "best"), [(None, 2.260), (np.eye(2, dtype=bool), 12.81)])
def test_the_column(free, best):
    """The problem of Boyd, Hast and Astrom (2016), with the best figures known by SLSQP."""
    design = ec.tune(
        ec.delayed(COLUMN, DELAYS),
        blocks.PID("y", "u", reference="r", Tf=0.3, free=free),
        goals.PeakGain("y", "y", s, band=(0, 1e-4)),
        [
            goals.LoopMargins("y", sensitivity=1.4, complementary=1.4),
            goals.PeakGain("r", "u", 0.738),
        ],
    )
    K = response(feedback_of(design), omega := np.geomspace(1e-4, 1e3, 20_000))
    S = np.linalg.inv(np.eye(2) + column_response(omega) @ K)
    assert peak(S[:1]) / omega[0] <= 1.01 * best
    assert max(peak(S) / 1.4, peak(np.eye(2) - S) / 1.4, peak(K @ S) / 0.738) <= 1.003
    assert is_stable(with_pade(COLUMN, DELAYS), feedback_of(design))


@pytest.mark.long
def test_a_mixed_family_gets_the_design_of_its_models():
    found, models = mixed_design(), [with_pade(PLANT, 0.5, 4), 1.5 * PLANT / (s + 1)]
    assert_allclose(found.report.values, ec.check_goals(models, found).values, rtol=1e-3)
    assert found.report.worst_cost <= 1.002 * ec.tune(models, PI, SLOW, MARGIN).report.worst_cost
    assert np.isnan(found.report.decay_rate).tolist() == [False, True]
    again = ec.tune(found.ensemble, PI, SLOW, MARGIN, K0=found)
    assert again.report.worst_cost == pytest.approx(found.report.worst_cost, rel=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["delayed", "measured"])
def test_an_unstable_plant(kind):
    model = 1 / (s - 1) * ct.tf(*ct.pade(0.2, 6))
    plant = (
        ec.delayed(1 / (s - 1), 0.2) if kind == "delayed" else sampled_data(model, unstable_poles=1)
    )
    design = ec.tune(plant, PI, SLOW, goals.LoopMargins("u", sensitivity=2))
    assert is_stable(model, feedback_of(design))
    best = ec.tune(model, PI, SLOW, goals.LoopMargins("u", sensitivity=2))
    assert design.report.worst_cost <= 1.005 * best.report.worst_cost


@pytest.mark.long
@pytest.mark.parametrize(
    "options", [{}, {"max_overshoot": 5}, {"kind": "pi", "min_disk_margin": 1}]
)
def test_a_pid_from_data_is_that_of_the_model(options):
    plant = 1 / (10 * s + 1)
    design = ec.tune_pid(ct.frd(plant, OMEGA), delay=2, **options)
    best = ec.tune_pid(plant, delay=2, **options)
    assert design.report.worst_cost == pytest.approx(best.report.worst_cost, rel=0.01)
    assert ec.check_loop(ec.delayed(plant, 2), design).max_sensitivity <= 1.601
    assert "assumed stable" in repr(design)


@pytest.mark.long
@pytest.mark.parametrize(
    "goal",
    [
        goals.Variance("u", "y"),
        goals.Poles(decay_rate=1),
        goals.Step("u", "y", target=0, settling_time=9),
        goals.Impulse("u", "y", peak=1),
    ],
    ids=lambda goal: goal.name,
)
def test_other_costs_reach_those_of_a_pade_model(goal, dt):
    plant, model = (ct.c2d(ct.ss(G), dt) if dt else G for G in (PLANT, with_pade(PLANT, 1, 6)))
    limits = goals.LoopMargins("u", gain_margin=3, phase_margin=40)
    found, best = (ec.tune(G, PI, goal, limits) for G in (ec.delayed(plant, 1), model))
    assert found.report.worst_cost <= 1.03 * best.report.worst_cost


@pytest.mark.long
def test_a_dead_time_may_have_a_range():
    design = ec.tune(lambda L: ec.delayed(PLANT, L), PI, SLOW, MARGIN, ranges={"L": (0, 1)})
    peaks = ec.check_loop([PLANT] * 5, design, delay=np.linspace(0, 1, 5)).max_sensitivity
    assert 1.49 < peaks.max() <= 1.5


@pytest.mark.parametrize("kind", ["delayed", "measured"])
def test_an_opening_cuts_off_the_integrator_of_such_a_member(kind):
    model = ct.ss([[0, 1], [0, -1]], [0, 1], np.eye(2), 0, inputs="u", outputs=["x", "v"])
    lagging = ct.ss(model * ct.tf(*ct.pade(0.1, 5)), inputs="u", outputs=["x", "v"])
    plant = ec.delayed(model, 0.1) if kind == "delayed" else sampled_data(lagging, integrators=1)
    cascade = [
        blocks.PID("x", "w", reference="r", kind="p", kp=1),
        blocks.PID("v", "u", reference="w", kind="pi", kp=3, ki=2),
    ]
    inner = goals.LoopMargins("v", sensitivity=2, phase_margin=40, opening="w")
    found, wanted = (ec.check_goals(G, cascade, inner).values for G in (plant, lagging))
    assert_allclose(found, wanted, rtol=1e-3)


@pytest.mark.long
def test_a_design_says_when_the_end_of_the_data_limits_it():
    data = sampled_data(1 / (s + 1), np.geomspace(0.01, 20, 200))
    design = ec.tune(data, PI, SLOW, goals.LoopMargins("u", sensitivity=3))
    assert "limit this design: they end at 20" in design.notes[-1]


@pytest.mark.long
def test_an_export_is_checked_on_the_sampled_members(tmp_path):
    design = mixed_design()
    design.export(tmp_path / "pi.h", dt=0.02, output_limits=(-1, 1))
    assert "stable on its 2 members" in (tmp_path / "pi.h").read_text()
    with pytest.warns(ec.EnsembleWarning, match="'LoopMargins u' has the value 1, but sampled"):
        design.export(tmp_path / "pi.json", dt=1.2)
    with pytest.raises(ec.NoStabilizingGainError, match="nothing was written"):
        design.export(tmp_path / "pi.json", dt=12)


def test_a_sampled_member_is_the_sampled_model():
    omega = np.geomspace(0.01, np.pi / 0.3, 9)
    exact = response(ct.c2d(with_pade(PLANT, 0.4, 12), 0.3), omega)
    for member in (ec.delayed(PLANT, 0.4), ec.delayed(sampled_data(PLANT), 0.4)):
        assert_allclose(member.sampled(0.3).at(1j * omega), exact, atol=3e-4)


@pytest.mark.parametrize(
    "call",
    [
        lambda plants: ec.tune_hinf(plants, 1, 1),
        lambda plants: ec.tune_lqg(plants, 1, 1, 1, 1),
        ec.ensemble_lqr,
        ec.tune_lqr,
        ec.EnsembleStateSpace,
    ],
)
def test_the_other_designs_point_to_tune(call):
    for plants in ([ec.delayed(PLANT, 1)], ct.frd(PLANT, OMEGA), mixed_design().ensemble):
        with pytest.raises(TypeError, match=r"member 0 .*needs a rational model\. Use tune"):
            call(plants)


def test_no_approximation_stands_in_for_a_member():
    design = mixed_design()
    for use in (lambda e: e.evaluate(design), lambda e: e.A, ct.poles, lambda e: e.sample(0.1)):
        with pytest.raises(TypeError, match="needs a rational model"):
            use(design.ensemble)
    with pytest.raises(TypeError, match="member 1 is measured, so its loop has no model"):
        design.closed_loop()
    assert design.closed_loop(design.ensemble.members[0]).nstates == 2 + 8 + 1


@pytest.mark.long
def test_the_plots_end_with_the_data():
    design = mixed_design()
    for plot in (ec.plot_bode, ec.plot_nyquist, ec.plot_step):
        assert np.ravel(plot(design.ensemble, design))[0].has_data()
    assert max(ax.get_xlim()[1] for ax in ec.plot_goals(design)) <= OMEGA[-1]


def test_no_pole_of_the_approximant_is_drawn():
    (ax,) = ec.plot_goals(ec.delayed(PLANT, 1), ct.tf(1, 1), goals.Poles(decay_rate=0.1))
    poles = np.ma.compress_rows(ax.collections[0].get_offsets()) @ [1, 1j]
    assert len(poles) >= 2
    assert_allclose((poles + 1) ** 2 * np.exp(poles), -1, rtol=1e-4)


@pytest.mark.long
def test_a_cost_that_wants_no_integral_leaves_its_pole_clear_of_the_origin():
    design = ec.tune(ec.delayed(PLANT, 1), PI, goals.Variance("u", "y"))
    gains = design.blocks["PID"].parameters
    assert gains["ki"] > 1e-6
    best = min(
        ct.norm(ct.feedback(with_pade(PLANT, 1, 6), kp)) ** 2 for kp in np.linspace(0.5, 1, 26)
    )
    assert design.report.worst_cost == pytest.approx(best, rel=5e-3)
