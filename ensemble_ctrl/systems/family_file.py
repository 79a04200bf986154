"""A family of plants from a ``.mat`` or ``.npz`` file. The format tells where the members are."""

from __future__ import annotations

import math
import operator
import zipfile
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from ..errors import EnsembleWarning, warn
from ..problem.parameters import Table
from ..problem.stack import Timebase
from ..support.arrays import check_sparse_size, real_array, without_ones
from ..support.text import shape_text, shortened
from .file_values import INSTANCE
from .matlab_file import read_matlab

MATRICES = ("a", "b", "c", "d")
DELAYS = ("inputdelay", "outputdelay", "iodelay", "internaldelay")
#: The variables that are read, in lower case.
READ = (*MATRICES, "e", "ts", "dt", "weights", "parameters", "samplinggrid", *DELAYS)
HOW_TO_SAVE = {
    ".mat": "In MATLAB: [A, B, C, D, Ts] = ssdata(sys); save family.mat A B C D Ts",
    ".npz": 'Save dense arrays, members first: np.savez("family.npz", A=A, B=B)',
}

Parameters: TypeAlias = Iterable[object] | Table | None


class Family(NamedTuple):
    """What a file holds. A matrix is a stack with the members first, or shared."""

    matrices: dict[str, np.ndarray]
    dt: Timebase
    weights: np.ndarray | None
    parameters: Parameters


def read_family(path: Path, suffix: str, dt: Timebase, parameters: Parameters) -> Family:
    """Read the matrices and any weights, and the time base and parameters unless they are given."""
    matlab = suffix == ".mat"
    variables = _in_matlab(path) if matlab else _in_archive(path)
    found = _by_name(variables, HOW_TO_SAVE[suffix])
    grids, matrices = {}, {}
    for key in filter(found.__contains__, MATRICES):
        grids[key.upper()], matrices[key.upper()] = _members(found[key], key.upper(), matlab)
    if "D" in matrices and not grids["D"] and not matrices["D"].any():  # D = 0 fits any size
        del matrices["D"]
    _check_layout(matrices, matlab)
    grid = _common_grid(grids)
    _refuse_other_dynamics(found, np.atleast_1d(matrices["A"]).shape[-1], matlab)
    if matlab:  # it drops only trailing axes, so a matrix is never a squeezed stack
        count = math.prod(grid)
        matrices = {k: np.broadcast_to(M, (count, *M.shape[-2:])) for k, M in matrices.items()}
    weights = _each(found["weights"], "weights", grid, matlab) if "weights" in found else None
    if dt is None and (dt := _timebase(found)) and matlab and dt is not True:
        _doubt_workspace(variables, dt)
    parameters = _parameters(found, grid, matlab) if parameters is None else parameters
    return Family(matrices, dt, weights, parameters)


def _doubt_workspace(variables: Mapping[str, object], dt: float) -> None:
    """A saved workspace often has a Ts or a dt beside matrices in continuous time."""
    if others := [name for name in variables if name.lower() not in READ]:
        warn(
            f"the members are taken to be in discrete time, with the file's sampling time {dt:g}. "
            f"But it also holds {', '.join(shortened(others))}, so that may be for something else. "
            f"Pass dt={dt:g} to confirm it, or dt=0 for continuous time.",
            EnsembleWarning,
        )


def _in_matlab(path: Path) -> Mapping[str, object]:
    """Return the variables, or the fields of the one struct that holds the matrices."""
    with path.open("rb") as file:
        variables = read_matlab(file, lambda name: name.lower() in READ)
    variables = {name: _as_struct(value) for name, value in variables.items()}

    def holds_plants(value: object) -> bool:
        return isinstance(value, dict) and {"a", "b"} <= set(map(str.lower, value))

    structs = {name: value for name, value in variables.items() if holds_plants(value)}
    if holds_plants(variables) or not structs:
        return variables
    if len(structs) > 1:
        raise ValueError(f"the structs {', '.join(structs)} all have A and B; save only one")
    (fields,) = structs.values()
    assert isinstance(fields, dict)
    return {name: value for name, value in variables.items() if name not in structs} | fields


