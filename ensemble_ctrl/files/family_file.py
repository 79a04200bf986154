"""A family of plants from a ``.mat`` or ``.npz`` file. The format tells where the members are."""

import functools
import math
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..errors import EnsembleWarning, warn
from ..problem.arrays import check_sparse_size, without_ones
from ..problem.fitting import Grid, common_grid, flattened_grid, in_order
from ..problem.parameters import Table
from ..problem.stack import Timebase
from ..support.memory import check_memory
from ..support.text import name_members, shape_text, shortened
from . import family_cautions as cautions
from .family_variables import VariableNames, Variables, split_path
from .file_values import (
    INSTANCE,
    NUMBER_BYTES,
    Unread,
    cell_array,
    cells_of,
    dense_size,
    is_empty,
    numbers_in,
    shape_of,
)
from .matlab_file import read_matlab
from .numpy_file import read_numpy

Parameters: TypeAlias = Iterable[object] | Table | None
#: The most states of a sparse A, since a small file can declare one that takes hours as dense.
MAX_SPARSE = 5000


class Family(NamedTuple):
    """What a file holds. A matrix is a stack with the members first, or shared."""

    matrices: dict[str, np.ndarray]
    dt: Timebase
    weights: ArrayLike | None
    parameters: Parameters


def read_family(
    path: Path,
    suffix: str,
    names: VariableNames,
    dt: Timebase,
    weights: ArrayLike | None,
    parameters: Parameters,
) -> Family:
    """Read the matrices, and the time base, weights and parameters unless they are given."""
    matlab, wanted = suffix == ".mat", functools.partial(cautions.is_wanted, names)
    with path.open("rb") as file:
        found = Variables((read_matlab if matlab else read_numpy)(file, wanted), names, matlab)
    grid, matrices = _matrices(found)
    n, members = np.atleast_1d(matrices["A"]).shape[-1], math.prod(grid)
    _refuse_other_dynamics(found, n)
    if weights is None and (paths := found.find("weights")):
        weights = _weights(found, paths[0], grid)
    dt = _timebase(found, matrices["A"], members) if dt is None else dt
    parameters = _parameters(found, grid) if parameters is None else parameters
    cautions.doubt_other_variables(found, n, members)
    return Family(matrices, dt, in_order(weights, grid, -1 if matlab else 0), parameters)


def _matrices(found: Variables) -> tuple[Grid, dict[str, np.ndarray]]:
    paths = {role: path for role in "ABCD" for path in found.find(role)}
    if missing := [role for role in "AB" if role not in paths]:
        raise found.lacking(" or ".join(missing))
    upper = all(split_path(paths[role])[1].isupper() for role in "AB")
    for role, path in paths.items():
        if upper and role not in found.names and split_path(path)[1].islower():
            warn(
                f"the variable {path} is taken for the matrix {role}, though A and B are in upper "
                f"case. If it is something else, pass names={dict(found.names) | {role: None}}.",
                EnsembleWarning,
            )
    grids, matrices = {}, {}
    for role, path in paths.items():
        grids[path], matrices[role] = _members(found[path], role, path, found.matlab)
    D = matrices.get("D", np.ones(1))
    if not D.any() and (D.ndim < 3 or D.shape[1:] == (1, 1)):  # D = 0 fits any size
        del matrices["D"]
    _check_layout(matrices, found.matlab)
    count = math.prod(grid := common_grid(grids))
    if found.matlab:  # it drops only trailing axes, so a matrix is never a squeezed stack
        matrices = {k: np.broadcast_to(M, (count, *M.shape[-2:])) for k, M in matrices.items()}
    check_memory(sum(M.nbytes for M in matrices.values()), "the members")
    return grid, matrices


def _members(value: object, role: str, path: str, matlab: bool) -> tuple[Grid, np.ndarray]:
    """Return the shape in which the members are arranged, and their stack or the shared matrix."""
    cells = cells_of(value)
    if len(cells) == 1 and cells[0] is not value:
        return _members(cells[0], role, path, matlab)
    check_sparse_size(cells if role == "A" else None, MAX_SPARSE)
    if len(cells) > 1:
        if role == "D":
            blank = [
                is_empty(D) or (shape_of(D) == (1, 1) and not numbers_in(D, path).any())
                for D in cells
            ]
            shape = shape_of(cells[blank.index(False)]) if not all(blank) else (1, 1)
            cells = [np.broadcast_to(0.0, shape) if zero else D for D, zero in zip(cells, blank)]
        _refuse_gaps(cells, path)
        if other := [index for index, cell in enumerate(cells) if len(shape_of(cell)) != 2]:
            raise ValueError(
                f"each cell of {path} must hold one matrix, unlike {name_members(other)}"
            )
        value = cell_array(cells, shape_of(value))
    check_memory(NUMBER_BYTES * dense_size(value), path)
    return flattened_grid(value, path, -1 if matlab else 0)


def _refuse_gaps(cells: list[object], path: str) -> None:
    if gaps := [index for index, cell in enumerate(cells) if is_empty(cell)]:
        raise ValueError(f"{path} is missing or empty for {name_members(gaps)}, but not for all")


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


