"""Bode and Nyquist plots of a whole family."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ..analysis.frequency.exact_paths import Interconnections
from ..analysis.frequency.matrix_sizes import largest_gain
from ..analysis.frequency.sensitivity import SENSITIVITY, Sensitivities
from ..analysis.frequency.winding import wrapped
from ..analysis.reports.loop_figures import LoopFigures
from ..api.argument_types import AnyPlants, Feedback, IntegralAction, Unreachable
from ..api.gains import Gain
from ..api.loop_check import read_loop
from ..api.results.checked_design import CheckedDesign
from ..api.statesp import EnsembleStateSpace
from ..numerics.settings import own_settings
from ..problem.arrays import make_frequencies, signal_index
from ..problem.limits import Limits
from ..support.synonyms import with_synonyms
from ..systems.adapters import driven_names
from .colouring import Panels, as_typed, coloured_axes, coloured_panels
from .lines import MOST_LINES, WORST, draw_lines, some_of

#: Frequencies that all curves share. Each has at least as many more around its resonances, where
#: the steps of its sweep are split into these pieces.
POINTS, FINER = 400, 5
#: It has this many for each state, while all curves together have no more than the second number.
PER_STATE, ALL_POINTS = 100, 200_000
#: The factor by which the frequencies pass the crossovers and the peaks.
BEYOND = 30.0
#: The decibels that are shown below a sensitivity of one, and around a loop gain of one.
DEPTH, SPAN = 40, 80
#: Degrees that are shown below -180: a dead time's phase has no end.
LAG = 270
#: Radians of a dead time's phase past which a curve stops; it would only fill a disk.
TURNS = 6 * math.pi


@dataclass(frozen=True)
class _Loops:
    """What both plots show: frequencies and S for each ``drawn`` member, and the worst member."""

    ensemble: EnsembleStateSpace
    figures: LoopFigures
    drawn: np.ndarray
    omega: np.ndarray
    S: np.ndarray
    input: int
    limit: float | None
    worst: tuple[int, str] | None
    peak: float

    @classmethod
    def of(
        cls,
        ensemble: EnsembleStateSpace,
        figures: LoopFigures,
        K: Gain,
        omega: object,
        input: object,
        limit: object,
    ) -> _Loops:
        index = signal_index(input, "input", driven_names(ensemble._names, figures.law))
        if limit is None and isinstance(K, CheckedDesign):
            limit = K.limits.max_sensitivity
        allowed, (peaks, at) = Limits.read(limit, None).max_sensitivity, figures.peak(SENSITIVITY)
        common = _frequencies(figures, peaks, at) if omega is None else make_frequencies(omega)
        if len(common := common[common > 0]) < 2:
            raise ValueError("omega must hold two or more positive frequencies")

        drawn, stable = np.arange(len(peaks)), figures.stable
        if len(drawn) > MOST_LINES:
            tenth, ranked = MOST_LINES // 10, stable[np.argsort(-peaks[stable], kind="stable")]
            sample = np.append(some_of(drawn, 8 * tenth), some_of(figures.unstable, tenth))
            drawn = np.union1d(ranked[:tenth], sample)
        extra = max(POINTS, min(PER_STATE * figures.loops.plants.n, ALL_POINTS // len(drawn)))

        def swept(loops: Sensitivities) -> np.ndarray:
            """Return frequencies and S side by side, with the sharpest features drawn in full."""
            own = np.tile(common, (len(loops.delay), 1))
            if isinstance(loops.loops, Interconnections) and omega is None:
                inside = loops.omega[(loops.omega > common[0]) & (loops.omega < common[-1])]
                more = np.append(common, inside)[np.linspace(-len(inside), -1, extra).astype(int)]
                own = np.sort(np.append(common, more))[None]
            elif omega is None:
                own = np.sort(
                    np.hstack([own, np.clip(loops.sharpest(extra, FINER), *common[[0, -1]])])
                )
            S = loops.at(own).reshape(*own.shape, -1)
            if isinstance(loops.loops, Interconnections):
                plant = loops.loops.members[0].plant
                S[(own > plant.end) | ((own < plant.omega[0]) & (plant.end < math.inf))] = np.nan
            return np.dstack([own, S])

        both, m, worst, peak = figures.swept(drawn, swept), figures.loops.plants.m, None, 0.0
        if stable.size:
            member = int(stable[peaks[stable].argmax()])
            worst, peak = (member, f"max sensitivity {peaks[member]:.3g}"), peaks[member]
        S = both[..., 1:].reshape(*both.shape[:2], m, m)
        return cls(ensemble, figures, drawn, both[..., 0].real, S, index, allowed, worst, peak)

    @property
    def L(self) -> np.ndarray:
        """The loop at one input, with the others closed."""
        with np.errstate(all="ignore"):
            return 1 / self.S[..., self.input, self.input] - 1

    @property
    def name(self) -> str:
        """What to call that loop."""
        controls = driven_names(self.ensemble._names, self.figures.law)
        return f"L at {controls[self.input]}" if len(controls) > 1 else "L"

    @property
    def lag(self) -> np.ndarray:
        """The dead time's phase lag."""
        lags, members = self.figures.delay, self.ensemble.stack.responses
        if members:  # the shortest from this input, which is what the phase ends up with
            column = (self.figures.law.controls or range(self.ensemble.stack.m))[self.input]
            lags = np.array([each.delay[:, column].min() for each in members])
        return self.omega * lags[self.drawn, None]

    @property
    def past_drawing(self) -> np.ndarray:
        """Where the dead time has turned the phase too far to draw."""
        return self.lag > TURNS

    def draw(self, ax: Axes, x: np.ndarray, y: np.ndarray, colours: np.ndarray) -> list[Line2D]:
        keys = draw_lines(ax, x, y, colours, self.figures.unstable, self.worst, self.drawn)
        if len(self.drawn) < len(colours):
            label = f"{len(self.drawn):,} of {len(colours):,} members drawn"
            keys.append(Line2D([], [], color="0.3", linewidth=0.5, label=label))
        return keys


