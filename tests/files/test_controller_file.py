"""Controllers come back from their files to the last bit, or not at all.

Each file in ``controllers`` is what a release wrote; never write one again.
"""

import contextlib
import json
import math
import os
import stat

import control as ct
import numpy as np
import pytest
import scipy.io
from designs import KINDS, exported, signals
from helpers import ROOT, Ensemble, vanes
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from schedules import frozen, known, known_pid, s

import ensemble_ctrl as ec
from ensemble_ctrl.systems.controller import Controller

formats = pytest.mark.parametrize("suffix", [".json", ".mat"])


def assert_same(loaded, original):
    assert type(loaded) is type(original)
    assert repr(loaded.dt) == repr(original.dt)
    for kind in ("input_labels", "output_labels", "state_labels"):
        assert getattr(loaded, kind) == getattr(original, kind)
    if isinstance(original, ct.StateSpace):
        assert all(getattr(loaded, M).tobytes() == getattr(original, M).tobytes() for M in "ABCD")
    z = np.arange(1.0, original.nstates + 1)
    for u in signals(original, 9).T:
        assert_array_equal(loaded.output(0, z, u), original.output(0, z, u))
        assert_array_equal(loaded.dynamics(0, z, u), original.dynamics(0, z, u))


@formats
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_comes_back_exactly(kind, suffix, tmp_path):
    design, options = exported(kind)
    for sign in ({}, {"sign": -1}):
        design.export(tmp_path / f"c{suffix}", **options, **sign)
        loaded = ec.load_controller(tmp_path / f"c{suffix}")
        assert_same(loaded, design.controller(**options, **sign))
        assert loaded.name == options.get("name", loaded.name)


@formats
@pytest.mark.parametrize("dt", [None, True, 1, 0.1])
def test_time_bases_come_back(dt, suffix, tmp_path):
    design = Ensemble.from_matrices(0.5, 1, dt=dt).nominal_lqr()
    design.export(tmp_path / f"c{suffix}")
    assert_same(ec.load_controller(tmp_path / f"c{suffix}"), design.controller())


@formats
def test_a_sparse_design_comes_back(suffix, tmp_path):
    design = ec.SparseEnsemble([np.diag([0.75, -3])], [1, 1]).ensemble_lqr()
    design.export(tmp_path / f"c{suffix}", sign=-1)
    assert_same(loaded := ec.load_controller(tmp_path / f"c{suffix}"), design.controller(sign=-1))
    assert_array_equal(loaded.D, -design.K)


def test_a_finite_horizon_becomes_a_schedule_on_time(tmp_path):
    ens = Ensemble([(0, 1)])
    ens.finite_horizon_lqr(timepts=np.linspace(0, 2, 21)).export(tmp_path / "c.json")
    loaded, times = ec.load_controller(tmp_path / "c.json"), np.array([-1, 0, 0.5, 1.23, 2, 3])
    gains = [loaded.output(0, [], [1, t])[0] for t in times]
    assert_allclose(gains, np.tanh(2 - times.clip(0, 2)), atol=1e-3)
    with pytest.raises(ValueError, match="at t = 1 the line.*more timepts"):
        ens.finite_horizon_lqr(timepts=[0, 2]).export(tmp_path / "c.json")


def test_the_files_say_their_conventions_and_other_programs_can_read_them(tmp_path):
    design = exported("pid")[0]
    design.export(tmp_path / "c.json", reference=True)
    design.export(tmp_path / "c.mat", reference=True, dt=0.01, sign=-1)
    text, data = json.loads((tmp_path / "c.json").read_text()), scipy.io.loadmat(tmp_path / "c.mat")
    assert [text[key] for key in ("version", "dt", "sign", "integrators")] == [1, 0, 1, 1]
    assert "MINUS the control" in str(text["about"])
    assert "integral of the measurement minus the reference" in str(text["about"])
    expected = ct.c2d(design.controller(sign=-1, reference=True), 0.01)
    system = ct.ss(*(data[M] for M in "ABCD"), data["Ts"].item())
    assert_allclose(system(0.3j), expected(0.3j))


@formats
def test_files_of_version_1_load(suffix):
    loaded = ec.load_controller(ROOT / "tests" / "controllers" / f"v1{suffix}")
    assert (loaded.input_labels, loaded.dt) == (["y[0]", "r[0]", "b"], 0.01)
    # The plants x' = b u have the gains (sqrt(1 + 2 / b), 1), and the trims x0 = u0 = b.
    assert loaded.output(0, [2], [3, 0, 2]) == pytest.approx(2 - math.sqrt(2) - 2, abs=1e-5)
    assert loaded.output(0, [0], [1.5, 0, 1.5]) == pytest.approx(1.5)
    assert loaded.dynamics(0, [2], [3, 1, 2]) == pytest.approx(2.02)


