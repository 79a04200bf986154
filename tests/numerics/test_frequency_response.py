"""Responses from Schur forms, and from the members that are too stiff for one."""

import control as ct
import numpy as np
import scipy.signal
from helpers import seeds
from hypothesis import given
from numpy.testing import assert_allclose

from ensemble_ctrl.numerics.frequency_response import Responses, well_scaled


def lags(poles):
    """Return unit lags in series, in companion form, for each row of poles."""
    forms = [scipy.signal.zpk2ss([], -row, row.prod()) for row in poles]
    A, B, C, D = map(np.array, zip(*forms))
    return Responses.of(*well_scaled(A, B, C, A, False), D, 0)


@given(seeds)
def test_lags_over_ten_decades_match_their_product(seed):
    random = np.random.default_rng(seed)
    poles = 10 ** (random.choice([0, 0, 4, 8, 10], (3, 4)) + random.uniform(-0.5, 0.5, (3, 4)))
    points = 1j * poles.min(axis=1, keepdims=True) * np.geomspace(0.1, 10, 5)
    exact = (poles[:, None] / (points[..., None] + poles[:, None])).prod(axis=2)
    assert_allclose(lags(poles).at(points)[..., 0, 0], exact, atol=1e-5)


def test_an_ordinary_member_keeps_its_schur_form_beside_a_stiff_one():
    plants = [ct.ss(*scipy.signal.zpk2ss([], [-1, -0.5, -rate], rate / 2)) for rate in (100, 1e10)]
    loops = [ct.feedback(plant * ct.ss(0, 1, 0.5, 2)) for plant in plants]
    A, B, C, D = (np.array([getattr(loop, M) for loop in loops]) for M in "ABCD")
    responses, L = Responses.of(*well_scaled(A, B, C, A, False), D, 0), (2 - 0.5j) / (-1 + 3j)
    assert responses.stiff.tolist() == [False, True]
    assert_allclose(responses.take(slice(1, 2)).at(np.array([1j])), L / (1 + L))


def test_modal_responses_with_and_without_independent_eigenvectors(dt):
    random, omega = np.random.default_rng(0), np.geomspace(0.01, 20, 9)
    A = np.array([0.3 * random.normal(size=(3, 3)), np.eye(3, k=1) - 0.5 * np.eye(3)])
    B, C, D = (random.normal(size=(2, *shape)) for shape in ((3, 2), (4, 3), (4, 2)))
    responses = Responses.modal(A, B, C, D, dt)
    assert responses.stiff.tolist() == [False, True]
    for found, *member in zip(responses.at(1j * omega), A, B, C, D):
        exact = ct.frequency_response(ct.ss(*member, dt), omega).frdata
        np.testing.assert_allclose(found, np.moveaxis(exact, 2, 0), rtol=1e-10)
