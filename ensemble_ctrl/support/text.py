"""Wording shared by messages and by the ``repr`` of results."""

from collections.abc import Sequence

import numpy as np

#: Members named in a message before it switches to a count.
NAMED_MEMBERS = 10


def count(number: int, noun: str) -> str:
    """Return "1 input" or "2 inputs"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def name_members(indices: Sequence[int] | np.ndarray) -> str:
    """Return "member 3", "members 0, 1 and 4" or a shortened list with the total."""
    first = [str(index) for index in indices[:NAMED_MEMBERS]]
    if len(indices) == 1:
        return f"member {first[0]}"
    if len(indices) > NAMED_MEMBERS:
        return f"members {', '.join(first)}, ... ({len(indices):,} in all)"
    return f"members {', '.join(first[:-1])} and {first[-1]}"


def name_signals(names: Sequence[str]) -> str:
    """Return "'u', 'y'"."""
    return ", ".join(map(repr, names))


def shortened(lines: Sequence[object]) -> list[str]:
    """Return the first few lines, and the total if there are more."""
    shown = list(map(str, lines[:NAMED_MEMBERS]))
    return shown + [f"... ({len(lines):,} in all)"] * (len(lines) > len(shown))


def name_eigenvalue(value: complex) -> str:
    """Format a real eigenvalue or a conjugate pair."""
    real = f"{value.real + 0.0:.6g}"
    return f"{real} +/- {abs(value.imag):.6g}j" if value.imag else real


def shape_text(shape: Sequence[int]) -> str:
    """Return "2-by-3", or words for a scalar or a vector."""
    if len(shape) < 2:
        return f"a vector of length {shape[0]}" if shape else "a scalar"
    return "-by-".join(map(str, shape))


def matrix_text(matrix: np.ndarray) -> str:
    """Return a matrix's entries, or its corners if it is large."""
    return np.array2string(matrix, precision=6, threshold=60, edgeitems=2)
