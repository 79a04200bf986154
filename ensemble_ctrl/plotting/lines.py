"""A line for each member, readable for a few and for thousands."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

#: More members than this are drawn thin.
CROWD = 30
#: The colour that outlines the worst member; no member has it.
WORST = "tab:red"
#: The most members that a loop's plots draw as lines, which bounds their memory.
MOST_LINES = 1000


def some_of(members: np.ndarray, most: int) -> np.ndarray:
    """Return the members, or so many of them drawn at random."""
    return np.sort(np.random.default_rng(0).permutation(members)[:most])


def draw_lines(
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    colours: np.ndarray,
    unstable: np.ndarray,
    worst: tuple[int, str] | None = None,
    members: np.ndarray | None = None,
) -> list[Line2D]:
    """Draw a row for each member, or of some ``members``, and return entries for a legend.

    The axes keep their limits. Unstable members are dashed. ``worst`` is a member to outline, and
    what to say of it.
    """
    curves, keys = np.stack(np.broadcast_arrays(x, y), axis=2), []
    members = np.arange(len(curves)) if members is None else members
    colours = colours[members]
    width = 0.5 if len(curves) > CROWD else 1.5
    # In their own order, the last colours of a crowd would hide all others.
    order = (
        np.random.default_rng(0).permutation(len(curves)) if width < 1 else np.arange(len(curves))
    )
    failing = np.isin(members[order], unstable)
    for rows, style in ((order[~failing], "-"), (order[failing], "--")):
        lines = LineCollection(
            list(curves[rows]), colors=colours[rows], linewidths=width, linestyles=style
        )
        ax.add_collection(lines, autolim=False)
    if worst:
        member, figure = worst
        style, label = "--" if member in unstable else "-", f"member {member}: {figure}"
        row = np.searchsorted(members, member)
        keys += ax.plot(
            *curves[row].T, color=WORST, lw=3.5, label=label, scalex=False, scaley=False
        )
        ax.plot(*curves[row].T, style, color=colours[row], lw=1.3, scalex=False, scaley=False)
    if len(unstable):
        keys.append(
            Line2D([], [], color="0.3", linestyle="--", label=f"{len(unstable):,} unstable")
        )
    return keys
