"""The variables of a ``.mat`` file, in one form for every version of the format.

A number is an array with MATLAB's shape, or sparse. Text is a str, a cell array an array of
objects, and a struct a dict; each field of a struct array is a cell array of the same shape.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

if TYPE_CHECKING:
    import h5py

#: What follows the 512 bytes of MATLAB's own header in version 7.3.
HDF5_MARK = b"\x89HDF\r\n\x1a\n"
NUMBERS = ("double", "single", "logical", "canonical empty", "int", "uint")

#: Tells by its name whether a variable, or a field of a struct, is to be read.
Wanted = Callable[[str], bool]


class Unread(NamedTuple):
    """A value that was not asked for, or an ``instance`` of a MATLAB class, which none can read."""

    instance: bool


def read_matlab(path: Path, wanted: Wanted) -> dict[str, object]:
    """Return a file's variables. Structs and cells are always entered."""
    with path.open("rb") as file:
        hdf5 = file.read(512 + len(HDF5_MARK))[512:] == HDF5_MARK
    try:
        if hdf5:
            return _read_hdf5(path, wanted)
        variables = scipy.io.loadmat(path, appendmat=False, spmatrix=False)
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # a damaged file can fail anywhere in either reader
        raise ValueError(
            f"it is damaged, or no MATLAB file ({error}). In MATLAB or Octave, save it with -v7"
        ) from None
    return {name: _from_scipy(value) for name, value in variables.items() if name[:2] != "__"}


def without_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return a shape without the axes of length one, which MATLAB adds and drops freely."""
    return tuple(length for length in shape if length != 1)


def _cells(items: np.ndarray, read: Callable[..., object]) -> np.ndarray:
    cells = np.empty(items.shape, dtype=object)
    for place in np.ndindex(items.shape):
        cells[place] = read(items[place])
    return cells


def _from_scipy(value: object) -> object:
    if scipy.sparse.issparse(value):
        return value
    if type(value) is not np.ndarray:
        return Unread(instance=True)
    if value.dtype.names:
        fields = {name: _cells(value[name], _from_scipy) for name in value.dtype.names}
        return {name: M.flat[0] for name, M in fields.items()} if value.size == 1 else fields
    if value.dtype.kind == "U":
        return "\n".join(value.ravel())
    return _cells(value, _from_scipy) if value.dtype == object else value


def _read_hdf5(path: Path, wanted: Wanted) -> dict[str, object]:
    try:
        import h5py
    except ImportError:
        raise ImportError(
            f"{path.name} has MATLAB's format 7.3, which needs h5py: pip install h5py, or the "
            "extra hdf5 of ensemble-ctrl. Or save it with -v7"
        ) from None

    def read(node: h5py.Group | h5py.Dataset, asked: bool = True) -> object:
        """HDF5 lists MATLAB's axes in reverse."""
        kind = np.bytes_(node.attrs.get("MATLAB_class", b"cell")).decode()
        if kind == "struct" and isinstance(node, h5py.Group):
            return {name: read(node[name], asked or wanted(name)) for name in node}
        if not kind.startswith((*NUMBERS, "char", "cell", "struct")):
            return Unread(instance=True)
        if not asked and kind != "cell":
            return Unread(instance=False)
        if node.attrs.get("MATLAB_empty", 0):  # the data are then its shape
            return "" if kind == "char" else np.zeros(node[()], object if kind == "cell" else float)
        if "MATLAB_sparse" in node.attrs:
            starts, rows = node["jc"][()], node["ir"][()] if "ir" in node else np.zeros(0, int)
            entries = _complex(node["data"][()]) if "data" in node else np.zeros(0)
            shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
            matrix = scipy.sparse.csc_array((entries, rows, starts), shape=shape)
            matrix.check_format()
            return matrix
        data = _complex(node[()]).T
        if kind == "char":
            return "\n".join(row.astype("<u2").tobytes().decode("utf-16-le") for row in data)
        return (
            _cells(data, lambda place: read(file[place], asked)) if data.dtype == object else data
        )

    with h5py.File(path, "r") as file:
        return {name: read(file[name], wanted(name)) for name in file if name[0] != "#"}


def _complex(data: np.ndarray) -> np.ndarray:
    return data["real"] + 1j * data["imag"] if data.dtype.names else data