def _each(value: object, name: str, grid: Grid, matlab: bool, *, rows: bool = False) -> np.ndarray:
    """Return a number for each member, or with ``rows`` perhaps a row of them.

    The array may be arranged as the members are, or flat.
    """
    count, shape = math.prod(grid), shape_of(value)
    arranged = without_ones(grid), without_ones((count,))
    in_rows = rows and without_ones(shape) not in arranged and without_ones(shape[:-1]) in arranged
    values = np.asarray(value)
    if in_rows or without_ones(shape) in arranged:
        _refuse_gaps(cells_of(value), name)
        values = values.reshape(count, -1, order="F" if matlab else "C")
        if values.dtype.names:
            return values.ravel()
        if in_rows and values.dtype != object:
            return values
        if (values := numbers_in(values, name).reshape(count, -1)).shape[1] == 1:
            return values[:, 0]
        if rows:
            return values
    raise ValueError(
        f"{name} must have a number for each of the {'-by-'.join(map(str, grid))} members, "
        f"but it is {shape_text(values.shape)}"
    )


def _weights(found: Variables, path: str, grid: Grid) -> np.ndarray:
    try:
        return _each(found[path], path, grid, found.matlab)
    except (TypeError, ValueError) as error:
        advice = f"If it is something else, pass names={dict(found.names) | {'weights': None}}"
        raise ValueError(f"{error}. {advice}") from None


def _parameters(found: Variables, grid: Grid) -> Parameters:
    """Return a value for each member. A struct's single numbers are constants, and left out."""
    paths, asked = found.find("parameters"), "parameters" in found.names
    if paths and not asked and paths[0].lower().endswith("samplinggrid"):
        paths = paths if isinstance(found.values[paths[0]], dict) else paths[1:]
    if not paths:
        return None
    value = found.values[paths[0]]
    named, columns, unfit = isinstance(value, dict), {}, []
    for name, column in value.items() if isinstance(value, dict) else [(paths[0], value)]:
        try:
            column = column if named else found[name]
            columns[name] = _each(column, name, grid, found.matlab, rows=not named)
        except (TypeError, ValueError) as error:
            if dense_size(column) > 1 or isinstance(column, Unread) or (asked and not named):
                unfit.append(str(error))
    if unfit:
        warn(f"the file's {unfit[0]}, so it is left out. Pass parameters=.", EnsembleWarning)
    if not named or not columns:
        return columns.get(paths[0])
    return [dict(zip(columns, row)) for row in np.transpose(list(columns.values())).tolist()]


def _timebase(found: Variables, A: np.ndarray, members: int) -> Timebase:
    """Return the sampling time. MATLAB's -1, like python-control's True, leaves it unspecified."""
    paths, named = found.find("Ts"), "Ts" in found.names
    if not paths and not named:
        spelled = cautions.sampling_times(found, members, cautions.SAMPLING_TIME)
        paths = [path for path in spelled if found.is_near(path)][:1]
    stated: dict[float, str] = {}
    for path in paths:
        for index, cell in enumerate(cells := cells_of(found[path])):
            times = np.zeros(1) if is_empty(cell) else np.unique(numbers_in(cell, path))
            unspecified = getattr(cell, "dtype", None) == np.bool_
            for time in (-times if unspecified else times).tolist():
                stated.setdefault(time, path + f" of member {index}" * (len(cells) > 1))
    if len(stated) > 1:
        sources = shortened([f"{time} in {source}" for time, source in stated.items()])
        raise ValueError(f"it has several sampling times: {', '.join(sources)}")
    time = next(iter(stated), 0)
    if time < 0 and time != -1:
        raise ValueError(f"its sampling time is {time:g}, and must be positive, 0 or -1")
    dt = True if time == -1 else time or 0
    if not named:
        cautions.doubt_timebase(found, paths, dt, A, members)
    return dt


def _refuse_other_dynamics(found: Variables, n: int) -> None:
    """Refuse what belongs to the plants, but has no place in an ensemble."""

    def place(path: str, members: list[int]) -> str:
        return path + f" of {name_members(members)}" * (len(cells_of(found[path])) > 1)

    for path in found.find("E"):
        if "E" in found.names and found.sizes(path)[1] != (n, n):
            raise ValueError(f"names gives {found.describe(path)} for E, but A is {n}-by-{n}")
        E = None if found.values[path] is INSTANCE else found[path]
        if members := cautions.descriptor_members(E, n, found.matlab):
            raise ValueError(
                f"it has a matrix E, as of E x' = A x + B u, in {place(path, members)}. Save "
                "E \\ A and E \\ B without it, as ssdata gives them; or for a mesh, pass the "
                "matrices to SparseEnsemble"
            )
    for path in found.find("InputDelay"):
        cells = enumerate(cells_of(found[path]))
        if members := [
            k for k, cell in cells if not is_empty(cell) and numbers_in(cell, path).any()
        ]:
            raise ValueError(
                f"it has a dead time in {place(path, members)}, which an ensemble does not hold. "
                "Leave it out with names={'InputDelay': None}, and give it to each member by "
                "delayed; or, for a design that needs a rational model, save pade(sys)"
            )