@formats
def test_files_of_version_2_load(suffix):
    """They hold a PID with ``kp = 1 + q``, ``ki = 2 q``, ``kd = 1 / 2`` and the default filter."""
    loaded = ec.load_controller(ROOT / "tests" / "controllers" / f"v2{suffix}")
    assert (loaded.input_labels, loaded.dt) == (["y", "r", "q"], 0.01)
    for q in (0.5, 0.8, 2):
        wanted = ct.c2d(ct.ss(1 + q + 2 * q / s + 0.5 * s / (0.05 / (1 + q) * s + 1)), 0.01)
        assert frozen(loaded, q)(0.9j)[0, 1] == pytest.approx(wanted(0.9j), rel=1e-8)


@formats
@pytest.mark.parametrize("dt", [None, 0.01])
def test_a_scheduled_pid_comes_back_exactly(dt, suffix, tmp_path):
    design, options = known_pid(b=0.5), {"dt": dt, "method": "tustin"}
    design.export(tmp_path / f"c{suffix}", **options)
    assert_same(ec.load_controller(tmp_path / f"c{suffix}"), design.controller(**options))


def test_version_2_is_written_only_where_it_is_needed(tmp_path):
    def version(design):
        design.export(tmp_path / "c.json")
        return json.loads((tmp_path / "c.json").read_text())["version"]

    gain = known(ec.blocks.Gain("y", "u"), K=lambda q: -q)
    assert [version(each) for each in (exported("scheduled")[0], gain, known_pid())] == [1, 1, 2]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 1}, "not a formula"),
        ({"B": [[1, 0], [0, 1]]}, "B must be"),
        ({"basis": ["p[1]"]}, "not a formula"),
    ],
)
def test_a_damaged_file_of_version_2_is_refused(changes, message, tmp_path):
    fields = json.loads((ROOT / "tests" / "controllers" / "v2.json").read_text())
    (tmp_path / "c.json").write_text(json.dumps(fields | changes))
    with pytest.raises(ValueError, match=message):
        ec.load_controller(tmp_path / "c.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_may_be_saved_again_by_an_editor(encoding, tmp_path):
    design, options = exported("static")
    design.export(path := tmp_path / "c.json", **options)
    text = json.dumps(json.loads(path.read_text()), ensure_ascii=False, sort_keys=True, indent=1)
    path.write_text(text, encoding, newline="\r\n")
    assert_same(ec.load_controller(path), design.controller())


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("format", "other", "not a controller that export wrote"),
        ("version", 3, "format version 3.*upgrade"),
        ("offsets", ..., "offsets is missing"),
        ("A", [[math.nan]], "A contains NaN"),
        ("A", [["0"]], "A must hold real numbers"),
        ("A", [[None]], "A must hold real numbers"),
        ("B", [[True, 0, 0]], "not true or false"),
        ("B", [[1, 0]], "B must be 1-by-3"),
        ("D", np.zeros((3, 1, 6)).tolist(), "D must be 6-by-1-by-3"),
        ("dt", -0.1, "dt must be the sampling time"),
        ("dt", None, "needs a time base"),
        ("sign", 0, "sign must be 1 or -1"),
        ("integrators", 2, "integrators must be a whole number from 0 to 1"),
        ("name", 3, "name must be text"),
        ("inputs", ["a"] * 5, "distinct names"),
        ("outputs", "u", "list of texts"),
        ("basis", ["open('x')"] * 6, "not a formula"),
        ("basis", ["+".join(["p[0]"] * 600)] * 6, "too long: the limits are"),
        ("A", [[10**400]], "A contains a number that is too large"),
        ("version", 10**400, "version contains a number that is too large"),
        ("grid", [10**15, 10**15], "knots must be"),
        ("low", json.loads("[" * 600 + "]" * 600), "nested too deeply"),
        ("basis", [], "needs a basis"),
        ("high", [0, 0], "low <= high"),
        ("grid", [9], "grid must be empty"),
        ("knots", [1] * 6, "must increase"),
    ],
    ids=lambda value: f"{value!s:.20}",
)
def test_a_damaged_file_is_refused(field, value, message, tmp_path):
    design, options = exported("scheduled")
    design.export(path := tmp_path / "c.json", **options)
    fields = json.loads(path.read_text()) | {field: value}
    path.write_text(json.dumps({key: item for key, item in fields.items() if item is not ...}))
    with pytest.raises(ValueError, match=f"cannot read .*c.json.*{message}"):
        ec.load_controller(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [("{", "not valid JSON"), ("[]", "not a controller"), ('{"A": 1, "A": 2}', "stands twice")],
)
def test_other_text_is_refused(text, message, tmp_path):
    (tmp_path / "c.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        ec.load_controller(tmp_path / "c.json")


def test_a_failed_export_leaves_the_file_whole(tmp_path, monkeypatch):
    (path := tmp_path / "c.json").write_text("before")
    untraceable = vanes().scheduled_lqr(on="speed", basis=[1, math.sqrt])
    with pytest.raises(ValueError, match=r"basis\[1\] cannot be written.*NumPy's"):
        untraceable.export(path)
    design = exported("static")[0]
    with pytest.raises(ValueError, match="'.' not allowed"):
        design.export(path, inputs=["a.b", "c"])
    with pytest.raises(FileNotFoundError, match="folder .*nowhere"):
        design.export(tmp_path / "nowhere" / "c.json")

    def full_disk(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        design.export(path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("before", [path])


@pytest.mark.skipif(os.name != "posix", reason="needs links and file modes")
def test_a_file_keeps_its_mode_and_its_links(tmp_path):
    (path := tmp_path / "c.json").touch(0o600)
    (link := tmp_path / "link.json").symlink_to(path)
    exported("static")[0].export(link)
    assert link.is_symlink()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert ec.load_controller(path).ninputs == 2


@formats
@pytest.mark.parametrize("dt", [np.int64(2), np.float32(0.5)])
def test_a_numpy_number_may_be_the_sampling_time(dt, suffix, tmp_path):
    ec.nominal_lqr([(0.5, 1, 1, 0, dt)]).export(tmp_path / f"c{suffix}")
    assert ec.load_controller(tmp_path / f"c{suffix}").dt == dt


def test_a_file_that_would_not_load_is_not_written(tmp_path, monkeypatch):
    design = exported("basis")[0]
    monkeypatch.setattr(Controller, "formulas", ["p[0]" + "+1" * 600] * 3)
    with pytest.raises(ValueError, match="c.json' is not written.*too long"):
        design.export(tmp_path / "c.json")
    assert not list(tmp_path.iterdir())


def assert_runs_or_is_refused(path):
    try:
        loaded = ec.load_controller(path)
    except ValueError as error:
        refusal = str(error)
    else:
        refusal = ""
        with np.errstate(all="ignore"), contextlib.suppress(ValueError):  # a term is not finite
            loaded.output(0, np.ones(loaded.nstates), np.ones(loaded.ninputs))
    assert not refusal or refusal.startswith(f"cannot read {str(path)!r}")


@formats
@pytest.mark.parametrize("version", [1, 2])
def test_files_with_changed_bytes_load_or_are_refused(version, suffix, tmp_path):
    sample = (ROOT / "tests" / "controllers" / f"v{version}{suffix}").read_bytes()
    random, path = np.random.default_rng(0), tmp_path / f"c{suffix}"
    for _ in range(300):
        content, at = bytearray(sample), random.integers(len(sample))
        size = random.choice([1, 1, 4])
        content[at : at + size] = random.bytes(random.choice([size, size, size, 0]))
        path.write_bytes(content)
        assert_runs_or_is_refused(path)


FIELDS = json.loads((ROOT / "tests" / "controllers" / "v1.json").read_text())
LEAVES = (
    st.sampled_from([None, True, 10**400, -1, 0, 2, "p[0]", ""])
    | st.floats()
    | st.text("p.é", max_size=3)
)
VALUES = st.recursive(
    LEAVES, lambda x: st.lists(x, max_size=3) | st.fixed_dictionaries({"A": x}), max_leaves=4
)


@pytest.mark.long
@settings(max_examples=100)
@given(st.dictionaries(st.sampled_from(list(FIELDS)), VALUES, min_size=1, max_size=2))
def test_files_with_changed_fields_load_or_are_refused(tmp_path_factory, changes):
    (path := tmp_path_factory.getbasetemp() / "fuzzed.json").write_text(
        json.dumps(FIELDS | changes)
    )
    assert_runs_or_is_refused(path)
