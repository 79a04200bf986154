"""Plant functions on joblib's workers give what they give here."""

import os
import threading

import joblib
import numpy as np
import pytest
from helpers import Ensemble
from numpy.testing import assert_array_equal

import ensemble_ctrl as ec

RANGES = {"damping": (-1, 1)}


@pytest.mark.long
def test_other_processes_make_the_same_members():
    here = os.getpid()
    where = Ensemble.from_function(lambda a: (a, float(os.getpid() == here)), [1, 2, 3], n_jobs=2)
    assert (where.stack.A.ravel().tolist(), where.stack.B.any()) == ([1, 2, 3], False)
    one, two = (Ensemble.from_ranges(ec.models.oscillator, RANGES, 8, n_jobs=n) for n in (1, 2))
    assert_array_equal(one.A, two.A)
    assert (one.state_labels, one.parameters) == (two.state_labels, two.parameters)
    one, two = (
        ec.worst_case(ec.models.oscillator, RANGES, [1, 2], samples=8, n_jobs=n) for n in (1, 2)
    )
    assert one == two


@pytest.mark.long
def test_an_error_on_a_worker_names_its_member():
    with pytest.raises(FloatingPointError) as caught, np.errstate(all="raise"):
        Ensemble.from_function(lambda a: (1 / np.float64(a), 1), [1, 0, 2], n_jobs=2)
    assert "member 1" in caught.value.__notes__[0]


def test_only_none_follows_joblibs_configuration():
    here = threading.get_ident()

    def plant(a):
        return a, float(threading.get_ident() == here)

    with joblib.parallel_config("threading", n_jobs=2):
        assert Ensemble.from_function(plant, [1, 2]).B.all()
        assert not Ensemble.from_function(plant, [1, 2], n_jobs=None).B.any()


@pytest.mark.parametrize("n_jobs", [0, 1.5, "all"])
def test_a_bad_number_of_workers(n_jobs):
    with pytest.raises(ValueError, match="n_jobs must be"):
        Ensemble.from_function(lambda a: (a, 1), [1], n_jobs=n_jobs)
