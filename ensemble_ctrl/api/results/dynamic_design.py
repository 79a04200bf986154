"""The controller with states that users receive, and pass back in wherever a gain is taken."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...analysis.reference_path import reference_shift
from ...numerics.settings import own_settings
from ...problem.law import Law
from ...problem.pid import PidGains
from ...support.printing import Layout
from ...support.text import matrix_text, name_eigenvalue, shortened
from .checked_design import CheckedDesign


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DynamicDesign(CheckedDesign):
    """One controller for the law ``u = -C y``, checked on every member.

    It is accepted wherever a gain is.

    Attributes
    ----------
    report : Report
        Stability on each member, and in ``cost`` its squared H2 norm, H-infinity norm, LQG cost
        or integrated absolute error.
    ensemble : EnsembleStateSpace
        The plants that it was designed for, with all their inputs and outputs.
    method : str
        The design method.
    converged : bool
        False if tuning stopped early.
    notes : tuple of str
        Cautions about this controller, which the ``repr`` shows too.
    limits : object
        As in `Design`, and ``max_overshoot``.
    gains : PidGains or None
        From `tune_pid`, the named tuple ``(kp, ki, kd, Tf)``.

    Examples
    --------
    >>> plants = [ct.ss(a, 1, 1, 0) for a in (-1, 1)]
    >>> ec.tune_lqg(plants, 1, 1, 1, 1)
    Design by tune_lqg for 2 members: u = -C y, of order 1
      its poles      -3.1...
      stable         every member
      slowest decay  1.05 (member 1)
      mean cost      10.366...
      worst cost     16.92... (member 1)
      cost           steady mean of x'Qx + u'Ru
    """

    gains: PidGains | None = None
    _any_states = True

    @property
    def order(self) -> int:
        """The controller's number of states, with the integrators of any ``integral_action``."""
        return self.report.law.order

    @cached_property
    @own_settings()
    def _reference_shift(self) -> np.ndarray:
        return reference_shift(self.report)

    def _for_references(self, law: Law, K: np.ndarray) -> tuple[Law, np.ndarray]:
        return law.shifted(K, self._reference_shift) if law.reads_integrators else (law, K)

    def _controller_rows(self) -> list[tuple[str, str]]:
        if gains := self.gains:
            forms = {
                "parallel form": ("kp", "ki", "kd", "Tf"),
                "standard form": ("Kp", "Ti", "Td", "Tf"),
            }
            values = gains._asdict() | {"Kp": gains.kp, "Ti": gains.Ti, "Td": gains.Td}
            text = {name: f"{name} = {value:.5g}" for name, value in values.items()}
            return [
                (form, ", ".join(text[name] for name in names[: 2 * self.order]))
                for form, names in forms.items()
                if gains.kp or form == "parallel form"
            ]
        if not self.order:
            return [("K", matrix_text(self.report.K))]
        poles = np.linalg.eigvals(self.report.law.state_matrix(self.ensemble.stack.discrete))
        shown = shortened([name_eigenvalue(pole) for pole in np.sort(poles[poles.imag >= 0])[::-1]])
        return [("its poles", ", ".join(shown))]

    def _layout(self) -> Layout:
        law = self.report.law.formula
        if self.gains:
            law = f"PI{'D' * bool(self.gains.kd)}{self.report._dead_time}"
        return self._around(law, self._controller_rows(), self.report.criterion.name(self.report))
