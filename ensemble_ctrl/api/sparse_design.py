"""The gain for sparse members that users receive."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..analysis.sparse_report import SparseReport
from ..problem.limits import Limits
from ..support.storage import Stored
from ..support.text import count, shape_text, text_fields


@dataclass(frozen=True, eq=False, repr=False)
class SparseDesign(Stored):
    """One gain for the law ``u = -K x`` on a mesh, checked on every full member.

    Attributes
    ----------
    K : ndarray
        The gain, inputs by states, read-only. Its entries shrink with the cells; ``E^-1 K'`` is
        the function on the domain that it stands for.
    report : SparseReport
        Stability and costs on the full members.
    method : str
        The design method.
    error : float
        The estimated relative error of K, in the norm that ``tol`` bounds.
    basis_size : int
        The number of states of the reduced members that gave K.
    converged, notes, limits
        As in `Design`.

    Examples
    --------
    >>> design = ec.SparseEnsemble([np.diag([0.75, -3])], [1, 0]).ensemble_lqr()
    >>> design.K.round(6), design.report.decay_rate.round(6)
    (array([[2., 0.]]), array([1.25]))
    """

    K: np.ndarray
    report: SparseReport
    method: str
    error: float
    basis_size: int
    converged: bool
    notes: tuple[str, ...]
    limits: Limits

    def __repr__(self) -> str:
        solver = f"{count(self.basis_size, 'vector')}, estimated error {self.error:.0e}"
        rows = [
            ("K", shape_text(self.K.shape)),
            *self.report._rows,
            ("basis", solver + ("" if self.converged else ", NOT converged")),
            *(("note", note) for note in self.notes),
        ]
        members = count(len(self.report.stack), "member")
        return text_fields(f"Design by {self.method} for {members}: u = -K x", rows)
