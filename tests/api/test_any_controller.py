"""Every check takes a design with states, or any python-control system."""

import re

import control as ct
import numpy as np
import pytest
import scipy.linalg
from helpers import Ensemble, random_ensemble, scalar_plant, seeds, squared_h2
from hypothesis import given, settings
from numpy.testing import assert_allclose

import ensemble_ctrl as ec

LEAD = ct.tf([6, 2], [1, 4])


def plant(damping):
    return ec.models.oscillator(damping)["position", :]


@pytest.fixture(scope="module")
def lqg():
    return ec.tune_lqg(plant(-0.2), 1, 0.1, 1, 0.01, G=[0, 1])


@pytest.fixture(scope="module")
def h2():
    return ec.tune_h2(scalar_plant(1), 1, 1)


def same_poles(first, second):
    assert_allclose(np.poly(first), np.poly(second), rtol=1e-8, atol=1e-10)


@settings(max_examples=10)
@given(seeds)
def test_a_system_closes_the_loop_as_ct_feedback_does(seed):
    dt = 0.1 * (seed % 2)
    ensemble = random_ensemble(seed, dt, p=2, shift=6)
    C = 0.01 * random_ensemble(seed + 1, dt, 1, n=2, p=2, shift=6).members[0]
    C = ct.ss(C.A, C.B, C.C, C.D, dt)
    report, closed = ensemble.evaluate(C, 2, 3), ensemble.closed_loop(C)
    for index, member in enumerate(ensemble.members):
        loop = ct.feedback(member, C)
        same_poles(report.poles[index], loop.poles())
        assert_allclose(closed.members[index](2j), loop(2j))
        u = -np.hstack([np.zeros((2, 3)), C.C]) - C.D @ loop.C
        z = np.vstack([2**0.5 * np.eye(3, 5), 3**0.5 * u])
        assert report.cost[index] == pytest.approx(
            squared_h2(ct.ss(loop.A, np.eye(5, 3), z, 0, dt))
        )


@pytest.mark.long
def test_margins_and_proofs_of_a_transfer_function():
    ensemble = Ensemble(map(plant, (-0.2, 0.5)))
    omega = np.geomspace(0.1, 10, 500)
    expected = [ct.disk_margins(LEAD * P, omega)[0] for P in ensemble.members]
    assert_allclose(ensemble.disk_margins(LEAD, omega).disk_margin, expected)
    P = ensemble.certify(LEAD).P
    for F in ensemble.closed_loop(LEAD).stack.A:
        assert np.linalg.eigvalsh(F.T @ P + P @ F).max() < 0
    # s^3 + (4 + d) s^2 + (7 + 4 d) s + 6 is stable for d above the larger root of Routh's test.
    limit = np.roots([4, 23, 22]).max()
    assert ec.stability_range(plant(0), plant(-1), LEAD)[1] == pytest.approx(-limit)
    for low, stable in ((limit + 0.01, True), (limit - 0.01, False)):
        worst = ec.worst_case(lambda d: ct.tf(1, [1, d, 1]), {"d": (low, 1)}, LEAD, samples=4)
        assert worst.stable == stable


def test_a_design_brings_its_cost_unless_another_is_asked_for(lqg):
    others = Ensemble(map(plant, (-0.2, 0.4)))
    assert others.evaluate(lqg).cost[0] == pytest.approx(lqg.report.cost[0])
    assert "steady mean" in repr(others.evaluate(lqg))
    assert_allclose(others.evaluate(lqg, 1).cost, others.evaluate(lqg.controller()).cost)
    worst = ec.worst_case(plant, {"damping": (-0.2, 0.4)}, lqg, samples=4)
    assert worst.cost == pytest.approx(others.evaluate(lqg).worst_cost)
    assert others.certify(lqg)
    assert ec.stability_range(plant(-0.2), plant(0.4), lqg)[1] > 1
    own = Ensemble([ec.models.oscillator(d) for d in (-0.2, 0.4)]).evaluate(0)
    assert_allclose(others.evaluate(lqg, 1).optimal_cost, own.optimal_cost)


def test_a_comparison_has_one_cost(lqg):
    ensemble = Ensemble([plant(-0.2)])
    table = ensemble.compare({"lead": LEAD, "lqg": lqg})
    assert repr(table).startswith("steady mean")
    assert table["lead"].cost > table["lqg"].cost == pytest.approx(lqg.report.cost)
    mixed = ensemble.compare({"lqg": lqg, "lqr": ensemble.tune_lqr()})
    assert_allclose(mixed["lqg"].cost, ensemble.evaluate(lqg.controller()).cost)
    assert "steady" not in repr(mixed)


