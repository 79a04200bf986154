"""Disk margins of every member at the plant input."""

from __future__ import annotations

from dataclasses import dataclass

import control as ct
import numpy as np

from ..analysis.peak import well_scaled
from ..analysis.report import Report
from ..riccati.slicot import structured_norm
from ..support.arrays import real_array
from ..support.progress import tick
from ..support.storage import Stored
from ..support.text import count, text_fields

#: Frequencies per decade in the first sweep, of frequency and of the distance to each resonance.
PER_DECADE = 8
#: Decades swept beyond the slowest and the fastest closed-loop pole.
BEYOND = 2
#: Times that the sweep zooms in on a dip, and the frequencies it then uses.
ZOOMS, ZOOM_POINTS = 3, 13
#: Dips within this factor of the deepest are examined, up to this many: a sweep can flatter one.
RIVAL, DIPS = 1.1, 4


@dataclass(frozen=True, eq=False, repr=False)
class Margins(Stored):
    """Balanced disk margins at the plant input, one per member; zero if it is unstable.

    A member stays stable when every input is multiplied, at once and independently, by any
    complex factor ``(1 + d/2) / (1 - d/2)`` with ``|d| < disk_margin``.

    Attributes
    ----------
    disk_margin : ndarray
        The size of that disk.
    frequency : ndarray
        Where the margin is least, in radians per unit of time.
    law : str
        The feedback law that was checked.

    Examples
    --------
    >>> margins = ec.EnsembleStateSpace([(-1, 1), (1, 1)]).disk_margins(2)
    >>> margins.worst_member, margins.gain_margin.round(2)[1]
    (1, np.float64(6.02))
    """

    disk_margin: np.ndarray
    frequency: np.ndarray
    law: str

    @property
    def gain_margin(self) -> np.ndarray:
        """The gain change, up or down, that the disk covers, in dB."""
        with np.errstate(divide="ignore"):
            half = np.minimum(self.disk_margin / 2, 1)
            return 20 * np.log10((1 + half) / (1 - half))

    @property
    def phase_margin(self) -> np.ndarray:
        """The phase change that the disk covers, in degrees."""
        return np.degrees(2 * np.arctan(self.disk_margin / 2))

    @property
    def worst_member(self) -> int:
        """The member with the smallest margin."""
        return int(self.disk_margin.argmin())

    def __repr__(self) -> str:
        worst = self.worst_member
        rows = [
            ("worst member", str(worst)),
            (
                "disk margin",
                f"{self.disk_margin[worst]:.4g} at frequency {self.frequency[worst]:.4g}",
            ),
            ("gain margin", f"{self.gain_margin[worst]:.4g} dB"),
            ("phase margin", f"{self.phase_margin[worst]:.4g} degrees"),
        ]
        members = count(len(self.disk_margin), "member")
        return text_fields(f"Disk margins of {members}: {self.law}", rows)


def disk_margins(report: Report, omega: object) -> Margins:
    """Break each member's loop at its input and find the least margin over frequency."""
    if omega is not None:
        omega = np.unique(real_array(omega, "omega"))
        if not omega.size or omega[0] < 0:
            raise ValueError("omega must hold one or more frequencies >= 0")
    if not report.K.any():
        raise ValueError(
            "K is zero, so there is no loop to have margins. If the members are closed loops, pass "
            "the open ones, and their controller as K"
        )
    plants, K, by_outputs = (
        report._loops.plants,
        report.K,
        report.law.feedback == "output",
    )
    least = np.tile([0.0, np.nan], (len(plants), 1))
    for index in np.delete(np.arange(len(plants)), report.unstable):
        tick(f"member {index} of {len(plants)}")
        C, D = (K @ plants.C[index], K @ plants.D[index]) if by_outputs else (K, 0)
        A, B = plants.A[index], plants.B[index]
        matrices = well_scaled(A, B, C, A - B @ C, plants.discrete)
        loop = ct.ss(*matrices, D, plants.period * plants.discrete)
        closed = loop.feedback(np.eye(plants.m))
        if omega is None:
            least[index] = _least(closed, _sweep(closed.poles(), closed.dt), ZOOMS)
        else:
            least[index] = _least(closed, omega, 0)
    return Margins(least[:, 0], least[:, 1], report.law.described)


def _sweep(poles: np.ndarray, dt: float) -> np.ndarray:
    """Return frequencies from zero to far past the poles, or to the Nyquist frequency."""
    if dt:
        poles = np.log(np.append(poles[poles != 0], -1).astype(complex)) / dt
    low, high = np.log10([np.abs(poles).min(), np.abs(poles).max()]) + np.array([-BEYOND, BEYOND])
    grid = np.logspace(low, high, int(PER_DECADE * (high - low)) + 1)
    # Near a resonance the response changes on the scale of the distance to its pole.
    parts, step = [np.array([0, 1e4 * grid[-1]]), grid], np.log(10) / PER_DECADE
    for pole in poles[(poles.imag > 0) & (poles.real < 0)]:
        reach = int(np.arcsinh(pole.imag / -pole.real) / step)
        parts.append(pole.imag + pole.real * np.sinh(step * np.arange(-reach, reach + 1)))
    omega = np.maximum(np.concatenate(parts), 0)
    return np.unique(np.minimum(omega, (1 - 1e-12) * np.pi / dt) if dt else omega)


def _margins(closed: ct.StateSpace, omega: np.ndarray) -> np.ndarray:
    """Return ``1 / mu(S - I/2)``, where ``S = I - closed``.

    `control.disk_margins` fails under some of python-control's own settings.
    """
    points = np.exp(1j * omega * closed.dt) if closed.dt else 1j * omega
    M = np.eye(closed.ninputs) / 2 - np.moveaxis(closed(points, squeeze=False), -1, 0)
    mu = np.abs(M.ravel()) if closed.ninputs == 1 else np.array(list(map(structured_norm, M)))
    with np.errstate(divide="ignore"):  # where L is exactly 1, the margin is infinite
        return 1 / mu


def _least(closed: ct.StateSpace, omega: np.ndarray, zooms: int) -> tuple[float, float]:
    margins = _margins(closed, omega)
    sides = np.pad(margins, 1, constant_values=np.inf)
    dips = np.flatnonzero(
        (margins <= np.minimum(sides[:-2], sides[2:])) & (margins <= RIVAL * margins.min())
    )
    dips = dips[np.argsort(margins[dips])][: DIPS if zooms == ZOOMS else 1]
    found = [(float(margins[at]), float(omega[at])) for at in dips]
    for at in dips.tolist() if zooms else ():
        around = np.linspace(omega[max(at - 1, 0)], omega[min(at + 1, len(omega) - 1)], ZOOM_POINTS)
        found.append(_least(closed, around, zooms - 1))
    return min(found)
