"""Each block is the system that its docstring states, and its Jacobian is right."""

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ensemble_ctrl.blocks import PID, Custom, Dynamic, Free, Gain
from ensemble_ctrl.blocks.assembled import Assembled, SignalSizes
from ensemble_ctrl.blocks.parameter import Coordinates, Parameter

Y, U = ["y1", "y2"], ["u1", "u2", "u3"]


def assembled(block, dt):
    block = block._connected("block", (), dt)
    sizes = dict(zip(block.inputs + block.outputs, 10.0 ** np.arange(-2, 6)))
    return Assembled([block], SignalSizes(sizes, 3.0))


@pytest.mark.parametrize("reference", [None, "r"])
@pytest.mark.parametrize("outputs", [U[:1], U[:2], U])
@pytest.mark.parametrize("kind", ["p", "pi", "pd", "pid"])
def test_a_pid_is_its_formula(kind, outputs, reference, dt):
    weights = {"b": None, "c": None} if reference else {}
    block = assembled(PID(Y, outputs, kind=kind, reference=reference, Tf=Free(), **weights), dt)
    [fixed] = block.examples
    kp, ki, kd, Tf, b, c = fixed.parameters.values()
    point = np.exp(2j * dt) if dt else 2j
    s = (point - 1) / (point * dt) if dt else point
    on_y = kp + ki / s + kd * s / (Tf * s + 1)
    wanted = np.hstack([-on_y, kp * b + ki / s + kd * c * s / (Tf * s + 1)]) if reference else on_y
    assert_allclose(fixed.system()(point, squeeze=False), wanted, rtol=1e-10)
    assert fixed.order == min(2, len(outputs)) * ("i" in kind) + 2 * ("d" in kind)
    assert (np.any(ki), np.any(kd)) == ("i" in kind, "d" in kind)


def test_the_default_filter_is_a_tenth_of_the_longest_derivative_time():
    for kp, kd, Tf in ((-2, -3, 0.15), (np.diag([1, 4]), np.diag([2, 4]), 0.2)):
        block = PID(Y[: np.ndim(kp) or 1], U[: np.ndim(kp) or 1], kp=kp, ki=0, kd=kd)
        assert assembled(block, 0).examples[0].parameters["Tf"] == pytest.approx(Tf)


def test_masks_hold_entries():
    [gain] = assembled(Gain(Y, U[:2], K=[[1, 2], [3, 4]], free=np.eye(2)), 0).examples
    assert (gain.matrix == [[1, 2], [3, 4]]).tolist() == [[False, True], [True, False]]
    [pid] = assembled(PID(Y, U[:2], kind="pi", free=[[1, 1], [0, 0]]), 0).examples
    assert pid.order == 1
    assert not pid.parameters["kp"][1].any()


def notch(frequency, depth):
    return ct.tf([1, depth * frequency, frequency**2], [1, frequency, frequency**2])


def observer(L):
    return ct.ss(-np.diag(L), np.diag(L), [[1, 2]], 0)


def row(a):
    return ct.tf([[[a], [1, a]]], [[[1], [2, a, 1]]])


@pytest.mark.parametrize(
    ("function", "inputs", "parameters"),
    [
        (notch, "y", {"frequency": Free(low=10, high=1e3), "depth": Free(high=0.5)}),
        (observer, Y, {"L": Free([1, 2], 0)}),
        (row, Y, {"a": Free(high=-3)}),
        (lambda k, held: k * held, "y", {"k": None, "held": 2}),
    ],
)
def test_a_custom_block_is_its_function(function, inputs, parameters):
    [fixed] = assembled(Custom(function, inputs, "u", parameters), 0).examples
    wanted = function(**fixed.parameters)
    assert_allclose(fixed.system()(7j), wanted(7j) if callable(wanted) else wanted)


def test_a_custom_block_has_no_matrix_outside_its_domain():
    block = assembled(Custom(lambda T: ct.tf(1 / (T + 1), [T, 1]), "y", "u", {"T": None}), 0)
    finite = np.isfinite(block.gains(np.array([[1.0], [0], [-1]]))).all(axis=(1, 2))
    assert finite.tolist() == [True, False, False]


BLOCKS = {
    "gain": Gain(Y, U, K=Free(low=-1e3, high=1e4), free=[[1, 0], [0, 1], [1, 1]]),
    "pid": PID("y", "u", reference="r", b=None, c=Free(low=0, high=1)),
    "pid matrices": PID(Y, U[:2]),
    "dynamic": Dynamic(Y, "u", 2),
    "custom": Custom(notch, "y", "u", {"frequency": Free(3, 1), "depth": None}),
}


@pytest.mark.parametrize("name", BLOCKS)
def test_the_chain_rule_agrees_with_differences_of_the_tuned_system(name, dt):
    block = assembled(BLOCKS[name], dt * (name != "custom"))
    x, random = block.generic, np.random.default_rng(0)
    weights, move = random.standard_normal(block.shape), 1e-5 * random.standard_normal(len(x))
    ahead, behind = (block.scaling.from_user(block.fixed(x + d)[0].matrix) for d in (move, -move))
    slopes = block.chain_rule(x[None], weights[None, None])[0, 0]
    assert slopes @ move == pytest.approx((weights * (ahead - behind)).sum() / 2, rel=1e-5)


@given(
    st.sampled_from([None, -1e6, -2, 0]),
    st.sampled_from([None, 1, 1e6]),
    st.floats(0.01, 0.9),
    st.floats(-1e4, 1e4),
)
def test_coordinates_keep_the_bounds_and_reach_all_between(low, high, value, x):
    parameter = Parameter.read(Free(None, low, high), "k", ())
    coordinates = Coordinates([parameter], [0.3])
    assert parameter.low <= coordinates.values(np.array([x])) <= parameter.high
    assert coordinates.values(coordinates.point(np.array([value]))) == pytest.approx(value)


def test_a_start_of_zero_does_not_lower_the_order():
    block = Custom(lambda k, i: k + i / ct.tf("s"), "y", "u", {"k": Free(1), "i": Free(0)})
    assert assembled(block, 0).order == 1
