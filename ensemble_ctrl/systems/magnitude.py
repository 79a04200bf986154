"""A limit that may depend on the frequency: the magnitude of any system, even an improper one."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, field

import control as ct
import numpy as np

from ..numerics.frequency_response import continuous
from ..problem.arrays import positive, real_array
from ..problem.signal_units import INTEGRATING, PROBE
from ..support.storage import Stored
from .scattered_integrators import with_integrators


@dataclass(frozen=True, eq=False)
class Magnitude(Stored):
    """``|prod(p - zeros) / prod(p - poles)|`` at ``p = j w``, or with dt at ``exp(j w dt) - 1``.

    It is multiplied by ``gains`` at the frequencies ``omega``, joined by lines in a Bode plot.
    """

    gains: np.ndarray
    omega: np.ndarray = field(default_factory=lambda: np.ones(1))
    zeros: np.ndarray = field(default_factory=lambda: np.zeros(0))
    poles: np.ndarray = field(default_factory=lambda: np.zeros(0))
    dt: float = 0.0

    @classmethod
    def read(cls, limit: object) -> Magnitude:
        """Validate a number, or a system with one input and one output."""
        if isinstance(limit, numbers.Real | np.ndarray):
            return cls(np.array([positive(limit, "limit")]))
        if not (isinstance(limit, ct.LTI) and limit.issiso()):
            raise TypeError(
                "limit must be a number, or a system with one input and one output. To weigh "
                "several signals differently, add the weights to the diagram as fixed systems"
            )
        if isinstance(limit, ct.FrequencyResponseData):
            order = np.argsort(limit.omega)
            gains = real_array(np.abs(limit.frdata[0, 0, order]), "limit")
            if not (gains.all() and limit.omega.min() > 0):
                raise ValueError("limit must have positive frequencies and magnitudes")
            return cls(gains, np.array(limit.omega[order], dtype=float))
        parts, dt = _polynomials(limit), float(limit.dt or 0)
        if not len(parts[0]):
            raise ValueError("limit is zero at every frequency")
        roots = [np.array(sorted(np.roots(p) - bool(dt), key=abs), complex) for p in parts]
        zeros, poles = with_integrators(roots, parts, bool(dt))
        return cls(np.abs(parts[0][:1] / parts[1][0]), zeros=zeros, poles=poles, dt=dt)

    @property
    def constant(self) -> bool:
        """Whether it is one number."""
        return len(self.gains) + len(self.zeros) + len(self.poles) == 1

    @property
    def corners(self) -> np.ndarray:
        """The values of s near which its slope changes. The origin is left out."""
        if self.constant:
            return np.zeros(0)
        roots = np.concatenate([self.zeros, self.poles]) + 0j
        roots = roots[np.abs(roots) > INTEGRATING**2 * np.abs(roots).max(initial=0)]
        knots = -self.omega[: len(self.omega) * (len(self.omega) > 1)]
        return np.append(continuous(roots + 1, self.dt) if self.dt else roots, knots)

    def at(self, omega: np.ndarray) -> np.ndarray:
        """Return it at some frequencies."""
        point = np.expm1(1j * omega * self.dt) if self.dt else 1j * omega
        gains = np.full(np.shape(omega), self.gains[0])
        with np.errstate(divide="ignore", invalid="ignore"):
            if len(self.gains) > 1:
                gains = np.exp(np.interp(np.log(omega), np.log(self.omega), np.log(self.gains)))
            for zero in self.zeros:
                gains *= np.abs(point - zero)
            for pole in self.poles:
                gains /= np.abs(point - pole)
        return gains


def _polynomials(system: ct.LTI) -> list[np.ndarray]:
    """Return the numerator and the denominator. ``ct.tf`` may drop states that are slow or fast."""
    if isinstance(system, ct.TransferFunction):
        parts = system.num_list[0][0], system.den_list[0][0]
    else:
        poles = system.poles()
        num, den = (np.atleast_1d(np.poly(roots).real) for roots in (system.zeros(), poles))
        point = bool(system.dt) + PROBE * (np.abs(poles - bool(system.dt)).max(initial=0) or 1)
        parts = num * abs(system(point) * np.polyval(den, point) / np.polyval(num, point)), den
    return [np.trim_zeros(real_array(part, "limit"), "f") for part in parts]
