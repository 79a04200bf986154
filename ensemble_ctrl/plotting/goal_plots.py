"""Each goal's response on all members, against its limit."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from ..analysis.frequency.exact_paths import ExactPaths, Interconnections
from ..analysis.frequency.sensitivity import Measure
from ..api.argument_types import AnyPlants
from ..api.diagram_reading import Goals, Parts
from ..api.goal_tuning import check_goals, read_family
from ..api.results.diagram_design import DiagramDesign
from ..goals.diagram_goal import DiagramGoal, responses_of
from ..goals.loop_margins import MEASURES, LoopMargins
from ..goals.peak_gain import GAIN, PeakGain
from ..goals.pole_region import Poles
from ..goals.transients import Transient
from ..numerics.frequency_response import continuous
from ..numerics.settings import own_settings
from ..problem.dead_time import PADE_RANGE
from ..problem.stack import Stack
from ..support.synonyms import with_synonyms
from .colouring import Panels, as_typed, coloured_panels
from .lines import draw_lines, some_of

#: Points of a curve, and the most members that are drawn beside the worst.
POINTS, MOST = 600, 100
#: Points for each step of a sweep over frequency.
PIECES = 6
#: How a limit is drawn.
LIMIT = "k--"

#: Draws some members on an axes, and returns their curves for `draw_lines`, if they have any.
Curves = tuple[np.ndarray, np.ndarray]
Panel = Callable[[Axes, Stack], Curves]


@with_synonyms
@own_settings()
def plot_goals(
    plants: AnyPlants | DiagramDesign,
    controller: Parts | None = None,
    goals: Goals | None = None,
    *,
    parameter: str | int | None = None,
    colorbar: bool = True,
    ax: Panels | None = None,
) -> np.ndarray:
    """Plot each goal's response on the members to which it applies, against its limits.

    The worst member is outlined, and a limit that differs by member is drawn as it is for that one.
    Unstable ones are counted in the title and not drawn. Of more than 100 members, the worst and a
    sample are drawn.

    Parameters
    ----------
    plants, controller, goals
        As in `check_goals`; or a design from `tune` alone, for its own members and goals.
    parameter, colorbar : optional
        As in `plot_state_norm`.
    ax : sequence of matplotlib.axes.Axes, optional
        One for each panel. A goal has one, but `goals.LoopMargins` one for each of its peaks, and a
        Nyquist plot for each signal's gain and phase margins.

    Returns
    -------
    ndarray of matplotlib.axes.Axes

    Examples
    --------
    >>> plants = [ct.tf(gain, [1, 2, 1]) for gain in (1, 2)]
    >>> goal = ec.goals.Step("y", "y", target=0, settling_time=12, name="error")
    >>> ec.plot_goals(plants, ct.tf([1, 0.5], [1, 0]), goal)[0].get_title()
    'error'
    """
    if isinstance(plants, DiagramDesign) and controller is None:
        plants, controller = plants.ensemble, plants
    if controller is None:
        raise TypeError("plot_goals needs a design from tune, or plants and a controller")
    report = check_goals(ensemble := read_family(plants, None, None), controller, goals)
    worst_members = np.where(np.isfinite(report.values), report.values, 0).argmax(axis=1)
    drawn = [next(goal._groups(k[None]))[0] for goal, k in zip(report.goals, worst_members)]
    panels = [(k, panel) for k, goal in enumerate(drawn) for panel in _panels(goal)]
    columns = 1 if ax is not None else min(math.ceil(len(panels) / 2), 2)
    grid = math.ceil(len(panels) / columns), columns
    axes, colours = coloured_panels(ensemble, parameter, colorbar, ax, grid, sharex=False)
    for unused in axes[len(panels) :]:
        unused.set_visible(False)
    for axis, (index, panel) in zip(axes, panels):
        goal, values, chosen = report.goals[index], report.values[index], report.chosen[index]
        judged = report._judged(index)
        unstable = chosen.sum() - len(judged)
        title = goal.name + f" ({unstable:,} unstable)" * bool(unstable)
        title += f" (limit of member {worst_members[index]})" * (len(goal._results) > 1)
        as_typed(axis.set_title(title))
        if judged.size:
            worst = int(judged[values[judged].argmax()])
            members = np.union1d(some_of(judged, MOST), worst)
            with np.errstate(all="ignore"):
                x, y = panel(axis, report._systems(goal, members)[1])
            label = worst, f"value {values[worst]:.3g}"
            if isinstance(goal, Poles):
                axis.scatter(x, y, c=colours[members].repeat(x.shape[1], axis=0), marker="x")
            else:
                keys = draw_lines(axis, x, y, colours, np.zeros(0), label, members)
                axis.legend(handles=keys, fontsize="small")
    return np.array(axes[: len(panels)], dtype=object)


def _panels(goal: DiagramGoal) -> Iterator[Panel]:
    if isinstance(goal, Poles):
        yield partial(_poles, goal)
    elif isinstance(goal, Transient):
        yield partial(_transient, goal)
    elif isinstance(goal, LoopMargins):
        for key in (key for key in goal.limits if key in MEASURES):
            limit = 1 / goal.limits[key] if key == "disk" else goal.limits[key]
            yield partial(_gains, MEASURES[key], limit, "mu(S - I/2)" if key == "disk" else key)
        for loop in range(len(goal.inputs) * bool(set(goal.limits) - set(MEASURES))):
            yield partial(_nyquist, goal, loop)
    elif isinstance(goal, PeakGain):
        yield partial(_gains, goal._measure, goal, goal._figure)
    else:
        yield partial(_gains, GAIN, None, "gain")


def _frequencies(systems: Stack, others: list[float]) -> np.ndarray:
    """Return a row for each member that resolves its response, and spans some others."""
    responses = responses_of(systems)
    speeds = np.abs(np.append(responses.poles, others))
    low, high = (
        speeds.min() / 10,
        math.pi / systems.period if systems.discrete else 10 * speeds.max(),
    )
    if isinstance(responses, Interconnections):
        low, high = 10 * low, min(high, *(each.plant.end for each in responses.members))
    return np.clip(responses.frequencies(np.negative(others), PIECES), min(low, high / 10), high)


def _gains(
    measure: Measure, limit: PeakGain | float | None, label: str, ax: Axes, systems: Stack
) -> Curves:
    """Draw a Bode magnitude plot. A variance has no limit over frequency."""
    band = limit.band if isinstance(limit, PeakGain) else (0, math.inf)
    omega = _frequencies(systems, [end for end in band if 0 < end < math.inf])
    centre = measure.centre * np.eye(systems.p, systems.m)
    gains = measure.size(responses_of(systems).at(1j * omega) - centre)
    span, top = (omega.min(), omega.max()), gains.max()
    lowest = top
    if limit is not None:
        within = np.geomspace(max(band[0], span[0]), min(band[1], span[1]), POINTS)
        bound = limit.limit.at(within) if isinstance(limit, PeakGain) else limit + 0 * within
        ax.plot(within, bound, LIMIT)
        top, lowest = max(top, bound.min()), min(top, bound.min())
    ax.set(xscale="log", yscale="log", xlim=span, ylim=(max(gains.min(), lowest / 50) / 2, 2 * top))
    ax.set(xlabel="frequency (rad per unit of time)", ylabel=label)
    return omega, gains


def _nyquist(goal: LoopMargins, loop: int, ax: Axes, systems: Stack) -> Curves:
    """Draw one loop, with the parts of the real axis and the unit circle that it must not cross."""
    omega = _frequencies(systems, [])
    L = 1 / responses_of(systems).at(1j * omega)[..., loop, loop] - 1
    through_infinity = ((L[:, 1:] * L[:, :-1].conj()).real < 0) & (np.abs(L[:, 1:]) > 1)
    L[:, 1:][through_infinity] = np.nan
    gain, phase = goal.limits.get("gain_margin", 1), np.radians(goal.limits.get("phase_margin", 0))
    circle, arc = (-np.exp(1j * np.linspace(-a, a, POINTS)) for a in (np.pi, phase))
    ax.plot(circle.real, circle.imag, color="0.85", zorder=0)
    ax.plot([-gain, -1 / gain], [0, 0], arc.real, arc.imag, color="k", linewidth=3)
    ax.set(
        xlim=(-gain - 1, 1.5),
        ylim=(-1.6, 1.6),
        xlabel="Re L",
        ylabel=f"Im L at {goal.inputs[loop]}",
    )
    ax.set_aspect("equal")
    as_typed(ax.yaxis.label)
    return L.real, L.imag


def _transient(goal: Transient, ax: Axes, systems: Stack) -> Curves:
    responses, limits, target = goal._responses(systems), goal.limits, goal.target
    end = 1.5 * max(limits.get("settling_time", 0), *(response.end for response in responses))
    times = end * np.union1d(np.linspace(0, 1, POINTS), np.geomspace(1 / POINTS**2, 1, POINTS))
    held = times - times % systems.period if systems.discrete else times
    y = np.array([np.interp(held, response.times, response.values) for response in responses])
    levels = [sign * limits["peak"] for sign in {1, *np.sign(y[y < 0][:1])} if "peak" in limits]
    levels += [target * (1 + limits["overshoot"] / 100)] if "overshoot" in limits else []
    levels += [-target * limits["undershoot"] / 100] if "undershoot" in limits else []
    for level in levels:
        ax.plot([0, end], [level, level], LIMIT)
    shown = [y.min(), y.max(), 0, *levels]
    if "settling_time" in limits:
        shown += (edges := [target - goal.tolerance, target + goal.tolerance])
        ax.plot([limits["settling_time"], end], [edges, edges], LIMIT)
    ax.set(xlim=(0, end), ylim=[min(shown), max(shown)] + np.ptp(shown) * np.array([-0.08, 0.08]))
    ax.set(xlabel="time", ylabel=goal.outputs[0])
    as_typed(ax.yaxis.label)
    return times, y


def _poles(goal: Poles, ax: Axes, systems: Stack) -> Curves:
    poles, limits = goal._poles(systems), goal.limits
    s = continuous(poles, systems.period) if systems.discrete else poles
    if isinstance(systems, ExactPaths):  # the others are the Pade approximant's own
        delays = np.array([[each.plant.delay.max()] for each in systems.loops.members])
        poles, s = np.where(np.abs(s) * delays <= PADE_RANGE, [poles, s], np.nan)
    counted = np.nan_to_num(goal._counted(poles, systems.sampling_time))
    size = 1.15 * max(
        np.abs(counted).max(),
        *goal._frequencies,
        np.nan_to_num(np.fmin.reduce(np.abs(s), None), nan=1),
    )
    if "decay_rate" in limits:
        ax.plot([-limits["decay_rate"]] * 2, [-size, size], LIMIT)
    if "damping" in limits:
        ray = (
            -2 * size * np.exp(1j * np.arccos(limits["damping"]) * np.array([-1, 0, 1])) * [1, 0, 1]
        )
        ax.plot(ray.real, ray.imag, LIMIT)
    half = -np.exp(0.5j * np.pi * np.linspace(-1, 1, POINTS))
    for radius in [limits["max_frequency"]] if "max_frequency" in limits else []:
        ax.plot(radius * half.real, radius * half.imag, LIMIT)
    for radius in (end for end in goal.band if 0 < end < math.inf):
        ax.plot(radius * half.real, radius * half.imag, ":", color="0.6")
    ax.set(xlim=(-size, size / 20), ylim=(-size, size), xlabel="Re s", ylabel="Im s")
    return s.real, s.imag