def _as_struct(value: object) -> object:
    """Return a cell array of structs as one struct array of their common fields."""
    cells = list(value.flat) if isinstance(value, np.ndarray) and value.dtype == object else []
    if not cells or not all(isinstance(cell, dict) for cell in cells):
        return value
    common = [name for name in cells[0] if all(name in cell for cell in cells)]
    return {name: np.frompyfunc(operator.itemgetter(name), 1, 1)(value) for name in common}


def _in_archive(path: Path) -> Mapping[str, object]:
    variables, name = dict[str, object](), ""
    with path.open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                for name in archive.files:
                    variables[name] = archive[name] if name.lower() in READ else None
        except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            fault = f"it is damaged, or no NumPy archive ({error})"
            if "allow_pickle" in str(error):
                fault = (
                    f"{name} holds Python objects, such as None, sparse matrices or dicts, which "
                    "are not unpickled because that could run code"
                )
            raise ValueError(f"{fault}. {HOW_TO_SAVE['.npz']}") from None
    return variables


def _by_name(variables: Mapping[str, object], how_to_save: str) -> dict[str, object]:
    """Return the variables that are read and not empty, under their names in lower case."""
    names: dict[str, str] = {}
    for name in variables:
        if name.lower() in READ and (other := names.setdefault(name.lower(), name)) != name:
            raise ValueError(f"it has both {other} and {name}; save only the one that is meant")
    found = {key: variables[name] for key, name in names.items()}
    found = {key: value for key, value in found.items() if 0 not in getattr(value, "shape", ())}
    missing = [key.upper() for key in "ab" if key not in found]
    if missing or any(_is_instance(found.get(key)) for key in MATRICES):
        fault = f"it has no {' or '.join(missing)}, only {shortened(list(variables))}"
        if any(map(_is_instance, variables.values())):
            fault = "it holds a MATLAB object, such as an ss model, which only MATLAB can read"
        raise ValueError(f"{fault}. {how_to_save}")
    for key in ("c", "d"):
        if key in found and names[key].islower() and names["a"].isupper() and names["b"].isupper():
            warn(
                f"the variable {key} is taken for the matrix {key.upper()}, though A and B are in "
                "upper case. If it is something else, save the file without it.",
                EnsembleWarning,
            )
    return found


def _is_instance(value: object) -> bool:
    if isinstance(value, np.ndarray) and value.dtype == object and value.size:
        value = value.flat[0]
    return value is INSTANCE


def _members(value: object, name: str, matlab: bool) -> tuple[tuple[int, ...], np.ndarray]:
    """Return the shape in which the members are arranged, and their stack or the shared matrix."""
    if not isinstance(value, np.ndarray) or value.dtype != object:
        check_sparse_size(value if name == "A" else None)
        if not isinstance(value, np.ndarray) or value.ndim <= 2:
            return (), real_array(value, name)
        if matlab:
            stack = np.moveaxis(value.reshape(*value.shape[:2], -1, order="F"), -1, 0)
            return value.shape[2:], real_array(stack, name)
        return value.shape[:-2], real_array(value.reshape(-1, *value.shape[-2:]), name)
    cells = list(value.ravel(order="F"))
    check_sparse_size(cells if name == "A" else None)
    if len(cells) == 1:
        return _members(cells[0], name, matlab)
    if (stack := real_array(cells, name)).ndim != 3:
        raise ValueError(f"each cell of {name} must hold one matrix")
    return value.shape, stack


def _check_layout(matrices: dict[str, np.ndarray], matlab: bool) -> None:
    """Explain the format's axes if the states do not line up."""
    shapes = {name: M.shape[-2:] for name, M in matrices.items() if M.ndim > 1}
    axes = ("A", 0), ("A", 1), ("B", 0), ("C", 1)
    if len({shapes[name][axis] for name, axis in axes if name in shapes}) > 1:
        sizes = ", ".join(f"{name} is {shape_text(shape)}" for name, shape in shapes.items())
        layout = "last, as in n-by-n-by-N" if matlab else "first, as in N-by-n-by-n"
        raise ValueError(
            f"a member's matrices do not fit: {sizes}. Save them with the members {layout}"
        )


