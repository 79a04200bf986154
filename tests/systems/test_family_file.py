"""Families from files, written by SciPy and NumPy, and in the layout of MATLAB's format 7.3."""

import sys

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from helpers import Ensemble
from numpy.testing import assert_array_equal

import ensemble_ctrl as ec

RANDOM = np.random.default_rng(0)
#: As many members as states, so that no size tells the axes apart.
A, B, C, D = (RANDOM.normal(size=shape) for shape in ((3, 3, 3), (3, 3, 1), (3, 2, 3), (3, 2, 1)))


def last(stack):
    return np.moveaxis(stack, 0, -1)


def cells(items, shape=None):
    array = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        array[index] = item
    return array.reshape(shape or (1, -1), order="F")


def put(group, name, value):
    """Store a value as MATLAB does: with reversed axes, and cells as references."""
    kind = "double"
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, item in value.items():
            put(node, field, item)
    elif scipy.sparse.issparse(value):
        node, value = group.create_group(name), scipy.sparse.csc_array(value)
        node.attrs["MATLAB_sparse"], node["jc"] = np.uint64(value.shape[0]), np.uint64(value.indptr)
        if value.nnz:
            node["data"], node["ir"] = value.data, np.uint64(value.indices)
    elif isinstance(value, str):
        codes = np.frombuffer(value.encode("utf-16-le"), "<u2")
        node, kind = group.create_dataset(name, data=codes[:, None]), "char"
    elif not (value := np.atleast_2d(value)).size:
        node = group.create_dataset(name, data=np.uint64(value.shape))
        node.attrs["MATLAB_empty"] = np.uint8(1)
    elif value.dtype == object:
        store = group.file.require_group("#refs#")
        node, kind = group.create_dataset(name, value.T.shape, h5py.ref_dtype), "cell"
        for place in np.ndindex(value.T.shape):
            node[place] = put(store, str(len(store)), value.T[place]).ref
    else:
        parts = np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag")
        node = group.create_dataset(name, data=parts if np.iscomplexobj(value) else value.T)
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def save_hdf5(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.fixture(params=[scipy.io.savemat, save_hdf5], ids=["v7", "v7.3"])
def mat(request, tmp_path):
    def read(**variables):
        request.param(tmp_path / "family.mat", variables)
        return Ensemble.from_file(tmp_path / "family.mat")

    return read


@pytest.fixture
def npz(tmp_path):
    def read(**variables):
        np.savez(tmp_path / "family.npz", **variables)
        return Ensemble.from_file(str(tmp_path / "family.npz"))

    return read


def assert_members(ens, *stacks):
    for name, stack in zip("ABCD", stacks):
        assert_array_equal(getattr(ens.stack, name), stack, strict=True)


def test_the_format_tells_the_axis(mat, npz):
    assert_members(mat(A=last(A), B=last(B), C=last(C), D=last(D), note="any"), A, B, C, D)
    assert_members(npz(A=A, B=B, C=C, D=D), A, B, C, D)
    assert_members(mat(a=last(A), b=last(B), c=last(C), d=0), A, B, C, 0 * D)


def test_a_matrix_is_shared_though_it_could_be_a_stack_of_columns(mat):
    assert_members(mat(A=last(A), B=A[0]), A, np.array([A[0]] * 3))
    assert_members(mat(A=A[0], B=A[1], C=np.zeros((0, 0))), A[:1], A[1:2], np.eye(3)[None])


def test_cells_structs_and_sparse_entries(mat):
    sparse = cells([*map(scipy.sparse.csc_array, A[:2]), A[2]], (3, 1))
    assert_members(mat(A=sparse, B=last(B), C=cells(C), D=scipy.sparse.csc_array((2, 1))), A, B, C)
    assert_members(mat(A=scipy.sparse.csc_array(A[0]), B=cells(B)), A[[0, 0, 0]], B)
    assert mat(models={"A": cells(A), "B": cells([B[0]])}, Ts=0.5).dt == 0.5


def test_a_struct_array(tmp_path):
    models = np.array([(*each, 0.1) for each in zip(A, B)], [(k, object) for k in ("A", "B", "Ts")])
    scipy.io.savemat(tmp_path / "f.MAT", {"models": models}, appendmat=False)
    ens = Ensemble.from_file(tmp_path / "f.MAT", states=["a", "b", "c"], weights=[1, 1, 2])
    assert_members(ens, A, B)
    assert (ens.dt, ens.weights[2], ens.members[0].output_labels) == (0.1, 0.5, ["a", "b", "c"])


def test_several_dimensions_are_numbered_as_their_language_does(mat, npz):
    speed, mass = np.meshgrid([1.0, 2], [10.0, 20, 30], indexing="ij")
    grid, order = speed + mass, (speed + mass).ravel(order="F")
    ens = mat(
        A=grid[None, None],
        B=cells(list(-order.reshape(-1, 1, 1)), (2, 3)),
        weights=grid,
        SamplingGrid={"speed": speed, "mass": mass},
    )
    assert ens.stack.A.ravel().tolist() == [11, 12, 21, 22, 31, 32]
    assert_array_equal(ens.stack.B, -ens.stack.A)
    assert [p["speed"] + p["mass"] for p in ens.parameters] == order.tolist()
    assert ens.weights == pytest.approx(order / order.sum())
    ens = npz(A=grid[..., None, None], B=[[1]], parameters=np.rec.fromarrays([grid], names="sum"))
    assert ens.stack.A.ravel().tolist() == [11, 21, 31, 12, 22, 32]
    assert [p["sum"] for p in ens.parameters] == [11, 21, 31, 12, 22, 32]


@pytest.mark.parametrize(
    ("stated", "dt"),
    [({}, 0), ({"Ts": 0}, 0), ({"Ts": -1}, True), ({"ts": 1}, 1.0), ({"DT": [0.1] * 3}, 0.1)],
)
def test_time_bases(mat, npz, stated, dt):
    for ens in (mat(A=last(A), B=last(B), **stated), npz(A=A, B=B, **stated)):
        assert repr(ens.dt) == repr(dt)


def test_true_in_an_archive_is_python_controls(npz):
    assert npz(A=A, B=B, dt=True).dt is True


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"a": 1.0}, "both A and a"),
        ({"B": np.zeros((0, 0))}, "no B, only .* ssdata"),
        ({"B": last(B[:2])}, "A has 3, B has 2"),
        ({"A": np.zeros((3, 3, 2, 3)), "B": np.zeros((3, 1, 3, 2))}, "A has 2-by-3, B has 3-by-2"),
        ({"A": cells([A[0], A[1], np.eye(2)])}, "member 2 is 2-by-2"),
        ({"A": cells([A, A, A])}, "each cell of A must hold one matrix"),
        ({"A": last(A * np.array([1, 1j, 1])[:, None, None])}, "A of member 1 contains complex"),
        ({"B": B[:2]}, "B is 2-by-3. Save them with the members last"),
        ({"A": "text"}, "A must hold real numbers"),
        ({"A": scipy.sparse.eye_array(6000)}, "SparseEnsemble"),
        ({"Ts": 0.1, "dt": 0.2}, "several sampling times"),
        ({"Ts": -2}, "must be positive, 0 or -1"),
        ({"weights": [1, 2]}, "weights must have a number for each of the 3"),
        ({"E": 2 * np.eye(3)}, "matrix E"),
        ({"E": cells([np.eye(3), np.eye(3), scipy.sparse.csc_array(A[0])])}, "matrix E"),
        ({"InputDelay": 0.2}, "dead time"),
    ],
)
def test_what_cannot_be_read_is_explained(mat, changed, message):
    with pytest.raises(ValueError, match=f"cannot read .*family.mat.*{message}"):
        mat(**{"A": last(A), "B": last(B)} | changed)


