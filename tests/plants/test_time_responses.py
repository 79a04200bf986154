"""The search's step responses, against the matrix exponential and matrix powers."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from ensemble_ctrl.plants import time_responses
from ensemble_ctrl.plants.time_responses import Samples, simulated

SWINGING = np.array([[-0.3, 2], [-2, -0.3]])
LOOPS = {
    "distinct": scipy.linalg.block_diag(SWINGING, -1, -3),
    "two equal axes": scipy.linalg.block_diag(SWINGING, SWINGING),
    "defective": np.eye(4, k=1) - np.eye(4),
}


def step_at(F, B, C, time, dt):
    identity = np.eye(len(F))
    moved = np.linalg.matrix_power(F, round(time / dt)) if dt else scipy.linalg.expm(F * time)
    return (C @ (moved - identity) @ np.linalg.solve(F - bool(dt) * identity, B)).item()


@pytest.mark.parametrize("name", LOOPS)
def test_many_small_changes_have_their_true_effects(name, dt, monkeypatch):
    """They come from the eigenvalues, unless the eigenvectors are parallel."""
    points, motion = [], time_responses._motion

    def counted(modes, F, *stacks, **options):
        points.append(len(F))
        return motion(modes, F, *stacks, **options)

    monkeypatch.setattr(time_responses, "_motion", counted)
    random = np.random.default_rng(0)
    own = scipy.linalg.expm(LOOPS[name] * dt) if dt else LOOPS[name]
    F, B, C = (
        M + 1e-7 * random.normal(size=(30, 1, *M.shape)) * (np.arange(30) > 0)[:, None, None, None]
        for M in (own, np.ones((4, 1)), np.array([[1.0, 2, -1, 3]]))
    )
    samples = simulated((F, B, C, np.zeros((30, 1, 1, 1))), dt, 1.0, impulse=False, time=None)
    assert (max(points) == 30) == (name == "defective")
    at = np.searchsorted(samples.times, [0.5, 2, 7])
    wanted = np.array(
        [[step_at(*M, t, dt) for t in samples.times[at]] for M in zip(F[:, 0], B[:, 0], C[:, 0])]
    )
    found = samples.values[:, 0, at]
    assert_allclose(found[0], wanted[0], rtol=1e-5)
    assert_allclose(found - found[0], wanted - wanted[0], rtol=1e-3, atol=1e-11)


def test_a_mode_that_the_response_lacks_gets_no_samples():
    F = scipy.linalg.block_diag(-1, [[-0.01, 50], [-50, -0.01]])[None, None]
    lacking, showing = (
        simulated((F, np.ones((3, 1)), np.array([[1, c, 0]]), 0), 0, 1.0, impulse=False, time=None)
        for c in (0, 1)
    )
    assert 5 * len(lacking.times) < len(showing.times)
    assert_allclose(lacking.values[0, 0], 1 - np.exp(-lacking.times), atol=1e-6)


def test_the_time_before_a_start_gives_no_pieces():
    """Copies of one piece would take the places of the others in a step of the descent."""
    times = np.linspace(0, 1000, 100_001)
    samples = Samples(times, np.exp(-times / 100)[None, None], 0.0, 1.0)
    pieces = samples.maxima(samples.values, 6.0)[0, 0]
    assert pieces[0] == pytest.approx(np.exp(-0.06))
    assert (np.diff(pieces) < 0).all()
