"""The ensemble as a container and as a python-control system."""

import copy
import pickle
import tracemalloc

import control as ct
import numpy as np
import pytest
import scipy.linalg
from helpers import Ensemble, oscillators, random_ensemble
from numpy.testing import assert_allclose, assert_array_equal

import ensemble_ctrl as ec


def dense(ensemble):
    stack = ensemble.stack
    A, C = scipy.linalg.block_diag(*stack.A), scipy.linalg.block_diag(*stack.C)
    return ct.ss(A, np.vstack(stack.B), C, np.vstack(stack.D), stack.dt)


def assert_same_system(first, second):
    for name in "ABCD":
        assert_allclose(getattr(first, name), getattr(second, name), atol=1e-12)
    assert first.dt == second.dt


@pytest.mark.parametrize(
    "operation",
    [
        ct.ss,
        lambda sys: sys[1, 0],
        lambda sys: -sys,
        lambda sys: sys + sys,
        lambda sys: 2 * sys,
        lambda sys: sys * np.ones((2, 1)),
        lambda sys: ct.feedback(sys, np.full((2, 6), 0.1)),
        lambda sys: ct.append(sys, sys),
        lambda sys: ct.similarity_transform(sys, 2 * np.eye(9)),
    ],
)
def test_inherited_operations_keep_their_meaning(operation, dt):
    ensemble = random_ensemble(0, dt, p=2)
    assert isinstance(ensemble, ct.StateSpace)
    assert_same_system(operation(ensemble), operation(dense(ensemble)))


def test_inherited_analysis_and_simulation(dt):
    ensemble = random_ensemble(1, dt, p=2, shift=3)
    plain, times = dense(ensemble), np.arange(11) / 10
    assert_allclose(np.sort_complex(ct.poles(ensemble)), np.sort_complex(ct.poles(plain)))
    assert_allclose(ct.tf(ensemble)(2j), plain(2j), rtol=1e-6)
    assert_allclose(
        ct.lqr(ensemble, np.eye(9), np.eye(2))[0], ct.lqr(plain, np.eye(9), np.eye(2))[0]
    )
    ours, theirs = (
        ct.input_output_response(sys, times, np.ones((2, 11)), 1) for sys in (ensemble, plain)
    )
    assert_allclose(ours.outputs, theirs.outputs, atol=1e-9)
    assert len(ct.step_response(ensemble.members, times)) == 3


def test_names_are_kept_and_stacked():
    ensemble = Ensemble.from_function(ec.models.oscillator, [1, 2], name="springs")
    assert ensemble.state_labels == ["m0_position", "m0_velocity", "m1_position", "m1_velocity"]
    assert ensemble.find_output("m1_position") == 2
    for derived in (ensemble, ensemble.select(1), ensemble.sample(0.1), ensemble.closed_loop(0)):
        member = derived.members[0]
        assert type(member) is ct.StateSpace
        assert member.state_labels == member.output_labels == ["position", "velocity"]
        assert member.input_labels == ["force"]
    named = Ensemble.from_matrices(np.eye(2), [0, 1], states=["a", "b"], inputs="f")
    assert named.members[0].output_labels == ["a", "b"]


def test_weights_are_normalized_and_follow_selection():
    ensemble = Ensemble([(1, 1), (2, 1), (3, 1)], weights=[1, 1, 2], parameters=["a", "c", "d"])
    assert_allclose(ensemble.weights, [0.25, 0.25, 0.5])
    for indices in ([0, 2], slice(0, None, 2), np.array([True, False, True]), iter([0, -1])):
        part = ensemble.select(indices)
        assert_allclose(part.weights, [1 / 3, 2 / 3])
        assert part.parameters == ("a", "d")
        assert_array_equal(part.stack.A.ravel(), [1, 3])
    again = Ensemble(ensemble, weights=[1, 1, 1])
    assert again.parameters == ensemble.parameters
    assert_allclose(again.weights, 1 / 3)


@pytest.mark.parametrize("method", ["zoh", "bilinear", "euler"])
def test_sample_matches_python_control(method):
    ensemble = random_ensemble(2, p=1)
    sampled = ct.sample_system(ensemble, 0.05, method)
    assert isinstance(sampled, Ensemble)
    assert_allclose(sampled.weights, ensemble.weights)
    for ours, member in zip(sampled.members, ensemble.members):
        assert_same_system(ours, member.sample(0.05, method))


def test_from_function_passes_dicts_as_keywords_and_copies_buffers():
    buffer = np.zeros((1, 1))

    def plant(a, b):
        buffer[:] = a
        return buffer, b

    stack = Ensemble.from_function(plant, [{"a": 1, "b": 2}, {"a": 3, "b": 4}]).stack
    assert_array_equal([stack.A.ravel(), stack.B.ravel()], [[1, 3], [2, 4]])


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, Ensemble.copy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_copies_are_whole_and_independent(duplicate, dt):
    ensemble = oscillators([1, 2], dt)
    ensemble.update_names(inputs="push", outputs=list("abcd"))
    other = duplicate(ensemble)
    assert_same_system(other, ensemble)
    assert (other.input_labels, other.output_labels, other.parameters) == (
        ["push"],
        list("abcd"),
        (1, 2),
    )
    assert other.updfcn.__self__ is other
    assert not other.stack.A.flags.writeable


def test_a_huge_ensemble_stays_small():
    A = np.random.default_rng(0).normal(size=(100_000, 2, 2))
    tracemalloc.start()
    ensemble = Ensemble.from_matrices(A, [0, 1])
    texts = repr(ensemble), str(ensemble), ensemble._repr_html_(), ensemble._repr_markdown_()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * A.nbytes
    assert all("100,000 members" in text and len(text) < 300 for text in texts)
    assert len(pickle.dumps(ensemble)) < 1.5 * A.nbytes
    with pytest.raises(ValueError, match="limited to 20,000 states"):
        ct.ss(ensemble)


def test_time_bases_combine_as_in_python_control():
    def system(dt):
        return ct.ss(0.5, 1, 1, 0, dt)

    assert Ensemble([system(None), system(True), system(0.1)]).dt == 0.1
    assert Ensemble([system(None), system(0)]).dt == 0
    assert Ensemble(system(True)).dt is True
    assert pytest.approx(1 + 2**0.5) == Ensemble.from_matrices(1, 1, dt=None).ensemble_lqr().K


def test_changes_apply_whole_or_not_at_all(paper):
    assert paper.members is paper.members
    paper.update_names(inputs="push")
    assert paper.members[0].input_labels == ["push"]
    with pytest.raises(AttributeError, match="use sample"):
        paper.dt = 0.1
    with pytest.raises(OSError, match=r"use \.members"):
        paper[0]
