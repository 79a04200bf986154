"""The classical figures of one controller on every member, as a table."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...problem.arrays import one_of
from ...support.printing import Layout, Printed
from ...support.storage import Stored
from ...support.text import count, name_members
from .loop_figures import STEP_FIGURES, LoopFigures

#: Each figure's label, and whether a high value is the bad one.
FIGURES = {
    "max_sensitivity": ("max sensitivity", True),
    "output_sensitivity": ("  at the outputs", True),
    "max_complementary": ("max complementary", True),
    "disk_margin": ("disk margin", False),
    "gain_margin": ("gain margin (ratio)", False),
    "phase_margin": ("phase margin (deg)", False),
    "delay_margin": ("delay margin", False),
    "crossover": ("crossover", False),
    "damping": ("damping", False),
    "overshoot": ("overshoot (%)", True),
    "undershoot": ("undershoot (%)", True),
    "rise_time": ("rise time", True),
    "settling_time": ("settling time", True),
}
#: The table leaves out an undershoot below so many percent.
SLIGHT = 0.1


def _unknown() -> np.ndarray:
    """Stands for a figure that an earlier release did not store."""
    return np.full(1, np.nan)


@dataclass(frozen=True, eq=False, repr=False)
class LoopReport(Stored, Printed):
    """Margins and step figures of one controller, with an entry for each member.

    The loop L is broken at the plant input, ``S = (I + L)^-1`` and ``T = I - S``. An unstable
    member has no margins, and infinite peaks and step figures. The table leaves out a figure that
    no member has, an undershoot below 0.1%, and for one loop the `output_sensitivity`.

    Attributes
    ----------
    unstable : ndarray
        The indices of the members that are unstable, or marginal to within rounding.
    max_sensitivity, max_complementary : ndarray
        The peaks of the largest singular values of S and of T, as ratios.
    output_sensitivity : ndarray
        The peak of S where the loop is broken at the sensors instead; NaN for more than 50.
    disk_margin : ndarray
        As in `Margins`.
    gain_margin, phase_margin, delay_margin : ndarray
        The least factor on the gain (up or down, as a ratio), change of phase (in degrees) and
        further dead time that make the loop unstable. They count every crossing, and hold at one
        input at a time, with the other loops closed.
    gain_range : ndarray
        For each member, the least and the largest factor on the gain between which it stays
        stable. The least is zero unless the loop is conditionally stable.
    crossover : ndarray
        The highest frequency at which L's largest singular value falls through one, in radians per
        unit of time; NaN if it never does.
    damping : ndarray
        The least damping ratio of a closed-loop pole. Of the infinitely many under dead time, only
        the slowest count, as many as the loop has states. A measured member has none.
    overshoot : ndarray
        In percent of the final value, after a step of a set point r; of several, the worst. With
        `reference`, every signal that is integrated counts. Otherwise the law is ``u = C (r - y)``,
        and those sensors count that follow their own set points best, as many as there are inputs.
        It is NaN if none follows. A state gain has a sensor for each state.
    undershoot, rise_time, settling_time : ndarray
        How far those responses go the other way, in percent; their time from 10% to 90% of their
        final values; and from when on they stay within 2% of those. Like the overshoot, they are
        NaN if measured data end too early for a response in time.
    channels : dict
        For several loops: each member's worst input or sensor, by the name of the figure.
    law : str
        The feedback law that was checked, any dead time, and what was assumed of the data.
    reference : bool
        Whether r entered as in ``controller(reference=True)``.

    Examples
    --------
    >>> report = ec.check_loop([ct.tf(1, [1, 1, 0]), ct.tf(2, [1, 1, 0])], ct.tf(1, 1))
    >>> report.stable, report.overshoot.round(1), report.worst_in("overshoot")
    (True, array([16.3, 30.5]), 1)
    """

    unstable: np.ndarray
    max_sensitivity: np.ndarray
    max_complementary: np.ndarray
    disk_margin: np.ndarray
    crossover: np.ndarray
    overshoot: np.ndarray
    settling_time: np.ndarray
    law: str
    reference: bool = False
    output_sensitivity: np.ndarray = field(default_factory=_unknown)
    gain_margin: np.ndarray = field(default_factory=_unknown)
    gain_range: np.ndarray = field(default_factory=_unknown)
    phase_margin: np.ndarray = field(default_factory=_unknown)
    delay_margin: np.ndarray = field(default_factory=_unknown)
    damping: np.ndarray = field(default_factory=_unknown)
    undershoot: np.ndarray = field(default_factory=_unknown)
    rise_time: np.ndarray = field(default_factory=_unknown)
    channels: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def stable(self) -> bool:
        """Whether every member is stable."""
        return not self.unstable.size

    @property
    def worst_member(self) -> int:
        """The member with the highest `max_sensitivity`."""
        return self.worst_in("max_sensitivity")

    def worst_in(self, figure: str) -> int:
        """Return the member on which a figure is worst. The worst crossover is the lowest.

        Parameters
        ----------
        figure : str
            The name of an attribute with a value per member.

        Returns
        -------
        int

        Examples
        --------
        >>> ec.check_loop([ct.tf(2, [1, 0]), ct.tf(1, [1, 0])], 1).worst_in("crossover")
        1
        """
        values = getattr(self, one_of(figure, "figure", FIGURES))
        badness = values if FIGURES[figure][1] else -values
        return int(np.where(np.isnan(badness), -np.inf, badness).argmax())

    def _layout(self) -> Layout:
        rows = [["", "worst", "member", "best", "channel"]]
        alike = np.array_equal(self.output_sensitivity, self.max_sensitivity)
        hidden = {"output_sensitivity": alike, "undershoot": not (self.undershoot >= SLIGHT).any()}
        for figure, (label, high_is_bad) in FIGURES.items():
            values, worst = getattr(self, figure), self.worst_in(figure)
            best = (np.fmin if high_is_bad else np.fmax).reduce(values)
            channel = self.channels[figure][worst] if figure in self.channels else ""
            if not (np.isnan(best) or hidden.get(figure)):
                rows.append([label, f"{values[worst]:.4g}", str(worst), f"{best:.4g}", channel])
        verdict = "all stable" if self.stable else f"UNSTABLE on {name_members(self.unstable)}"
        law = self.law + ", stepped with reference=True" * self.reference
        title = f"Loops of {count(len(self.overshoot), 'member')}: {law}; {verdict}"
        return Layout(title, rows if self.channels else [row[:-1] for row in rows], True, (0, 4))


def loop_report(
    figures: LoopFigures, law: str, controls: Sequence[str], set_points: Sequence[str]
) -> LoopReport:
    """Compute every figure. Those that each channel has count by the worst."""
    low, high, phase, delay = np.moveaxis(figures.margins, 2, 0)
    with np.errstate(divide="ignore"):
        margins = {"gain_margin": np.minimum(1 / low, high), "phase_margin": phase}
    margins["delay_margin"] = delay
    steps = dict(zip(STEP_FIGURES, np.moveaxis(figures.steps, 2, 0)))
    values, channels = {"gain_range": np.c_[low.max(axis=1), high.min(axis=1)]}, {}
    for found, names, sign in ((margins, controls, -1), (steps, set_points, 1)):
        for figure, each in found.items():
            worst = np.nan_to_num(sign * each, nan=-np.inf, posinf=np.inf).argmax(axis=1)
            values[figure] = each[np.arange(len(each)), worst]
            if len(controls) > 1:
                channels[figure] = tuple(names[k] for k in worst)
    values |= {name: np.array(getattr(figures, name)) for name in FIGURES if name not in values}
    reference = figures.reference or figures.law.tracked_states is not None
    unstable = np.array(figures.unstable)
    return LoopReport(unstable, law=law, reference=reference, channels=channels, **values)
