"""Systems from SciPy, SymPy and MATLAB."""

import control as ct
import numpy as np
import pytest
import scipy.io
import scipy.signal
import sympy
from helpers import Ensemble, assert_gain, oscillators
from numpy.testing import assert_allclose

import ensemble_ctrl as ec

DAMPING = (-1, 2)


def matrices(damping):
    return ct.ssdata(ec.models.oscillator(damping))


@pytest.mark.parametrize(
    ("plant", "dt"),
    [
        (lambda d: scipy.signal.StateSpace(*matrices(d)), 0),
        (lambda d: scipy.signal.lti(*matrices(d)).to_discrete(0.1), 0.1),
        (lambda d: scipy.signal.cont2discrete(matrices(d), 0.1), 0.1),
    ],
)
def test_scipys_systems_bring_their_time_base(plant, dt):
    exact = oscillators(DAMPING, dt).ensemble_lqr()
    for ensemble in (Ensemble(map(plant, DAMPING)), Ensemble.from_function(plant, DAMPING)):
        assert ensemble.dt == dt
        assert_gain(ensemble.ensemble_lqr().K, exact.K)
    assert_allclose(exact.closed_loop(plant(2)).A, exact.closed_loop().stack.A[1])
    assert_allclose(
        ec.stability_range(*map(plant, DAMPING), exact.K),
        ec.stability_range(*exact.ensemble.members, exact),
    )
    with pytest.raises(ValueError, match=f"the plant has dt = {dt}"):
        oscillators(DAMPING, 0.5).ensemble_lqr().closed_loop(plant(2))
    with pytest.raises(ValueError, match="mixed time bases"):
        Ensemble([plant(1), ec.models.oscillator(1).sample(0.5)])


def test_one_scipy_system_and_one_that_reuses_its_buffer():
    assert Ensemble(scipy.signal.dlti(0.5, 1, 1, 0)).dt is True
    buffer = np.zeros((1, 1))

    def plant(pole):
        buffer[:] = pole
        return scipy.signal.StateSpace(buffer, 1, 1, 0)

    assert Ensemble.from_function(plant, [1, 2]).stack.A.ravel().tolist() == [1, 2]


def test_what_is_no_state_space_system():
    with pytest.raises(TypeError, match="member 0 .*states are arbitrary"):
        Ensemble([scipy.signal.lti([1], [1, 1])])
    with pytest.raises(TypeError, match="member 1 of systems .* has 6 items"):
        Ensemble([(1, 1), (1, 1, 1, 0, 0.1, 7)])
    with pytest.raises(ValueError, match="dt of member 0 of systems must be finite and >= 0"):
        Ensemble([(1, 1, 1, 0, -1)])


def test_sympy_matrices_need_numbers():
    damping = sympy.Symbol("zeta")
    A, B = sympy.Matrix([[0, 1], [-1, -damping]]), sympy.Matrix([0, 1])
    numeric = [(A.subs(damping, value), B) for value in DAMPING]
    assert_gain(ec.ensemble_lqr(numeric).K, oscillators(DAMPING).ensemble_lqr().K)
    with pytest.raises(TypeError, match="member 1 of systems: A still has the free symbol zeta"):
        Ensemble([numeric[0], (A, B)])
    with pytest.raises(TypeError, match="Q still has the free symbol zeta"):
        ec.ensemble_lqr(numeric, damping)


@pytest.mark.parametrize("kind", ["MatlabOpaque", "MatlabObject"])
def test_a_matlab_object_is_named(kind):
    model = getattr(scipy.io.matlab, kind)(np.zeros(1, [("s0", object), ("arr", object)]))
    for call in (Ensemble, lambda x: Ensemble([x]), lambda x: Ensemble.from_matrices(x, 1)):
        with pytest.raises(TypeError, match="MATLAB object.*ssdata"):
            call(model)