def test_a_design_fits_plants_with_and_without_w_and_z(h2):
    other, C = scalar_plant(0.8), h2.controller()
    assert_allclose(h2.closed_loop(other)(1j), other.lft(-C, 1, 1)(1j))
    assert_allclose(h2.closed_loop(ct.tf(other[2, 2]))(1j), ct.feedback(other[2, 2], C)(1j))
    full, bare = Ensemble([other]), Ensemble([other[2, 2]])
    assert full.evaluate(h2).cost[0] == pytest.approx(squared_h2(other.lft(-C, 1, 1)))
    margin = ct.disk_margins(C * other[2, 2], omega := np.geomspace(0.1, 10, 99))[0]
    for ensemble, K in ((full, h2), (full, C), (bare, h2), (bare, C)):
        assert_allclose(ensemble.disk_margins(K, omega).disk_margin, margin)
        assert ensemble.certify(K)
    table = full.compare({"h2": h2, "proper": ct.tf([2, 4], [1, 1]), "off": ct.tf(0, 1)})
    assert table["proper"].stable
    assert table["proper"].cost == table["off"].cost == np.inf
    assert "state cost" not in repr(table)
    assert ec.plot_control(full, h2).get_ylabel() == "u[2]"
    assert_allclose(
        h2.report.cost_matrices[0],
        scipy.linalg.solve_continuous_lyapunov(
            (loop := h2.closed_loop().members[0]).A.T, -loop.C.T @ loop.C
        ),
    )


def test_names_place_a_system():
    ensemble = Ensemble([ec.models.oscillator(0)])
    crossed = ct.ss([], [], [], [[3, 1]], inputs=["velocity", "position"])
    assert_allclose(ensemble.evaluate(crossed).cost, ensemble.evaluate([1, 3]).cost)
    damper = ct.tf(3, 1, inputs="velocity")
    assert_allclose(ensemble.closed_loop(damper).A, ensemble.closed_loop([0, 3]).A)
    hidden = Ensemble.from_matrices(ensemble.A, [0, 1], [[0, 2], [1, 1]], states=["a", "b"])
    servo = hidden.tune_lqr(integral_action=[1, 0])
    same_poles(hidden.evaluate(servo.controller(inputs=["a", "b"])).poles[0], servo.E[0])


def test_a_likely_wrong_sign_is_pointed_out(lqg, h2):
    with pytest.warns(ec.EnsembleWarning, match="adds no minus"):
        assert not lqg.ensemble.evaluate(lqg.controller(sign=-1)).stable
    assert lqg.ensemble.evaluate(-lqg.controller(sign=-1)).stable
    with pytest.warns(ec.EnsembleWarning, match="ct.augw measures the error"):
        h2.closed_loop(ct.tf(-1, [1, -1]))


@pytest.mark.parametrize(
    ("K", "options", "message"),
    [
        (LEAD, {}, r"K has 1 input, but the plant has 3 outputs.*inputs=\['y\[2\]'\]"),
        (ct.tf(1, 1, inputs="y[2]"), {}, r"K has 1 output.*outputs=\['fb_u\[2\]'\]"),
        (LEAD.sample(0.1), {}, "K has dt = 0.1.*sample the plants"),
        (ct.tf([1, 0], 1), {}, "K is improper"),
        (ct.frd([1, 1], [1, 2]), {}, "not FrequencyResponseData"),
        ((LEAD, 1, 1), {}, "pass its controller alone"),
        (ct.ss([], [], [], np.eye(3)), {"integral_action": 1}, "contradicts"),
    ],
)
def test_a_system_that_does_not_fit(K, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Ensemble([scalar_plant(1)]).evaluate(K, **options)


def test_a_design_that_does_not_fit(lqg, h2):
    with pytest.raises(ValueError, match=r"ct.c2d\(design.controller"):
        lqg.ensemble.sample(0.1).evaluate(lqg)
    with pytest.raises(ValueError, match="does not fit"):
        h2.closed_loop(ec.models.oscillator(1))


def test_signals_in_another_order_are_never_crossed():
    I, A = np.eye(2), np.diag([1, -1])
    inputs, outputs = ["w1", "w2", "a", "b"], ["z1", "z2", "z3", "z4", "p", "q"]
    C, D = np.vstack([I, 0 * I, I]), np.kron([[0, 0], [0, 1], [0, 0]], I)
    full = ct.ss(A, np.hstack([I, I]), C, D, inputs=inputs, outputs=outputs)
    design, plant = ec.tune_h2(full, 2, 2, order=0), full[["p", "q"], ["a", "b"]]
    for fitting in (plant, ct.ss(A, I, I, 0)):
        assert Ensemble([fitting]).evaluate(design).stable
    for crossed in (full[["q", "p"], ["a", "b"]], full[["p", "q"], ["b", "a"]]):
        with pytest.raises(ValueError, match="disagree in order"):
            design.closed_loop(crossed)

    K = ct.ss([], [], [], np.diag([-3, 0]), inputs=["q", "p"], outputs=["b", "a"])
    with pytest.warns(ec.EnsembleWarning, match="adds no minus") as caught:
        Ensemble([plant]).evaluate(K)
    advised = eval(re.search(r"ct\.ss\(.*\)", str(caught[0].message))[0])
    same_poles(Ensemble([plant]).evaluate(advised).poles[0], [1, -4])
