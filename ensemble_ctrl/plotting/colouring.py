"""One number, and so one colour, for each member of an ensemble."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from ..api.statesp import EnsembleStateSpace
from ..problem.parameters import Key, parameter_columns

#: Viridis without its palest end, which is hard to see on white.
COLOURS = ListedColormap(plt.get_cmap("viridis")(np.linspace(0, 0.9, 256)))

#: Several axes, as ``plt.subplots`` returns them.
Panels: TypeAlias = np.ndarray | Sequence[Axes]


def varying_parameters(ensemble: EnsembleStateSpace) -> list[Key]:
    """Return the keys of the parameters that differ between members."""
    return [key for key, column in parameter_columns(ensemble.parameters).items() if np.ptp(column)]


def parameter_values(ensemble: EnsembleStateSpace, key: Key) -> tuple[np.ndarray, str, Key]:
    """Return one number per member, its label, and the key that picked it."""
    columns = parameter_columns(ensemble.parameters)
    if key is None:
        if not columns:
            return np.arange(ensemble.nmembers), "member", None
        key = [*varying_parameters(ensemble), *columns][0]
    elif (
        isinstance(key, int)
        and key not in columns
        and 0 <= key < len(columns)
        and None not in columns
    ):
        key = list(columns)[key]
    elif key not in columns:
        raise ValueError(
            f"parameter must be one of {[k for k in columns if k is not None]}, not {key!r}"
        )
    label = key if isinstance(key, str) else "parameter" if key is None else f"parameter {key}"
    return columns[key], label, key


def as_typed(*texts: Text) -> None:
    """Show users' names as they are, and not as mathematics or TeX."""
    for text in texts:
        text.set(parse_math=False, usetex=False)


def coloured_axes(
    ensemble: EnsembleStateSpace, parameter: Key, colorbar: bool, ax: Axes | None
) -> tuple[Axes, np.ndarray]:
    """Return the axes to draw on, and each member's colour."""
    panels, colours = coloured_panels(ensemble, parameter, colorbar, ax, (1, 1))
    return panels[0], colours


def coloured_panels(
    ensemble: EnsembleStateSpace,
    parameter: Key,
    colorbar: bool,
    ax: object,
    grid: tuple[int, int],
    *,
    sharex: bool = True,
) -> tuple[list[Axes], np.ndarray]:
    """Return a grid of axes row by row, which share one colour bar, and each member's colour."""
    values, label, _ = parameter_values(ensemble, parameter)
    if ax is None:
        growth = np.power(grid[::-1], [0.6, 0.35 if sharex else 0.6])
        size = np.multiply(plt.rcParams["figure.figsize"], growth)
        ax = plt.subplots(*grid, sharex=sharex and "col", figsize=size, layout="constrained")[1]
    panels = list(np.array(ax, dtype=object).flat)
    if len(panels) != math.prod(grid) or not all(isinstance(each, Axes) for each in panels):
        raise ValueError(
            f"ax must hold {math.prod(grid)} matplotlib Axes, as from plt.subplots{grid}"
        )
    scale = ScalarMappable(Normalize(values.min(), values.max()), COLOURS)
    if colorbar and np.ptp(values):
        ticks = MaxNLocator("auto", integer=label == "member")
        beside = panels if len(panels) > 1 else panels[0]
        bar = panels[0].figure.colorbar(
            scale, ax=beside, label=label, ticks=ticks, aspect=20 * grid[0]
        )
        as_typed(bar.ax.yaxis.label)
    return panels, scale.to_rgba(values)
