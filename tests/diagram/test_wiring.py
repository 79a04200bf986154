"""The systems between a diagram's signals, against python-control's."""

import control as ct
import numpy as np
import pytest
from diagrams import along, mixed, motor, named, s
from helpers import Ensemble
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ensemble_ctrl.diagram.signals import expanded, links, moving_speeds
from ensemble_ctrl.diagram.wiring import Diagram, Path
from ensemble_ctrl.systems.fixed_block import FixedBlock

CASCADE = [
    ct.summing_junction(["r", "-position"], "e1"),
    named(2 + 0.5 / s, "e1", "v"),
    ct.summing_junction(["v", "-speed"], "e2"),
    named(6 + 3 / s, "e2", "u"),
    named(1 / (s + 7), "u", "probe"),
]
SIGNALS = ["r", "load", "position", "speed", "e1", "v", "e2", "u", "probe"]


def system(plant, parts, path):
    fixed = tuple(FixedBlock._read(part, "part") for part in parts)
    diagram = Diagram(tuple(plant.input_labels), tuple(plant.output_labels), fixed)
    stack = diagram.system(Ensemble([plant]).stack, path)
    own = slice(0 if stack.unused is None else stack.unused[0], None)
    return ct.ss(stack.A[0, own, own], stack.B[0, own], stack.C[0, :, own], stack.D[0])


@pytest.mark.long
@given(
    st.lists(st.sampled_from(SIGNALS), min_size=1, max_size=2, unique=True),
    st.lists(st.sampled_from(SIGNALS), min_size=1, max_size=2, unique=True),
    st.lists(st.sampled_from(SIGNALS[2:]), max_size=2, unique=True),
    st.integers(0, 9),
)
def test_any_path_is_that_of_interconnect(inputs, outputs, opening, seed):
    plant = mixed(motor(1), seed)
    found = system(plant, CASCADE, Path(tuple(inputs), tuple(outputs), tuple(opening)))
    assert_allclose(found(2j), along([plant, *CASCADE], inputs, outputs, opening)(2j), atol=1e-9)


@pytest.mark.parametrize("opening", ["position", "e1", "v"])
@pytest.mark.parametrize("plant", [motor(1), mixed(motor(1))], ids=["physical", "mixed"])
def test_an_opening_removes_the_modes_that_it_cuts_off(opening, plant):
    inner = system(plant, CASCADE, Path(("speed",), ("speed",), (opening,)))
    assert_allclose(np.poly(inner.poles()), [1, 20, 120, 60], rtol=1e-7)


def test_a_slow_mode_of_a_stiff_plant_is_not_taken_for_a_hidden_one():
    plant = ct.ss(np.diag([-1e-6, -1e6, -1]), [[1e-6], [1e6], [1]], [[1, 1, 0], [0, 0, 1]], 0)
    plant = named(plant, "u", ["y", "other"])
    found = system(plant, [named(ct.tf(1, 1), "other", "u")], Path(("u",), ("y",), ("u",)))
    assert found.dcgain() == pytest.approx(2)


def test_a_probe_is_no_part_of_the_loop():
    assert system(motor(1), CASCADE, Path(("r",), ("u",))).nstates == 5


def test_an_algebraic_loop_is_solved_if_it_can_be():
    plant = named(ct.tf([2, 0], [1, 1]))
    assert system(plant, [named(ct.tf(-1, 1), "y", "u")], Path(("u",), ("u",))).D == 1 / 3
    with pytest.raises(
        ValueError, match="algebraic loop through 'y', 'u' is ill-posed on member 0"
    ):
        system(plant, [named(ct.tf(0.5, 1), "y", "u")], Path(("u",), ("u",)))


def test_decoupled_channels_have_no_link_in_any_states():
    plant = mixed(ct.append(ct.ss(1 / (s + 1) ** 2), ct.ss(1e-9 / (s + 3))))
    assert links(Ensemble([plant]).stack).diagonal()[0]
    plant = mixed(ct.append(ct.ss(1 / (s + 1) ** 2), ct.ss(1 / s)))
    assert links(Ensemble([plant]).stack).tolist() == [[True, False], [False, True]]


def test_a_name_stands_for_its_numbered_entries():
    known = ["u", "u[0]", *(f"y[{10 - k}]" for k in range(11))]
    assert expanded(["y", "u", "r"], known) == (*(f"y[{k}]" for k in range(11)), "u", "r")


@pytest.mark.parametrize("order", [2, 3, 4])
def test_integrators_that_rounding_scatters_have_no_speed_and_hide_no_link(order):
    stack = Ensemble([mixed(ct.ss(s**-order))]).stack
    assert not moving_speeds(stack).size
    assert links(stack).all()
