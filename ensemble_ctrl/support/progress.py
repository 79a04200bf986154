"""One progress bar for a long run, shown only on a terminal or in a notebook."""

from __future__ import annotations

import contextlib
import contextvars
import importlib.util
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

#: Seconds of work before the bar appears.
DELAY = 2.0


class _Bar:
    """A tqdm counter that is created once the delay has passed."""

    def __init__(self, title: str) -> None:
        self.title, self.started, self.steps = title, time.monotonic(), 0
        self.display: tqdm | None = None

    def advance(self, status: str, slow: bool) -> None:
        self.steps += 1
        if self.display is None and (slow or time.monotonic() - self.started >= DELAY):
            # Without widgets, tqdm.auto would warn in a notebook and then choose the text bar.
            widgets = importlib.util.find_spec("ipywidgets")
            tqdm = importlib.import_module("tqdm.auto" if widgets else "tqdm").tqdm
            self.display = tqdm(desc=self.title, unit=" steps", initial=self.steps, leave=False)
        if self.display is not None:
            self.display.set_postfix_str(status, refresh=slow)
            self.display.update(self.steps - self.display.n)


_bar: contextvars.ContextVar[_Bar | None] = contextvars.ContextVar("bar", default=None)


def _watched() -> bool:
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, ValueError, OSError):  # it is None, a log adapter, or closed
        return False


@contextlib.contextmanager
def progress_bar(title: str, enabled: bool) -> Iterator[None]:
    """Let the `tick` calls inside the block drive a bar, unless an outer block has one."""
    if not enabled or _bar.get() is not None or not _watched():
        yield
        return
    bar = _Bar(title)
    token = _bar.set(bar)
    try:
        yield
    finally:
        _bar.reset(token)
        if bar.display is not None:
            bar.display.close()


def tick(status: str, *, slow: bool = False) -> None:
    """Count a step. ``slow`` announces one long call that cannot report while it runs."""
    if bar := _bar.get():
        bar.advance(status, slow)