def _common_grid(grids: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    stacked = {name: without_ones(grid) or (1,) for name, grid in grids.items() if grid}
    if len(set(stacked.values())) > 1:
        found = ", ".join(f"{k} has {'-by-'.join(map(str, grid))}" for k, grid in stacked.items())
        raise ValueError(f"the arrays differ in their members: {found}")
    return next(iter(stacked.values()), (1,))


def _each(value: object, name: str, grid: tuple[int, ...], matlab: bool) -> np.ndarray:
    """Return one value for each member, from an array that is arranged as they are, or flat."""
    values = np.asarray(value)
    if without_ones(values.shape) not in (without_ones(grid), (math.prod(grid),)):
        raise ValueError(
            f"{name} must have a number for each of the {'-by-'.join(map(str, grid))} members, "
            f"but it is {shape_text(values.shape)}"
        )
    values = values.ravel(order="F" if matlab else "C")
    return values if values.dtype.names else real_array(values, name).ravel()


def _parameters(found: dict[str, object], grid: tuple[int, ...], matlab: bool) -> Parameters:
    """Return a value for each member. A struct's single numbers are constants, and left out."""
    named = _as_struct(found.get("samplinggrid"))
    value = named if isinstance(named, dict) and named else _as_struct(found.get("parameters", {}))
    key, columns, unfit = "parameters", {}, []
    if (
        isinstance(value, np.ndarray)
        and value.ndim == 2
        and len(value) == math.prod(grid) < value.size
    ):
        return value  # a row for each member
    for name, column in value.items() if isinstance(value, dict) else [(key, value)]:
        try:
            columns[name] = _each(column, name, grid, matlab)
        except (TypeError, ValueError) as error:
            unfit += [str(error)] * (np.size(np.array(column, dtype=object)) > 1)
    if unfit:
        warn(f"the file's {unfit[0]}, so it is left out. Pass parameters=.", EnsembleWarning)
    if not isinstance(value, dict) or not columns:
        return columns.get(key)
    return [dict(zip(columns, row)) for row in np.transpose(list(columns.values())).tolist()]


def _timebase(found: dict[str, object]) -> Timebase:
    """Return the sampling time. MATLAB's -1, like python-control's True, leaves it unspecified."""
    stated = set()
    for key, name in (("ts", "Ts"), ("dt", "dt")):
        if key in found:
            times = real_array(found[key], name).ravel()
            unspecified = getattr(found[key], "dtype", None) == np.bool_
            stated |= set((-times if unspecified else times).tolist())
    if len(stated) > 1:
        raise ValueError(f"it has several sampling times in Ts and dt: {shortened(sorted(stated))}")
    time = stated.pop() if stated else 0
    if time < 0 and time != -1:
        raise ValueError(f"its sampling time is {time:g}, and must be positive, 0 or -1")
    return True if time == -1 else time or 0


def _refuse_other_dynamics(found: dict[str, object], n: int, matlab: bool) -> None:
    """Refuse what belongs to the plants, but has no place in an ensemble."""
    E = found.get("e")
    cells = E.flat if isinstance(E, np.ndarray) and E.dtype == object else [E]
    for cell in cells:
        shape = getattr(cell, "shape", ())
        if (shape[:2] if matlab else shape[-2:]) != (n, n):
            continue
        dense = cell.toarray() if scipy.sparse.issparse(cell) else cell  # type: ignore[union-attr]
        if (_members(dense, "E", matlab)[1] != np.eye(n)).any():
            raise ValueError(
                "it has a matrix E, as of E x' = A x + B u. Save E \\ A and E \\ B without it, as "
                "ssdata gives them; or for a mesh, pass the matrices to SparseEnsemble"
            )
    for key in DELAYS:
        if key in found and real_array(found[key], key).any():
            raise ValueError(
                f"it has a dead time in {key}, which an ensemble does not hold. Save pade(sys); or "
                "save the file without it, and pass delay= to tune_pid and check_loop"
            )
