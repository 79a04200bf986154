"""A stack that has lost an axis of length one must not pass for a shared matrix in silence."""

import re

import numpy as np
import pytest
import scipy.io
from helpers import Ensemble, random_ensemble
from numpy.testing import assert_array_equal

import ensemble_ctrl as ec


def follow(message, pattern, matrices):
    """Return the matrices with the message's advice applied."""
    advice = re.findall(pattern, message)
    assert advice
    return matrices | {name: eval(call, {"np": np}, matrices) for call, name in advice}


@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize(
    ("members", "n", "m", "p", "given"),
    [(3, 2, 1, 2, "AB"), (2, 2, 1, 2, "AB"), (3, 3, 2, 1, "ABC"), (4, 2, 1, 1, "ABCD")],
)
@pytest.mark.filterwarnings("error::ensemble_ctrl.EnsembleWarning")
def test_a_squeezed_stack_is_pointed_out_and_the_advice_works(members, n, m, p, given, axis):
    stack = random_ensemble(0, members=members, n=n, m=m, p=p).stack
    matrices = {name: np.moveaxis(getattr(stack, name), 0, axis).squeeze() for name in given}
    with pytest.raises((ec.EnsembleWarning, ValueError)) as caught:
        Ensemble.from_matrices(**matrices, axis=axis)
    restored = follow(str(caught.value), r"(np\.reshape\((\w), \(.*?\)\))", matrices)
    ensemble = Ensemble.from_matrices(**restored, axis=axis)
    for name in given:
        assert_array_equal(getattr(ensemble.stack, name), getattr(stack, name))


@pytest.mark.parametrize("A", [-np.eye(2), np.dstack([-np.eye(2)] * 3)], ids=["shared", "stacked"])
def test_simplify_cells_and_how_to_say_that_it_is_shared(A, tmp_path):
    scipy.io.savemat(tmp_path / "family.mat", {"A": A, "B": np.arange(6).reshape(2, 1, 3)})
    data = scipy.io.loadmat(tmp_path / "family.mat", simplify_cells=True)
    matrices = {name: data[name] for name in "AB"}
    with pytest.warns(ec.EnsembleWarning, match="3 matrices, each 2-by-1") as caught:
        taken = Ensemble.from_matrices(**matrices, axis=-1)
    assert caught[0].filename == __file__
    shared = follow(str(caught[0].message), r"(np\.stack\(\[(\w)\].*?\))", matrices)
    assert_array_equal(Ensemble.from_matrices(**shared, axis=-1).stack.B, taken.stack.B)


def test_no_warning_where_only_one_reading_is_likely():
    A = random_ensemble(0, members=2, n=2).stack.A
    for B in (np.eye(2), [0, 1], np.ones((2, 1)), np.ones((2, 3))):
        assert Ensemble.from_matrices(A, B, np.eye(2)).nmembers == 2
    assert Ensemble.from_matrices(A[0], A[1]).ninputs == 2


@pytest.mark.parametrize("convert", [np.asarray, np.ndarray.tolist])
def test_a_grid_is_numbered_as_in_the_language_of_its_layout(convert):
    grid = np.array([[1.0, 2, 3], [4, 5, 6]])
    A = np.multiply.outer([[1, 2], [3, 4]], grid)
    last = Ensemble.from_matrices(convert(A), [0, 1], axis=-1, weights=grid)
    first = Ensemble.from_matrices(convert(A.transpose(2, 3, 0, 1)), [0, 1], weights=grid)
    for ens, order in ((last, [1, 4, 2, 5, 3, 6]), (first, [1, 2, 3, 4, 5, 6])):
        assert_array_equal(ens.stack.A, np.multiply.outer(order, [[1, 2], [3, 4]]))
        assert 21 * ens.weights == pytest.approx(order)


def test_a_cell_array_holds_whole_members_on_either_axis():
    cells = np.empty((1, 2), object)
    cells[0] = list(A := np.arange(8.0).reshape(2, 2, 2))
    assert_array_equal(Ensemble.from_matrices(cells, [0, 1], axis=-1).stack.A, A)


@pytest.mark.parametrize(
    ("B", "axis", "message"),
    [
        (np.ones((2, 1, 3, 5)), -1, "A has 5-by-3, B has 3-by-5"),
        (np.ones((2, 1, 15)), -1, "A has 5-by-3, B has 15"),
        (np.ones((2, 1, 5, 3)), 0, "pass axis=-1"),
        (np.ones((2, 1, 5, 3)), 1, "axis must be 0 or -1"),
        (np.full((2, 1, 5, 3), np.nan), -1, "B of member 0 contains NaN"),
        ([10**400, 0], -1, "B contains a number that is too large"),
    ],
)
def test_grids_that_do_not_fit(B, axis, message):
    with pytest.raises(ValueError, match=message):
        Ensemble.from_matrices(np.ones((2, 2, 5, 3)), B, axis=axis)
