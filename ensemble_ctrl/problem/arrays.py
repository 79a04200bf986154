"""Turn what people type into checked float64 arrays and scalars."""

import math
import numbers
from collections.abc import Collection, Iterable, Iterator

import numpy as np
import scipy.sparse

from ..errors import EnsembleWarning, warn
from ..support.memory import available_bytes
from ..support.text import shape_text

#: The states from which a sparse member gets a warning when it is made dense.
LARGE_SPARSE = 500


def without_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return a shape without the axes of length one, which MATLAB adds and drops freely."""
    return tuple(length for length in shape if length != 1)


def check_sparse_size(A: object, most: float = math.inf) -> None:
    """Point to `SparseEnsemble` before a large sparse A, or a list of them, is made dense.

    It is refused past ``most`` states, or if two dense copies would not fit in memory.
    """
    if isinstance(A, np.ndarray) and A.dtype == object:
        A = list(A.flat)
    first = A[0] if isinstance(A, list | tuple) and A else A
    if (
        not isinstance(first, scipy.sparse.sparray | scipy.sparse.spmatrix)
        or (n := first.shape[0]) <= LARGE_SPARSE
    ):
        return
    advice = "For a mesh use SparseEnsemble(A, B, E=...), which keeps the members sparse."
    members = sum(map(scipy.sparse.issparse, A)) if isinstance(A, list | tuple) else 1
    if n > (most := min(most, math.isqrt(available_bytes() // (16 * members)))):
        raise ValueError(
            f"A is sparse with {n:,} states, and the limit for making it dense is {most:,}. "
            + advice
        )
    warn(
        f"A is sparse with {n:,} states, and is made dense, which is slow. {advice} To go on "
        "without this warning, pass dense arrays.",
        EnsembleWarning,
    )


def is_cell_array(array: np.ndarray) -> bool:
    """Tell whether an array holds matrices, as ``scipy.io.loadmat`` returns a cell array."""
    return array.dtype == object and array.size > 0 and np.ndim(array.flat[0]) == 2


def densified(value: object) -> object:
    """Replace generators, sparse matrices and MATLAB cell arrays by lists and arrays."""
    if isinstance(value, scipy.sparse.sparray | scipy.sparse.spmatrix):
        return value.toarray()
    if isinstance(value, np.ma.MaskedArray):
        return np.where(value.mask, np.nan, value.data)
    if isinstance(value, np.ndarray) and value.dtype == object and value.size:
        value = list(value.flat) if is_cell_array(value) else value.tolist()
    if isinstance(value, Iterator | list | tuple):
        return [item if isinstance(item, float | int) else densified(item) for item in value]
    return value


def refuse_matlab_object(value: object, name: str) -> None:
    """Explain what ``scipy.io.loadmat`` returns for an instance of a MATLAB class."""
    if type(value) is np.ndarray and value.dtype == object and value.size:  # a cell array
        value = value.flat[0]
    if type(value).__name__ in ("MatlabOpaque", "MatlabObject"):
        raise TypeError(
            f"{name} is a MATLAB object, such as an ss model, which SciPy cannot read. In MATLAB, "
            "save the matrices of [A, B, C, D, Ts] = ssdata(sys), and read them with "
            "EnsembleStateSpace.from_file"
        )


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    """Convert entries such as fractions or SymPy's numbers."""
    symbols = {str(x) for item in array.flat for x in getattr(item, "free_symbols", ())}
    if symbols:
        raise TypeError(
            f"{name} still has the free symbol{'s' * (len(symbols) > 1)} "
            f"{', '.join(sorted(symbols))}; substitute numbers with .subs(...)"
        )
    try:
        return array.astype(complex) if all(hasattr(x, "__float__") for x in array.flat) else array
    except OverflowError:
        raise ValueError(f"{name} contains a number that is too large for a float") from None


def _ragged_error(value: object, name: str) -> ValueError:
    items = value if isinstance(value, list) else []
    shapes = [np.array(item, dtype=object).shape for item in items]
    for index, shape in enumerate(shapes):
        if shape != shapes[0] and len(shapes[0]) == 2:
            return ValueError(
                f"{name} has mixed sizes: member {index} is {shape_text(shape)}, "
                f"but member 0 is {shape_text(shapes[0])}"
            )
    return ValueError(f"{name} is ragged: its rows or members differ in length")


