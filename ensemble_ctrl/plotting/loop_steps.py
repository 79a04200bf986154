"""The step responses of a whole family."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from ..analysis.reports.loop_figures import LoopFigures
from ..analysis.time.steps import Step, Transient
from ..api.argument_types import AnyPlants, Feedback, IntegralAction, Unreachable
from ..api.gains import Gain
from ..api.loop_check import read_loop
from ..numerics.settings import own_settings
from ..problem.arrays import increasing_times, nonnegative, signal_index
from ..support.synonyms import with_synonyms
from ..systems.adapters import driven_names, set_point_names
from .colouring import Panels, as_typed, coloured_panels
from .lines import MOST_LINES, draw_lines, some_of

#: Points of a curve.
POINTS = 600
#: The default final time is this factor past the time by which this share of the members settle.
PAST, SHARE = 1.3, 0.9
#: If none is stable, the e-folds of growth that are shown, at a rate per period of at least this.
GROWTH, SLOWEST = 3.0, 1e-3
#: The most members that decide on the final time.
TIMED = 200
#: The worst members of each kind that are drawn over a large family's band.
WORST_LINES = 5
#: What the legend of each panel says of its worst member.
FIGURES = ("overshoot {:.3g}%", "largest error {:.3g}")

Responses = Callable[[Transient], tuple[Step, Step]]


@with_synonyms
@own_settings()
def plot_step(
    plants: AnyPlants,
    controller: Gain,
    timepts: ArrayLike | None = None,
    *,
    delay: ArrayLike | None = None,
    feedback: Feedback | None = None,
    integral_action: IntegralAction | None = None,
    unreachable: Unreachable = "raise",
    reference: bool | None = None,
    input: str | int = 0,
    output: str | int | None = None,
    parameter: str | int | None = None,
    colorbar: bool = True,
    ax: Panels | None = None,
) -> np.ndarray:
    """Plot every member's response to a step of the set point, and to a load at its input.

    The members with the most overshoot and the largest load error are outlined. The axes fit the
    stable members; unstable ones are dashed and may leave them. More than 1,000 members are drawn
    as the band that holds all stable responses, with the five worst by each figure and five
    unstable ones.

    Parameters
    ----------
    plants, controller, delay, feedback, integral_action, unreachable, reference
        As in `check_loop`.
    timepts : float or array_like, optional
        The final time, or increasing times. By default the settling of the members sets it.
    input : str or int, optional
        The loaded input, by name or by its number among those that the controller drives.
    output : str or int, optional
        The sensor that is shown and whose set point steps, by name or by its number among those
        that the controller reads. The default is the first that follows its set point. One that has
        no integrator is stepped as in ``u = C (r - y)``.
    parameter, colorbar : optional
        As in `plot_state_norm`.
    ax : sequence of matplotlib.axes.Axes, optional
        Two axes to draw on. The default is a new figure.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        Those of the set point and of the load.

    Examples
    --------
    >>> plants = [ct.tf(gain, [10, 1]) for gain in (0.8, 1, 1.5)]
    >>> [ax.get_title() for ax in ec.plot_step(plants, ct.tf([2, 0.25], [1, 0]), delay=2)]
    ['set-point step', 'load step at u[0]']
    """
    loop = read_loop(plants, controller, delay, feedback, integral_action, unreachable, reference)
    ensemble, figures = loop.ensemble, loop.figures
    controls = driven_names(ensemble._names, figures.law)
    sensors = set_point_names(ensemble._names, figures.law, figures.reference)
    control = signal_index(input, "input", controls)
    if output is None:
        followers = figures.simulated(figures.stable[:1], lambda loop: loop.followers)
        output = int(np.append(followers, 0)[0])
    sensor = signal_index(output, "output", sensors)

    def responses(loop: Transient) -> tuple[Step, Step]:
        return loop.set_point(sensor), loop.load(control, sensor)

    times = _times(_final_time(figures, responses) if timepts is None else timepts)
    curves = _Curves.of(figures, responses, times)
    panels, colours = coloured_panels(ensemble, parameter, colorbar, ax, (2, 1))
    titles = "set-point step", f"load step at {controls[control]}"
    for index, (panel, title) in enumerate(zip(panels, titles)):
        if keys := curves.draw(panel, index, colours):
            panel.legend(handles=keys, fontsize="small", loc="best" if index else "lower right")
        panel.axhline(1 - index, color="0.4", linewidth=0.8, zorder=0)
        panel.set(xlim=times[[0, -1]], ylabel=sensors[sensor], title=title)
        as_typed(panel.yaxis.label, panel.title)
    panels[1].set_xlabel("time")
    return np.array(panels)


@dataclass(frozen=True)
class _Curves:
    """What the two panels show. Each array has the panel first.

    ``values`` has a row for each of the ``drawn`` members. The ``band`` holds the least and the
    largest response of all stable members, and ``sizes`` their overshoots or their largest errors.
    """

    figures: LoopFigures
    times: np.ndarray
    drawn: np.ndarray
    values: np.ndarray
    band: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, figures: LoopFigures, responses: Responses, times: np.ndarray) -> _Curves:
        """Simulate one member at a time, and keep only what is drawn."""
        dt, stable, unstable = figures.dt, figures.stable, figures.unstable
        at = times
        if 0 < times[-1] - times[0] < POINTS * dt:  # as stairs, since the samples can be told apart
            twice = dt * np.arange(times[0] // dt, times[-1] / dt + 1).repeat(2)
            times, at = twice[1:], twice[:-1]
        band = np.full((2, 2, len(at)), np.nan)

        def curves(loop: Transient) -> tuple[np.ndarray, tuple[float, float]]:
            steps = responses(loop)
            values = np.array([np.interp(at, step.times, step.values, left=0) for step in steps])
            return values, (steps[0].overshoot, steps[1].peak)

        def banded(values: np.ndarray, sizes: tuple[float, float]) -> tuple[float, float]:
            band[:, 0], band[:, 1] = np.fmin(band[:, 0], values), np.fmax(band[:, 1], values)
            return sizes

        drawn = np.arange(len(figures.delay))
        if len(drawn) <= MOST_LINES:
            found = figures.simulated(drawn, curves)
            sizes = np.reshape([banded(*found[member]) for member in stable], (-1, 2)).T
        else:
            each = figures.simulated(stable, lambda loop: banded(*curves(loop)))
            sizes = np.reshape(each, (-1, 2)).T
            worst = stable[np.argsort(-sizes, kind="stable")[:, :WORST_LINES]]
            drawn = np.union1d(worst, some_of(unstable, WORST_LINES))
            found = figures.simulated(drawn, curves)
        values = np.stack([values for values, _ in found], axis=1)
        return cls(figures, times, drawn, values, band, sizes)

    def draw(self, ax: Axes, panel: int, colours: np.ndarray) -> list[Artist]:
        """Draw on axes that fit the stable members, and return entries for a legend."""
        stable, sizes, worst = self.figures.stable, self.sizes[panel], None
        if sizes.size and 0 < sizes.max() < np.inf:
            worst = int(stable[sizes.argmax()]), FIGURES[panel].format(sizes.max())
        shown = np.append((self.band if sizes.size else self.values)[panel], 0)
        low, high = np.nanmin(shown), np.nanmax(shown)
        room = 0.06 * (high - low or 1)
        values = np.clip(self.values[panel], low - 100 * room, high + 100 * room)
        keys: list[Artist] = list(
            draw_lines(ax, self.times, values, colours, self.figures.unstable, worst, self.drawn)
        )
        if len(self.drawn) < len(colours) and sizes.size:
            label = f"range of {len(stable):,} stable members"
            band = ax.fill_between(self.times, *self.band[panel], color="0.85", label=label)
            band.set_zorder(0.5)
            keys.append(band)
        ax.set_ylim(low - room, high + room)
        return keys


def _final_time(figures: LoopFigures, responses: Responses) -> float:
    """Return a time by which most of the stable members have settled."""
    if not (some := some_of(figures.stable, TIMED)).size:
        if not figures.loops.plants.rational.all():
            raise ValueError("no member is stable, and these unstable loops cannot be simulated")
        return _growth_time(figures)
    ends = figures.simulated(some, lambda loop: max(step.end for step in responses(loop)))
    return float(PAST * np.quantile(ends, SHARE))


def _growth_time(figures: LoopFigures) -> float:
    """Return a time in which unstable loops show their growth, or marginal ones some swings."""

    def time(loop: Transient) -> float:
        return loop.delay + GROWTH / max(-loop.map.decay_rate, SLOWEST / loop.map.period)

    return min(figures.simulated(some_of(figures.unstable, TIMED), time))


def _times(timepts: object) -> np.ndarray:
    if np.isscalar(timepts):
        timepts = np.linspace(0, nonnegative(timepts, "timepts"), POINTS)
    return increasing_times(timepts)
