"""The paper's tables and claims, and the example models."""

import numpy as np
import pytest
import scipy.integrate
from helpers import Ensemble, long, oscillators
from numpy.testing import assert_allclose

import ensemble_ctrl as ec

pytestmark = pytest.mark.filterwarnings("ignore::ensemble_ctrl.UnstableMemberWarning")


@pytest.mark.parametrize(
    ("low", "high", "members", "beta2", "beta1"),
    [
        (-1.5, -0.5, 3, 36.2087, 0.3800),
        (-0.5, 0.5, 3, 3.3834, 0.3258),
        (0.5, 1.5, 3, 0.8357, 0.2786),
        (-0.5, 0.5, 5, 12.8909, 0.2531),
        (-0.5, 0.5, 7, 56.7993, 0.2141),
        (-1, 1, 3, 2.8728, 0.3141),
        (-1.5, 1.5, 3, 2.7616, 0.2949),
        (-5, 5, 3, 3.2346, 0.1824),
    ],
)
def test_the_eigenvalue_tables(low, high, members, beta2, beta1):
    bounds = oscillators(np.linspace(low, high, members)).ensemble_lqr(R=0.1).bounds()
    assert (round(bounds.beta2, 4), round(bounds.beta1, 4)) == (beta2, beta1)


@pytest.mark.parametrize(
    ("model", "scale", "x0", "method", "control", "state"),
    [
        ("oscillator", 0.5, [1, 0], "nominal_lqr", "0.066960", "0.572885"),
        ("oscillator", 0.5, [1, 0], "ensemble_lqr", "0.066941", "0.597870"),
        ("oscillator", 4, [1, 0], "nominal_lqr", "2.450360", "2.302543"),
        ("oscillator", 4, [1, 0], "ensemble_lqr", "0.156764", "1.061832"),
        ("cyclic", 1000, [1, 1, -1], "nominal_lqr", "5.7418e+26", "9.0438e+27"),
        ("cyclic", 1000, [1, 1, -1], "ensemble_lqr", "960.0386", "81.6194"),
    ],
)
def test_the_cost_tables(model, scale, x0, method, control, state):
    ensemble = Ensemble.from_function(getattr(ec.models, model), np.linspace(-scale, scale, 5))
    report = ensemble.evaluate(getattr(ensemble, method)(R=0.1), R=0.1, x0=x0, horizon=5)
    for values, printed in ((report.control_cost, control), (report.state_cost, state)):
        style = ".4e" if "e" in printed else f".{len(printed.split('.')[1])}f"
        assert format(values.mean() / 2, style) == printed


def test_the_failing_cyclic_ensemble_fails_at_minus_1000():
    report = Ensemble.from_function(ec.models.cyclic, [-1000, 0, 1000]).ensemble_lqr(R=0.1).report
    assert list(report.unstable) == [0]
    assert report.decay_rate[0] == pytest.approx(-0.719, abs=5e-4)


def test_the_heat_experiment():
    ensemble = Ensemble.from_function(ec.models.heat, np.pi * np.array([-7, -2, 3]) / 12)
    assert ensemble.ensemble_lqr(R=0.1).report.stable
    assert list(ensemble.nominal_lqr(R=0.1).report.unstable) == [2]


@pytest.mark.parametrize("members", [2, 16, long(256)])
def test_the_radius_covers_the_narrow_interval(members):
    design = oscillators(np.linspace(1.475, 1.525, members)).ensemble_lqr(R=0.1)
    assert design.bounds().radius > 0.05


def test_the_heat_actuator_is_the_indicators_sine_series():
    exact = [
        scipy.integrate.quad(lambda s, k=k: np.sin(k * s / 2), 1, 2)[0] / np.pi for k in range(1, 6)
    ]
    assert_allclose(ec.models.heat(0).B.ravel(), exact)


def test_the_mechanical_models():
    # The published matrices of the Control Tutorials' pendulum.
    pendulum = ec.models.cart_pole()
    assert_allclose(pendulum.A[1::2, 1:3], [[-0.1818, 2.6727], [-0.4545, 31.1818]], atol=5e-5)
    assert_allclose(pendulum.B.ravel(), [0, 1.8182, 0, 4.5455], atol=5e-5)
    spring = ec.models.two_mass_spring(3, mass1=2, mass2=6)
    assert spring.poles().imag.max() == pytest.approx((3 / 2 + 3 / 6) ** 0.5)
    assert np.array([0, 0, 2, 6]) @ np.hstack([spring.A, spring.B]) == pytest.approx(
        [0, 0, 0, 0, 1]
    )
