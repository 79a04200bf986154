"""How every result shows itself: a title and rows, as text or as a table in a notebook."""

import html
from collections.abc import Sequence
from typing import NamedTuple

#: Without these classes, a notebook would typeset what lies between two "$" in a name.
AS_TYPED = "tex2jax_ignore mathjax_ignore"

Rows = Sequence[Sequence[str]]


class Layout(NamedTuple):
    """Labelled values, or with ``headed`` a table of numbers whose first row names the columns."""

    title: str
    rows: Rows
    headed: bool = False
    #: The columns of such a table that hold words, and so begin at the left.
    words: tuple[int, ...] = (0,)

    def text(self) -> str:
        """Return the title, with the rows indented under it."""
        lines = self._table() if self.headed else self._labelled()
        if not self.title:
            return "\n".join(lines)
        return "\n".join([self.title, *(f"  {line}".rstrip() for line in lines)])

    def _labelled(self) -> list[str]:
        width = max((len(row[0]) + 2 for row in self.rows if len(row) > 1), default=0)
        return [
            ("" if index else "".join(label)).ljust(width) + line
            for *label, value in self.rows
            for index, line in enumerate(value.split("\n"))
        ]

    def _table(self) -> list[str]:
        widths = [max(map(len, column)) for column in zip(*self.rows)]
        pads = [str.ljust if k in self.words else str.rjust for k in range(len(widths))]
        return ["  ".join(pad(x, n) for pad, x, n in zip(pads, row, widths)) for row in self.rows]

    def html(self) -> str:
        """Return the same as a table."""
        if not self.rows:
            return f'<p class="{AS_TYPED}">{html.escape(self.title)}</p>'
        # Jupyter aligns cells to the right unless it is told otherwise.
        style = "" if self.headed else ' style="text-align: left; white-space: pre-wrap"'
        lines = [f'<caption style="caption-side: top">{html.escape(self.title)}</caption>']
        for index, row in enumerate(self.rows):
            tag = "th" if self.headed and not index else "td"
            cells = (f"<{tag}{style}>{html.escape(cell)}</{tag}>" for cell in row)
            lines.append(f"<tr>{''.join(cells)}</tr>")
        body = "".join(lines if self.title else lines[1:])
        return f'<table class="{AS_TYPED}">{body}</table>'


class Printed:
    """The base of results, which describe themselves once for both forms."""

    def _layout(self) -> Layout:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._layout().text()

    def _repr_html_(self) -> str:
        return self._layout().html()
