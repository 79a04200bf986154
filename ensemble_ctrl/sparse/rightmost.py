"""The rightmost eigenvalues of a sparse pencil, with evidence that none further right was missed.

Rational Arnoldi from a random vector w yields a unit vector ``psi(E^-1 F) w``, where the zeros of
the rational function psi are the Ritz values and its poles are the shifts. So w has a part of at
most ``1 / |psi(z)|`` along any eigenvalue z. Once psi is huge on a whole half-plane, an eigenvalue
there would need a w that is almost exactly orthogonal to it. This asks nothing of the matrices: not
normality, and not that an input reaches the mode. Where psi is still least, the next shift goes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..numerics.linalg import EPS, balanced, inverse
from ..numerics.lyapunov import OFF_CENTRE
from ..numerics.settings import own_settings
from ..numerics.spectrum import ROUNDING, eigenvalues, uncertainty
from .pencil import Pencil, Resolvent

#: The most that the chance may be that w hides an eigenvalue.
CHANCE = 1e-7
#: Solves with each shift: about what its factorization costs.
STEPS = 24
#: Most vectors of a search. It takes about one for each lightly damped mode.
MAX_VECTORS = 400
#: Where that is not enough, members of up to this many states get all their eigenvalues instead.
MAX_DENSE = 2000
#: They do as soon as the search takes longer, but not before it has had this many vectors.
FEW_VECTORS = 144
#: A Ritz value is an eigenvalue once its error is this part of its real part, or is rounding.
CONVERGED = 1e-7
#: Rounding may move it by no more than `APART`, or on the boundary by this part of its modulus.
SHARP = 1e-8
#: A shift's least real part, relative to its imaginary part. Nearer ones amplify rounding.
STANDOFF = 0.25
#: Eigenvalues this near to each other, relative to their real part, count as one.
APART = 1e-4
#: The first shift, relative to the fast modes: midway to the slow ones on a typical mesh.
FIRST_SHIFT = 1e-3
#: Points to the decade at which psi is taken along a line, besides those beside its zeros.
SAMPLES = 8
#: A stable mode is a resonance if ``-Re(p)`` is below this part of ``Im(p)``. One with more damping
#: shows well enough in the responses at real shifts.
LIGHT = 0.03


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues from the right, one of each conjugate pair, and how far off each may be.

    ``radii`` takes them to be well conditioned, and ``reaches`` does not.
    It is ``complete`` if none was missed, and ``decided`` if at least no unstable one was.

    Then ``stable`` has the stable eigenvalues near the imaginary axis, if only roughly: psi is
    small at each, and huge on a line close by, so it has a zero there.
    """

    values: np.ndarray
    radii: np.ndarray
    reaches: np.ndarray
    complete: bool
    decided: bool
    stable: np.ndarray

    @property
    def unstable(self) -> np.ndarray:
        """Which values are unstable, or marginal to within their radius."""
        return self.values.real >= -self.radii


@dataclass(frozen=True)
class StableModes:
    """The lightly damped poles, one of each conjugate pair, and about the least modulus of any."""

    resonances: np.ndarray
    slowest: float
    #: Whether the search left further resonances possible.
    unfinished: bool = False

    @classmethod
    def of(cls, poles: np.ndarray, decided: bool = True) -> StableModes:
        """Sort out the stable poles that a search has found."""
        light = poles[-poles.real < LIGHT * poles.imag]
        return cls(light, np.abs(poles).min(initial=math.inf), bool(light.size) and not decided)


