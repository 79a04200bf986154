"""A parameter value for each member, and the plants that a user's function makes of them."""

import contextlib
import copy
import inspect
import numbers
import typing
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Protocol, TypeAlias, TypeGuard, runtime_checkable

import numpy as np
from scipy.sparse import issparse

from ..numerics.parallel import map_jobs, read_jobs
from ..numerics.settings import callers_errors
from ..support.text import count

#: One member's parameter is whatever the user's plant function takes, and is handed back as that.
Parameter: TypeAlias = typing.Any  # noqa: TID251
#: The name or position of an entry in a parameter; None for a parameter that is one number.
Key: TypeAlias = str | int | None


@runtime_checkable
class Table(Protocol):
    """A data frame, as of pandas or Polars."""

    @property
    def columns(self) -> Iterable[Hashable]: ...

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, label: Hashable, /) -> object: ...


def read_parameters(
    parameters: object, plant: Callable[..., object] | None = None
) -> tuple[Parameter, ...] | None:
    """Return our own copy of one parameter value per member. A table has a member in each row."""
    if parameters is None:
        return None
    if isinstance(parameters, np.ndarray) and (fields := parameters.dtype.names):
        records = [tuple(map(_cell, record)) for record in parameters.ravel().tolist()]
        parameters = records if _takes_whole(plant, fields) else _rows(fields, records)
    elif isinstance(parameters, Table) and len(parameters.shape) == 2:
        # Iterating over it would yield its columns.
        parameters = _table(parameters)
    if isinstance(parameters, Mapping | str) or not isinstance(parameters, Iterable):
        raise TypeError(
            f"parameters must be a list of one value per member, not {type(parameters).__name__}; "
            "for a dict of ranges use from_ranges"
        )
    if isinstance(parameters, np.ndarray) and parameters.ndim == 1:
        return read_parameters(parameters.tolist())
    return tuple(
        value.copy() if isinstance(value, dict | list | np.ndarray) else value
        for value in parameters
    )


def check_count(parameters: Sequence[object] | None, members: int) -> None:
    """Refuse parameters that are not one for each member."""
    if parameters is not None and len(parameters) != members:
        raise ValueError(
            f"parameters must have one entry for each of the {count(members, 'member')}, "
            f"not {len(parameters)}"
        )


def parameter_columns(parameters: Sequence[object] | None) -> dict[Key, np.ndarray]:
    """Return the numbers that every member's parameter has, by name or position."""
    rows = [_entries(value) for value in parameters or [None]]
    return {
        key: np.array([row[key] for row in rows])
        for key in rows[0]
        if all(key in row for row in rows)
    }


def _entries(value: object) -> dict[Key, float]:
    entries: Iterable[tuple[Key, object]] = [(None, value)]
    if isinstance(value, Mapping):
        entries = value.items()
    elif isinstance(value, tuple | list | np.ndarray):
        entries = enumerate(np.ravel(value) if isinstance(value, np.ndarray) else value)
    return {key: float(item) for key, item in entries if isinstance(item, numbers.Real)}


def _table(frame: Table) -> list[object]:
    labels = list(getattr(frame, "column_names", frame.columns))
    if len(set(labels)) < len(labels):
        raise ValueError(f"the columns of parameters must have distinct names, not {labels}")
    # Column by column, so that whole numbers stay whole beside a column of floats.
    return _rows(labels, zip(*(np.asarray(frame[label]).tolist() for label in labels)))


def _rows(labels: Sequence[object], rows: Iterable[tuple[object, ...]]) -> list[object]:
    """Return dicts for named columns, and for unnamed ones what the rows of an array would be."""
    named = [isinstance(label, str) for label in labels]
    if all(named):
        return [dict(zip(labels, row)) for row in rows]
    if any(named):
        raise ValueError(f"the columns of parameters must all have names, or none, not {labels}")
    return [row[0] if len(row) == 1 else np.array(row) for row in rows]


def _cell(value: object) -> object:
    """Unwrap a number of a MATLAB struct array, which arrives as a 1-by-1 matrix."""
    return value.item() if isinstance(value, np.ndarray) and value.shape == (1, 1) else value


def _takes_whole(plant: Callable[..., object] | None, fields: Sequence[str]) -> bool:
    """Tell whether a plant function wants each record as one tuple, and not as keywords."""
    if plant is None:
        return False
    try:
        signature = inspect.signature(plant)
        signature.bind(())
    except (TypeError, ValueError):
        return False
    with contextlib.suppress(TypeError):
        signature.bind(**dict.fromkeys(fields))
        return False
    # A function of several numbers, with a field misspelled, is better off with Python's error.
    return len(signature.parameters) == 1 or not set(fields) & set(signature.parameters)


def argument_name(plant: Callable[..., object]) -> str:
    """Return the name of a plant function's first argument, if it has one."""
    try:
        slots = inspect.signature(plant).parameters.values()
    except (TypeError, ValueError):
        return ""
    return next((slot.name for slot in slots if slot.kind <= slot.POSITIONAL_OR_KEYWORD), "")


def is_function(value: object) -> TypeGuard[Callable[..., object]]:
    """Tell a function from a number or a system, which is callable too."""
    return callable(value) and not hasattr(value, "ninputs")


def make_plants(
    plant: Callable[..., object], parameters: Sequence[object] | None, n_jobs: int | None = 1
) -> list[object]:
    """Call ``plant`` on each parameter value: a dict as keywords, anything else as it is."""
    if not parameters:
        raise ValueError("parameters is empty: an ensemble needs at least one member")
    if not is_function(plant):
        raise TypeError(f"plant must be a function of the parameters, not {type(plant).__name__}")
    with callers_errors():
        errors = dict(np.geterr())
    jobs = [(plant, index, value, errors) for index, value in enumerate(parameters)]
    return map_jobs(_make_plant, jobs, read_jobs(n_jobs))


def _make_plant(plant: Callable[..., object], index: int, value: object, errors: dict) -> object:
    try:
        with np.errstate(**errors):
            made = plant(**value) if isinstance(value, Mapping) else plant(value)
    except Exception as error:
        where = f"by plant for member {index}, with the parameter {value!r}"
        if isinstance(error, StopIteration):  # an optimizer would take it for a wish to stop
            raise RuntimeError(f"StopIteration was raised {where}") from error
        error.add_note(f"raised {where}")
        raise
    # A function that fills one buffer again and again must not make all members alike.
    if isinstance(made, tuple | list):
        return tuple(M.copy() if isinstance(M, np.ndarray) or issparse(M) else M for M in made)
    if type(made).__module__.startswith("scipy.signal"):  # SciPy's systems do not copy
        return copy.deepcopy(made)
    return made
