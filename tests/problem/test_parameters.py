"""Tables of parameters have a member in each row."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
from helpers import Ensemble, oscillators
from numpy.testing import assert_allclose, assert_array_equal

import ensemble_ctrl as ec

DAMPING = [-3, -2, -1]
HEAT = pd.DataFrame({"modes": [2, 2], "reaction": [0.5, 1.0]}, index=["cold", "hot"])


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame(DAMPING),
        pd.DataFrame({"damping": DAMPING}, index=[7, 0, 7]),
        pd.Series(DAMPING, index=["rows", "columns", "x"]),
        np.rec.fromarrays([DAMPING], names="damping"),
        np.rec.fromarrays([[DAMPING]], names="damping"),
    ],
)
def test_one_column(table):
    design = Ensemble.from_function(ec.models.oscillator, table).tune_lqr()
    assert_array_equal(design.ensemble.stack.A, oscillators(DAMPING).stack.A)
    assert_allclose(design.K, [[0.6539, 5.4228]], atol=5e-5)


@pytest.mark.parametrize("table", [HEAT, HEAT.to_records(index=False)])
def test_named_columns_are_keywords_and_keep_their_types(table):
    ensemble = Ensemble.from_function(ec.models.heat, table)
    rows = ({"modes": 2, "reaction": 0.5}, {"modes": 2, "reaction": 1.0})
    assert ensemble.parameters == rows
    assert type(ensemble.parameters[0]["modes"]) is int
    assert Ensemble(ensemble.members, parameters=table).parameters == rows
    assert Ensemble.from_matrices(ensemble.stack.A, [1, 1], parameters=table).parameters == rows
    assert ec.plot_sweep(ensemble, 0, parameter=1).get_xlabel() == "reaction"


def test_unnamed_columns_are_one_argument():
    ensemble = Ensemble.from_function(lambda row: (row[0], row[1]), pd.DataFrame([[1, 2], [3, 4]]))
    assert ensemble.stack.B.ravel().tolist() == [2, 4]


@pytest.mark.parametrize(
    "plant", [lambda row: row[::-1], lambda row=(1, 1): row[::-1], lambda modes: modes[::-1]]
)
def test_a_function_of_the_whole_record_still_gets_it(plant):
    ensemble = Ensemble.from_function(plant, HEAT.to_records(index=False))
    assert ensemble.stack.A.ravel().tolist() == [0.5, 1]


def test_a_matlab_struct_array(tmp_path):
    scipy.io.savemat(tmp_path / "p.mat", {"p": np.rec.fromarrays([DAMPING], names="damping")})
    ensemble = Ensemble.from_function(
        ec.models.oscillator, scipy.io.loadmat(tmp_path / "p.mat")["p"]
    )
    assert_array_equal(ensemble.stack.A, oscillators(DAMPING).stack.A)


@pytest.mark.parametrize(
    ("columns", "message"), [(["a", "a"], "distinct names"), (["a", 1], "all have names, or none")]
)
def test_columns_that_cannot_be_keywords(columns, message):
    with pytest.raises(ValueError, match=message):
        Ensemble([(1, 1)], parameters=pd.DataFrame([[1, 2]], columns=columns))


@pytest.mark.parametrize("picked", [[1, 2], [False, True, True]])
def test_a_table_selects_by_its_rows(picked):
    assert oscillators(DAMPING).select(pd.DataFrame(picked)).parameters == (-2, -1)