def test_other_variables_do_no_harm(mat):
    assert_members(mat(A=last(A), B=last(B), E=np.eye(3), InputDelay=0, parameters={"g": 9.8}), A)
    assert mat(A=last(A), B=last(B), e=2.7, parameters=[4, 5, 6]).parameters == (4, 5, 6)
    with pytest.warns(ec.EnsembleWarning, match="variable d is taken for the matrix D"):
        mat(A=1, B=1, d=0.3)
    with pytest.raises(ValueError, match="save only one"):
        mat(open={"A": 1, "B": 1}, closed={"A": -1, "B": 1})


def test_a_workspace_does_not_decide_the_time_base_in_silence(mat, tmp_path):
    with pytest.warns(ec.EnsembleWarning, match="sampling time 0.01. But it also holds t,"):
        mat(A=-1, B=1, dt=0.01, t=np.arange(3))
    assert [Ensemble.from_file(tmp_path / "family.mat", dt=dt).dt for dt in (0, 0.01)] == [0, 0.01]


def test_parameters_are_read_or_missed_aloud(mat, npz):
    plants = cells([{"A": a, "B": 1, "SamplingGrid": {"v": -a}} for a in (1.0, 2.0)])
    assert mat(plants=plants).parameters == ({"v": -1}, {"v": -2})
    assert mat(A=last(A), B=last(B), SamplingGrid={}, parameters=[4, 5, 6]).parameters == (4, 5, 6)
    assert_array_equal(npz(A=A, B=B, parameters=A[0]).parameters, A[0])
    with pytest.warns(ec.EnsembleWarning, match="file's v must have a number for each of the 3"):
        assert mat(A=last(A), B=last(B), SamplingGrid={"v": [1, 2]}).parameters is None


def test_objects_get_the_way_to_save_them(tmp_path, npz):
    model = scipy.io.matlab.MatlabObject(np.zeros((1, 1), [("data", object)]), "ss")
    scipy.io.savemat(tmp_path / "old.mat", {"sys": model})
    save_hdf5(tmp_path / "new.mat", {"sys": 1})
    with h5py.File(tmp_path / "new.mat", "r+") as file:
        file["sys"].attrs["MATLAB_class"] = np.bytes_("ss")
    for name in ("old.mat", "new.mat"):
        with pytest.raises(ValueError, match="MATLAB object.*ssdata"):
            Ensemble.from_file(tmp_path / name)
    with pytest.raises(ValueError, match="A holds Python objects.*not unpickled.*np.savez"):
        npz(A=cells([scipy.sparse.eye_array(3)]), B=B)


@pytest.mark.parametrize("content", [b"", b"# Created by Octave\n# name: A\n" * 30])
@pytest.mark.parametrize(("suffix", "advice"), [(".mat", "-v7"), (".npz", "np.savez")])
def test_other_content_gets_the_way_to_save_it(tmp_path, content, suffix, advice):
    (tmp_path / f"f{suffix}").write_bytes(content)
    with pytest.raises(ValueError, match=advice):
        Ensemble.from_file(tmp_path / f"f{suffix}")


def test_bad_paths_and_a_missing_extra(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="must end in .mat or .npz"):
        Ensemble.from_file("family.csv")
    with pytest.raises(TypeError, match="path must be the name of a file"):
        Ensemble.from_file({"A": A})
    with pytest.raises(FileNotFoundError):
        Ensemble.from_file(tmp_path / "none.mat")
    save_hdf5(tmp_path / "f.mat", {"A": 1, "B": 1})
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="extra hdf5"):
        Ensemble.from_file(tmp_path / "f.mat")