def _frequencies(figures: LoopFigures, peaks: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Return frequencies around the crossovers and the peaks that stand out; else the poles."""
    top = math.pi / figures.dt if figures.dt else math.inf
    speeds = figures.swept(np.arange(len(peaks)), lambda loops: np.abs(loops.loops.poles))
    marks = np.append(figures.crossover, at[(peaks > 1.01) & (at < BEYOND * speeds.max())])
    if not (marks := marks[marks > 0]).size:
        marks = np.append(speeds[speeds > 0], [1] * (not speeds.any()))
    return np.geomspace(min(marks.min(), top) / BEYOND, min(marks.max() * BEYOND, top), POINTS)


def _decibels(gains: np.ndarray) -> np.ndarray:
    return 20 * np.log10(np.clip(gains, 1e-30, 1e30))


@with_synonyms
@own_settings()
def plot_bode(
    plants: AnyPlants,
    controller: Gain,
    omega: ArrayLike | None = None,
    *,
    delay: ArrayLike | None = None,
    feedback: Feedback | None = None,
    integral_action: IntegralAction | None = None,
    unreachable: Unreachable = "raise",
    max_sensitivity: float | None = None,
    input: str | int = 0,
    parameter: str | int | None = None,
    colorbar: bool = True,
    ax: Panels | None = None,
) -> np.ndarray:
    """Plot every member's loop L, its sensitivity S with the limit, and ``T = I - S``.

    The stable member with the highest peak of S is outlined, and unstable ones are dashed. For
    several inputs, S and T are drawn by their largest singular values. Of more than 1,000 members,
    the 100 with the highest peaks and a sample of the others are drawn.

    Parameters
    ----------
    plants, controller, delay, feedback, integral_action, unreachable
        As in `check_loop`.
    omega : array_like, optional
        The frequencies to draw. By default they surround the crossovers and the peaks.
    max_sensitivity : float, optional
        The limit to draw. The default is the one that a design was held to.
    input : str or int, optional
        Where L is broken while any other loops stay closed, given as in `plot_step`.
    parameter, colorbar : optional
        As in `plot_state_norm`.
    ax : sequence of matplotlib.axes.Axes, optional
        Four axes to draw on, as from ``plt.subplots(2, 2)``. The default is a new figure.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        Of shape (2, 2): L's gain and phase on the left, S and T on the right.

    Examples
    --------
    >>> plants = [ct.tf(gain, [10, 1]) for gain in (0.8, 1, 1.5)]
    >>> ec.plot_bode(plants, ct.tf([2, 0.25], [1, 0]), delay=2)[0, 1].get_ylabel()
    'gain of S (dB)'
    """
    loop = read_loop(
        plants, controller, delay, feedback, integral_action, unreachable, improper=True
    )
    loops = _Loops.of(loop.ensemble, loop.figures, controller, omega, input, max_sensitivity)
    panels, colours = coloured_panels(loops.ensemble, parameter, colorbar, ax, (2, 2))
    gain, phase = _decibels(np.abs(loops.L)), _phase(loops)
    S, T = (
        _decibels(largest_gain(loops.S - centre * np.eye(loops.S.shape[-1]))) + 0 * gain
        for centre in (0, 1)
    )
    for panel, values, label, level, (below, above) in (
        (panels[0], gain, f"gain of {loops.name} (dB)", 0, (SPAN, SPAN)),
        (panels[1], S, "gain of S (dB)", 0, (DEPTH, DEPTH)),
        (panels[2], phase, f"phase of {loops.name} (degrees)", -180, (LAG, math.inf)),
        (panels[3], T, "gain of T (dB)", 0, (DEPTH, DEPTH)),
    ):
        keys = loops.draw(panel, loops.omega, values, colours)
        panel.axhline(level, color="0.4", linewidth=0.8, zorder=0)
        noise = (gain < -DEPTH) & loops.ensemble.stack.measured[loops.drawn, None]
        shown = np.append(values[np.isfinite(values) & ~(noise & (values is phase))], level)
        if values is S and loops.limit:
            shown = np.append(shown, height := 20 * math.log10(loops.limit))
            keys.append(panel.axhline(height, color="k", ls=":", label=f"limit {loops.limit:g}"))
        if values is S and keys:
            panel.legend(handles=keys, loc="lower right", fontsize="small")
        low, high = max(shown.min(), level - below), min(shown.max(), level + above)
        room = 0.06 * (high - low or 1)
        panel.set(
            xscale="log", xlim=loops.omega[0, [0, -1]], ylim=(low - room, high + room), ylabel=label
        )
        as_typed(panel.yaxis.label)
    panels[2].yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 1.5, 3, 4.5, 9, 10]))
    for panel in panels[2:]:
        panel.set_xlabel("frequency (rad per unit of time)")
    return np.array(panels).reshape(2, 2)


def _phase(loops: _Loops) -> np.ndarray:
    """Return L's phase, on the branch that passes nearest to -180 degrees where L does to -1."""
    lag = loops.lag
    steps = np.diff(np.nan_to_num(np.angle(loops.L * np.exp(1j * lag))), prepend=0)
    # A half turn has no direction: it falls at an undamped pole, and rises at a zero.
    lean = np.where(np.abs(loops.L) > 1, -math.pi / 4, math.pi / 4)
    phase = np.cumsum(wrapped(steps - lean) + lean, axis=1) - lag
    nearest = np.nan_to_num(
        np.abs(np.log(np.abs(loops.L) + 1e-30)) + loops.past_drawing * 1e3, nan=np.inf
    )
    there = np.take_along_axis(phase, nearest.argmin(axis=1)[:, None], 1)
    phase += wrapped(there + 0.75 * math.pi) - 0.75 * math.pi - there
    # Members with several crossovers may each have chosen another, a whole turn away.
    apart = (phase[:, :1] - np.quantile(phase[:, 0], 0.5, method="higher")) / (2 * math.pi)
    return np.degrees(phase) - 360 * np.trunc(apart + np.sign(apart) / 4) + 0 * loops.L.real


@with_synonyms
@own_settings()
def plot_nyquist(
    plants: AnyPlants,
    controller: Gain,
    omega: ArrayLike | None = None,
    *,
    delay: ArrayLike | None = None,
    feedback: Feedback | None = None,
    integral_action: IntegralAction | None = None,
    unreachable: Unreachable = "raise",
    max_sensitivity: float | None = None,
    input: str | int = 0,
    parameter: str | int | None = None,
    colorbar: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Plot every member's loop L near the point -1, with the circle that it must keep out of.

    The circle's radius is one over the limit on the sensitivity, or without a limit over the
    highest peak. The member with that peak is outlined, and unstable ones are dashed. Only positive
    frequencies are drawn: the dashes tell of stability, so no encirclements need be counted.

    Parameters
    ----------
    plants, controller, omega, delay, feedback, integral_action, unreachable, max_sensitivity, input
        As in `plot_bode`.
    parameter, colorbar, ax : optional
        As in `plot_state_norm`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> plants = [ct.tf(gain, [10, 1]) for gain in (0.8, 1, 1.5)]
    >>> ax = ec.plot_nyquist(plants, ct.tf([2, 0.25], [1, 0]), max_sensitivity=2)
    >>> ax.patches[0].radius
    0.5
    """
    loop = read_loop(
        plants, controller, delay, feedback, integral_action, unreachable, improper=True
    )
    loops = _Loops.of(loop.ensemble, loop.figures, controller, omega, input, max_sensitivity)
    ax, colours = coloured_axes(loops.ensemble, parameter, colorbar, ax)
    L = loops.L
    # A curve that leaves for infinity at an undamped mode must not return across the picture.
    L[:, 1:][((L[:, 1:] * L[:, :-1].conj()).real < -1)] = np.nan
    L[loops.past_drawing & (np.abs(L) < 1 / BEYOND)] = np.nan
    keys: list[Artist] = list(loops.draw(ax, L.real, L.imag, colours))
    ax.plot(-1, 0, "+", color=WORST, markersize=10)
    if peak := loops.limit or loops.peak:
        label = f"{'limit' if loops.limit else 'sensitivity'} {peak:.3g}"
        keys.append(
            ax.add_patch(Circle((-1, 0), 1 / peak, fill=False, ls=":", zorder=3, label=label))
        )
    ax.axhline(0, color="0.4", linewidth=0.8, zorder=0)
    ax.axvline(0, color="0.4", linewidth=0.8, zorder=0)
    ax.legend(handles=keys, loc="upper left", fontsize="small")
    ax.set(xlim=(-2.6, 1.2), ylim=(-2, 1.4), aspect="equal")
    ax.set(xlabel=f"real part of {loops.name}", ylabel="imaginary part")
    as_typed(ax.xaxis.label)
    return ax