def real_array(value: object, name: str, axis: int = 0, *, per_member: bool = False) -> np.ndarray:
    """Return a finite, real, C-ordered float64 copy of ``value``.

    A three-dimensional array is a stack: its ``axis`` moves to the front, and a bad entry is
    reported with its member. So is one of a vector that has an entry ``per_member``.
    """
    refuse_matlab_object(value, name)
    value = densified(value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        if "maximum number of dimension" in str(error):
            raise ValueError(f"{name} is nested too deeply") from None
        raise _ragged_error(value, name) from None
    if array.dtype == object:
        array = _from_objects(array, name)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold real numbers, not {type(value).__name__} {value!r:.60}")
    if array.ndim == 3:
        array = np.moveaxis(array, axis, 0)
    members = array.reshape(-1, 1, 1) if per_member else array
    _reject(~np.isfinite(members), name, "NaN or inf")
    if array.dtype.kind == "c":
        _reject(members.imag != 0, name, "complex entries; only real systems are supported")
    return np.array(array.real, dtype=float, order="C")


def _reject(bad: np.ndarray, name: str, what: str) -> None:
    if bad.any():
        member = f" of member {np.argwhere(bad)[0, 0]}" if bad.ndim == 3 else ""
        raise ValueError(f"{name}{member} contains {what}")


def matrix(value: object, name: str, shape: tuple[int, int], meaning: str) -> np.ndarray:
    """Return a matrix of the given shape; a vector will do for a single row or column."""
    array = real_array(value, name)
    if array.ndim < 2 and 1 in shape and array.size == math.prod(shape):
        array = array.reshape(shape)
    if array.shape != shape:
        raise ValueError(
            f"{name} must be {shape_text(shape)} ({meaning}), but it is {shape_text(array.shape)}"
        )
    return array


def member_indices(indices: int | np.integer | slice | Iterable[int], members: int) -> np.ndarray:
    """Return the members that an index, a slice, a list or a mask picks."""
    if hasattr(indices, "__array__"):  # iterating over a DataFrame would yield its column labels
        indices = np.asarray(indices).ravel()
    try:
        chosen = np.arange(members)[list(indices) if isinstance(indices, Iterable) else indices]
    except IndexError as error:
        raise ValueError(f"indices must pick from the {members:,} members: {error}") from None
    if not chosen.size:
        raise ValueError("indices picks nothing: an ensemble needs at least one member")
    return chosen.ravel()


def signal_index(signal: object, name: str, labels: list[str]) -> int:
    """Return the place of a signal that is given by its label or its number."""
    if isinstance(signal, str) and signal in labels:
        return labels.index(signal)
    if isinstance(signal, numbers.Integral) and 0 <= int(signal) < len(labels):
        return int(signal)
    raise ValueError(f"{name} must be one of {labels} or its number, not {signal!r}")


def increasing_times(timepts: object) -> np.ndarray:
    """Return two or more increasing time points."""
    times = real_array(timepts, "timepts")
    if times.ndim != 1 or len(times) < 2 or not (np.diff(times) > 0).all():
        raise ValueError("timepts must be a vector of two or more increasing times")
    return times


def make_frequencies(omega: object) -> np.ndarray:
    """Return increasing frequencies."""
    frequencies = np.unique(real_array(omega, "omega"))
    if not frequencies.size or frequencies[0] < 0:
        raise ValueError("omega must hold one or more frequencies >= 0")
    return frequencies


def nonnegative(value: object, name: str, *, infinite: bool = False) -> float:
    """Return a real number that is zero or more, and finite unless ``infinite`` allows it."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    try:
        number = float(value)
    except OverflowError:
        raise ValueError(f"{name} is too large for a float") from None
    if not number >= 0 or (math.isinf(number) and not infinite):
        raise ValueError(f"{name} must be {'' if infinite else 'finite and '}>= 0, not {number}")
    return number


def positive(value: object, name: str) -> float:
    """Return a finite number above zero."""
    if not (number := nonnegative(value, name)):
        raise ValueError(f"{name} must be positive, not 0")
    return number


def whole_number(value: object, name: str, least: int = 0) -> int:
    """Return a whole number that is ``least`` or more."""
    number = nonnegative(value, name)
    if number < least or not number.is_integer():
        raise ValueError(f"{name} must be a whole number >= {least}, not {value}")
    return int(number)


def positive_integer(value: object, name: str) -> int:
    """Return a whole number that is one or more."""
    return whole_number(value, name, 1)


def one_of(value: object, name: str, options: Collection[str]) -> str:
    """Return ``value`` if it is one of the named options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value
