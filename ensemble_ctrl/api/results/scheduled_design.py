"""The gain that follows measured parameters, as users receive it."""

from __future__ import annotations

import re
from dataclasses import dataclass

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from ...numerics.settings import default_errors
from ...problem.schedules.scheduling import Scheduling
from ...support.printing import Layout
from ...support.text import shortened
from ...systems.extended import ExtendedSystem
from ..argument_types import Plant
from .checked_design import CheckedDesign
from .other_plants import scheduling_values

#: A number in a formula, which the ``repr`` shortens.
NUMBER = re.compile(r"\d+\.\d+(e[-+]\d+)?")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScheduledDesign(CheckedDesign):
    """A gain ``K(p)`` for the law ``u = -K(p) x``, checked on every member at its own p.

    Every check takes it as K, for members that have the parameters `on`. All of them hold p
    constant: none says how fast it may change.

    Attributes
    ----------
    coefficients : ndarray
        The gains ``K_j`` of ``K(p) = sum of basis_j(p) K_j``, terms first, read-only.
    report : Report
        Stability and costs on the members. Its ``K`` holds each member's gain.
    ensemble, method, converged, notes, limits
        As in `Design`.

    Examples
    --------
    >>> ens = ec.EnsembleStateSpace.from_function(lambda b: (1, b), [-2, -1, 1, 2])
    >>> ens.scheduled_lqr(on="b")
    Design by scheduled_lqr for 4 members: u = -K(b) x
      range          b from -2 to 2
      basis          1, b / 2
      stable         every member
      ...
    """

    coefficients: np.ndarray
    scheduling: Scheduling
    method: str = "scheduled_lqr"

    @property
    def on(self) -> tuple[str, ...]:
        """The names of the scheduling variables."""
        return self.scheduling.names

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Each variable's least and largest value on the members. Beyond them it is held."""
        return dict(zip(self.on, zip(self.scheduling.low.tolist(), self.scheduling.high.tolist())))

    @property
    def _schedule(self) -> tuple[np.ndarray, Scheduling]:
        return self.coefficients, self.scheduling

    def _gain_for(self, members: ExtendedSystem | None) -> np.ndarray:
        if members is None:
            raise ValueError(
                "K is scheduled, but this call needs one gain for all plants; check the schedule "
                f"with evaluate or worst_case, or pass K.gain({'=..., '.join(self.on)}=...)"
            )
        p = scheduling_values(self.scheduling, members, self.ensemble)
        return self.scheduling.gains(self.coefficients, p)

    @default_errors()
    def gain(self, /, **values: ArrayLike) -> np.ndarray:
        """Return the gain at some values of the scheduling variables.

        Parameters
        ----------
        **values : float or array_like
            Each variable of `on`, by name. One outside its `ranges` is held at the edge.

        Returns
        -------
        ndarray
            With the columns of `Design`'s K. Arrays of values add their axes in front.

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace.from_function(lambda a: (a, 1), [-0.75, 0.75])
        >>> design = ens.scheduled_lqr(on="a")
        >>> design.gain(a=0.75).round(4), design.gain(a=[-5, 0, 5]).round(4).ravel()
        (array([[2.]]), array([0.5 , 1.25, 2.  ]))
        """
        return self.scheduling.gains(self.coefficients, self.scheduling.point(values))

    @default_errors()
    def closed_loop(
        self, plant: Plant | None = None, *, reference: bool = False, **values: float
    ) -> ct.StateSpace:
        """Return a plant under ``u = -K(p) x + v`` at a constant p, from v to its own outputs.

        Parameters
        ----------
        plant, reference : optional
            As in `Design.closed_loop`. Each member of an ensemble gets the gain at its own p.
        **values : float
            For a single plant, its scheduling variables, as in `gain`.

        Returns
        -------
        control.StateSpace or EnsembleStateSpace
            Of the same kind as ``plant``.

        Examples
        --------
        >>> ens = ec.EnsembleStateSpace.from_function(lambda a: (a, 1), [-0.75, 0.75])
        >>> ens.scheduled_lqr(on="a").closed_loop(ct.ss(0, 1, 1, 0), a=0).A.round(4)
        array([[-1.25]])
        """
        if (point := self._one_point(plant, values)) is None or plant is None:
            return super().closed_loop(plant, reference=reference)
        return self._around_one(plant, self.scheduling.gains(self.coefficients, point), reference)

    def _terms(self) -> list[str]:
        """Return the basis in the variables' names, with short numbers."""
        terms = []
        for index, term in enumerate(self.scheduling.basis):
            text = term if isinstance(term, str) else f"basis[{index}](...)"
            text = NUMBER.sub(lambda number: f"{float(number[0]):.4g}", text)
            terms.append(re.sub(r"p\[(\d+)\]", lambda place: self.on[int(place[1])], text))
        return terms

    def _layout(self) -> Layout:
        spans = [
            f"{name} from {low:.6g} to {high:.6g}" for name, (low, high) in self.ranges.items()
        ]
        terms = shortened(self._terms())
        rows = [
            ("range", "\n".join(spans)),
            ("basis", (", " if sum(map(len, terms)) < 60 else "\n").join(terms)),
        ]
        return self._around(self.report.law.formula, rows)