@own_settings()
def rightmost(pencil: Pencil, floor: float = -math.inf) -> Spectrum:
    """Find all unstable and marginal eigenvalues, and the rightmost if it is right of a floor."""
    pencil = pencil.weighted(pencil.balancing())
    n, arnoldi = pencil.A.shape[0], _Arnoldi(pencil)
    shift: complex | None = complex(FIRST_SHIFT * pencil.speed())
    limit = MAX_VECTORS if n > MAX_DENSE else min(MAX_VECTORS, max(n // 4, FEW_VECTORS))
    while shift is not None and len(arnoldi.shifts) < limit and not arnoldi.exhausted:
        arnoldi.extend(shift)
        ritz = _Ritz(arnoldi)
        slowest = ritz.values[ritz.found].real.max(initial=floor)
        shift = ritz.gap(min(0.0, slowest))
    chosen = _from_the_right(ritz.values, ritz.found)
    values, radii = ritz.values[chosen], ritz.radii(chosen)
    reaches = radii * ritz.conditions(chosen)
    # Far from normality, rounding can carry an eigenvalue across the axis.
    reliable = bool(((reaches < np.abs(values.real)) | (np.abs(values.real) <= radii)).all())
    if (reliable and shift is None) or n > MAX_DENSE:
        decided = reliable and ritz.gap(0.0) is None
        near = ritz.values[(ritz.errors < -ritz.values.real) | ritz.found]
        stable = near[~np.isin(near, values[values.real >= -radii]) & (near.real < 0)]
        values = _marginal_on_axis(values, radii)
        return Spectrum(values, radii, reaches, reliable and shift is None, decided, stable)
    A = balanced(np.linalg.solve(pencil.E.toarray(), pencil.times(np.eye(n)))[None])[0]
    values = eigenvalues(A)
    chosen = _from_the_right(values[0], np.ones(n, dtype=bool))
    radii = uncertainty(A, values)[0, chosen]
    values = _marginal_on_axis(values[0, chosen], radii)
    return Spectrum(values, radii, radii, True, True, values[values.real < -radii])


def _marginal_on_axis(values: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Drop the real parts that are only rounding, whose signs mean nothing."""
    return np.where(np.abs(values.real) <= radii, values - values.real, values)


def _from_the_right(values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the places of the wanted values, but of a conjugate pair only the upper one."""
    chosen = np.flatnonzero(wanted)
    own, near = values[chosen], APART * np.abs(values[chosen])
    paired = np.abs(own.conj()[:, None] - own).min(axis=1, initial=np.inf) <= near
    chosen = chosen[~paired | (own.imag >= -near)]
    return chosen[np.argsort(-values[chosen].real, kind="stable")]


class _Arnoldi:
    """Rows V, orthonormal in E, with ``F V' K = E V' H``. They are real while the shifts are."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, self.M = pencil, ((pencil.E + pencil.E.T) / 2).tocsr()
        w = np.random.default_rng(0).standard_normal(self.M.shape[0]) / np.sqrt(self.M.diagonal())
        self.length, self.exhausted = math.sqrt(w @ (self.M @ w)), False
        self.V, self.shifts = (w / self.length)[None], list[complex]()
        self.K = self.H = np.zeros((1, 0))

    def extend(self, shift: complex) -> None:
        """Take a run of solves with one shift."""
        resolvent, first = Resolvent(self.pencil, shift), len(self.shifts)
        shift, kind = resolvent.shift, np.result_type(self.V, resolvent.shift)
        # Go on from what the resolvent takes furthest out of V, or the relation would lose rank.
        source = np.linalg.qr(self.H - shift * self.K, mode="complete")[0][:, -1]
        v = source @ self.V
        self.V = np.pad(self.V.astype(kind, copy=False), ((0, STEPS), (0, 0)))
        K, H = (np.pad(M.astype(kind), (0, STEPS)) for M in (self.K, self.H))
        for k in range(first, first + STEPS):
            self._append(resolvent((self.pencil.E @ v)[:, None])[:, 0], K[: k + 2, k])
            H[:, k] = shift * K[:, k]
            H[: k + 1, k] -= source
            self.shifts.append(shift)
            if self.exhausted:
                break
            v, source = self.V[k + 1], np.append(np.zeros(k + 1), 1)
        self.V, self.K, self.H = self.V[: k + 2], K[: k + 2, : k + 1], H[: k + 2, : k + 1]

    def _append(self, w: np.ndarray, coordinates: np.ndarray) -> None:
        """Make what is new in w the next row, and fill in the coordinates of w."""
        V, weighted, lengths = self.V[: len(coordinates) - 1], self.M @ w, []
        for _ in range(2):
            along = (V @ weighted.conj()).conj()
            w = w - along @ V
            coordinates[:-1] += along
            weighted = self.M @ w
            lengths.append(math.sqrt(max(np.vdot(w, weighted).real, 0.0)))
        # If the second pass still takes much away, all that was left is rounding.
        self.exhausted = len(V) == len(w) or lengths[1] <= lengths[0] / 2
        if not self.exhausted:
            self.V[len(V)], coordinates[-1] = w / lengths[1], lengths[1]


class _Ritz:
    """The Ritz values of the resolvent at a middle shift, and the function psi."""

    def __init__(self, arnoldi: _Arnoldi) -> None:
        self.arnoldi, self.shifts, k = arnoldi, np.array(arnoldi.shifts), len(arnoldi.shifts)
        self.centre = OFF_CENTRE * math.sqrt(np.abs(self.shifts).min() * np.abs(self.shifts).max())
        self.Q, R = np.linalg.qr(arnoldi.H - self.centre * arnoldi.K, mode="complete")
        T = scipy.linalg.solve_triangular(R[:k], arnoldi.K.T @ self.Q.conj(), trans="T").T
        inverses, self.vectors = np.linalg.eig(T[:k])
        self.inverses = inverses + 0j
        # Modes this much faster than the shifts, such as penalties make, show only their sign.
        far = np.abs(inverses) <= ROUNDING / APART * np.abs(inverses).max()
        for index in np.flatnonzero(far).tolist():
            x = self._vector(index)
            image, E = arnoldi.pencil.times(x), arnoldi.pencil.E
            rate = np.vdot(x, image).real
            residual = np.linalg.norm((image - rate * (E @ x)) / np.sqrt(E.diagonal()))
            far[index] = abs(rate) > max(np.abs(self.shifts).max() / APART, 2 * residual)
            if far[index] or not inverses[index]:
                self.inverses[index] = 1 / (rate - self.centre)
        self.values, stretch = self.centre + 1 / self.inverses, np.abs(self.inverses) ** -2
        # Each column of the relation is rounded, and they may cancel in a Ritz vector.
        X, sizes = scipy.linalg.solve_triangular(R[:k], self.vectors), np.abs(self.values)
        terms = np.linalg.norm(arnoldi.K, axis=0)[:, None] * np.abs(X)
        terms *= EPS * (np.abs(self.shifts)[:, None] + sizes)
        rounding = terms.sum(axis=0) * np.abs(self.inverses) ** -1
        rounding += ROUNDING * np.abs(inverses).max() * stretch
        self.far = far
        self.rounding = np.where(far, 0.0, rounding)
        self.errors = np.where(far, 0.0, np.abs(T[k] @ self.vectors) * stretch)
        rates = np.abs(self.values.real)
        self.found = self.errors <= np.maximum(CONVERGED * rates, self.rounding)
        self.found &= self.rounding <= APART * rates + SHARP * (sizes + np.abs(self.shifts).min())
        with np.errstate(divide="ignore"):
            logs = np.log(np.abs([R.diagonal(), arnoldi.K.diagonal(-1)])).sum(axis=1)
        self.constant = logs[0] - logs[1] + math.log(CHANCE / arnoldi.length)

    def _vector(self, index: int) -> np.ndarray:
        along = self.Q[:, :-1] @ self.vectors[:, index]
        V = self.arnoldi.V
        return along @ V if np.iscomplexobj(V) else along.real @ V + 1j * (along.imag @ V)

    def gap(self, edge: float) -> complex | None:
        """Return a shift where eigenvalues right of ``edge`` may still hide, or None."""
        values, open_ = self.values, ~self.found
        if (suspects := np.flatnonzero(open_ & (values.real >= edge))).size:
            nearest = suspects[np.abs(values[suspects]).argmin()]
            return _tidy(
                values[nearest].imag, max(abs(values[nearest].real), self.rounding[nearest])
            )
        if self.arnoldi.exhausted:
            return None if self.found.all() else complex(self.centre)
        moduli = np.abs(np.append(values[open_], self.shifts) - edge)
        count = int(SAMPLES * np.log10(100 * moduli.max() / moduli.min()))
        sweep = np.geomspace(moduli.min() / 10, 10 * moduli.max(), count)
        line = edge + 1j * np.unique(np.concatenate([[0], sweep, -sweep, values.imag]))[:, None]
        # A zero at an eigenvalue that was found says nothing against the points around it.
        floor = self.found * (APART * np.abs(values.real) + self.rounding)
        zeros = np.log(np.maximum(np.abs(line - values), floor) * np.abs(self.inverses))
        poles = np.log(np.abs(line - self.shifts))
        heights = self.constant + zeros.sum(axis=1) - poles.sum(axis=1)
        if heights.min() >= 0:
            return None
        frequency = np.clip(line[heights.argmin(), 0].imag, -moduli.max(), moduli.max())
        return _tidy(frequency, np.abs(values[open_] - 1j * frequency).min(initial=moduli.max()))

    def conditions(self, chosen: np.ndarray) -> np.ndarray:
        """Return the condition numbers of some values."""
        conditions = np.linalg.norm(inverse(self.vectors[None])[0][chosen], axis=1)
        return np.where(self.far[chosen], 1.0, np.nan_to_num(conditions, nan=1 / EPS))

    def radii(self, chosen: np.ndarray) -> np.ndarray:
        """Return the errors of some values, with what the rounding of A's entries moves them by."""
        pencil, radii = self.arnoldi.pencil, self.errors[chosen] + self.rounding[chosen]
        A, B, K = abs(pencil.A), np.abs(pencil.B), np.abs(pencil.K)
        for k, index in enumerate(chosen):
            x = np.abs(self._vector(index))
            radii[k] += ROUNDING * (x @ (A @ x) + (x @ B) @ (K @ x))
        return radii


def _tidy(frequency: float, distance: float) -> complex:
    """Return a shift beside a point: a real one, at a quarter of the cost, if that will do."""
    if abs(frequency) <= 2 * distance:
        return complex(math.hypot(frequency, distance))
    return complex(max(distance, STANDOFF * abs(frequency)), frequency)
