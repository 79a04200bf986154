"""The step responses of a whole family."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.loop_figures import LoopFigures
from ..analysis.steps import Step, Transient
from ..api.argument_types import AnyPlants, Feedback, IntegralAction, Unreachable
from ..api.functions import read_members
from ..api.gains import Gain
from ..api.loop_check import figures_of
from ..numerics.settings import own_settings
from ..support.arrays import increasing_times, nonnegative, signal_index
from ..support.synonyms import with_synonyms
from ..systems.adapters import driven_names, set_point_names
from .colouring import Panels, as_typed, coloured_panels
from .lines import draw_lines

#: Points of a curve.
POINTS = 600
#: The default final time is this factor past the time by which this share of the members settle.
PAST, SHARE = 1.3, 0.9
#: If none is stable, the e-folds of growth that are shown, at a rate per period of at least this.
GROWTH, SLOWEST = 3.0, 1e-3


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
    stable members; unstable ones are dashed and may leave them.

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
    ensemble = read_members(plants)
    figures = figures_of(
        ensemble, controller, delay, feedback, integral_action, unreachable, reference
    )
    controls = driven_names(ensemble._names, figures.law)
    sensors = set_point_names(ensemble._names, figures.law, figures.reference)
    control, everyone = signal_index(input, "input", controls), np.arange(ensemble.nmembers)
    if output is None:
        followers = figures.simulated(figures.stable[:1], lambda loop: loop.followers)
        output = int(np.append(followers, 0)[0])
    sensor = signal_index(output, "output", sensors)
    times = None if timepts is None else _times(timepts)

    def responses(loop: Transient) -> tuple[Step, Step]:
        return loop.set_point(sensor), loop.load(control, sensor)

    tracking, loaded = zip(*figures.simulated(everyone, responses))
    if times is None:
        ends = [max(tracking[k].end, loaded[k].end) for k in figures.stable]
        times = _times(PAST * np.quantile(ends, SHARE) if ends else _growth_time(figures))
    panels, colours = coloured_panels(ensemble, parameter, colorbar, ax, (2, 1))
    for panel, steps, title, (name, badness) in (
        (panels[0], tracking, "set-point step", ("overshoot {:.3g}%", "overshoot")),
        (panels[1], loaded, f"load step at {controls[control]}", ("largest error {:.3g}", "peak")),
    ):
        x, values = _curves(steps, times)
        sizes = np.array([getattr(steps[k], badness) for k in figures.stable])
        worst = None
        if sizes.size and 0 < sizes.max() < np.inf:
            worst = int(figures.stable[sizes.argmax()]), name.format(sizes.max())
        shown = np.append(values[figures.stable] if sizes.size else values, 0)
        low, high = np.nanmin(shown), np.nanmax(shown)
        room = 0.06 * (high - low or 1)
        values = np.clip(values, low - 100 * room, high + 100 * room)
        if keys := draw_lines(panel, x, values, colours, figures.unstable, worst):
            panel.legend(
                handles=keys, fontsize="small", loc="lower right" if steps is tracking else "best"
            )
        panel.axhline(steps is tracking, color="0.4", linewidth=0.8, zorder=0)
        panel.set(
            xlim=times[[0, -1]], ylim=(low - room, high + room), ylabel=sensors[sensor], title=title
        )
        as_typed(panel.yaxis.label, panel.title)
    panels[1].set_xlabel("time")
    return np.array(panels)


def _growth_time(figures: LoopFigures) -> float:
    """Return a time in which unstable loops show their growth, or marginal ones some swings."""

    def time(loop: Transient) -> float:
        return loop.delay + GROWTH / max(-loop.map.decay_rate, SLOWEST / loop.map.period)

    return min(figures.simulated(figures.unstable, time))


def _times(timepts: object) -> np.ndarray:
    if np.isscalar(timepts):
        timepts = np.linspace(0, nonnegative(timepts, "timepts"), POINTS)
    return increasing_times(timepts)


def _curves(steps: tuple[Step, ...], times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the responses at common times, as stairs if their samples can be told apart."""
    dt = steps[0].dt
    if stairs := 0 < times[-1] - times[0] < POINTS * dt:
        times = dt * np.arange(times[0] // dt, times[-1] / dt + 1)
    values = np.array([np.interp(times, step.times, step.values, left=0) for step in steps])
    return (times.repeat(2)[1:], values.repeat(2, axis=1)[:, :-1]) if stairs else (times, values)
