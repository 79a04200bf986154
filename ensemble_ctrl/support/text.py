"""Wording and tables shared by messages and by the ``repr`` of results."""

from __future__ import annotations

import html
from collections.abc import Sequence

import numpy as np

#: Members named in a message before it switches to a count.
NAMED_MEMBERS = 10

Rows = Sequence[Sequence[str]]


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


def text_fields(title: str, rows: Rows) -> str:
    """Lay out labelled values under a title."""
    width = max(len(label) for label, _ in rows)
    indent = "\n" + " " * (width + 4)
    lines = ["  " + label.ljust(width + 2) + value.replace("\n", indent) for label, value in rows]
    return "\n".join([title, *lines])


def text_table(rows: Rows) -> str:
    """Lay out a table whose first row and column are headings."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def html_table(rows: Rows, title: str = "") -> str:
    """Render the same table for a notebook."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    caption = f"<caption>{html.escape(title)}</caption>" * bool(title)
    body = "".join(line("td", row) for row in rows[1:])
    return f"<table>{caption}{line('th', rows[0])}{body}</table>"
