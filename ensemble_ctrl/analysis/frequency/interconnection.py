"""A member that is known by its response G, in a loop with a rational system: the ``rest``.

The rest leads from some inputs w and the plant's outputs y to some outputs z and the plant's inputs
u. Its states x and u solve, at each frequency::

    [sI - A,     -By G] [x]   [Bw ]
    [   -Cu, I - Duy G] [u] = [Duw] w

That matrix's determinant, times the polynomial of the plant's poles, is the characteristic
function. Each root on either side is paired with a stable one. So by the argument principle the
loop is stable if the phase ends where it began: Nyquist's criterion, with no detour at a pole.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...numerics.frequency_response import NOISE, continuous
from ...numerics.linalg import balanced, solved, times
from ...numerics.parallel import map_chunks
from ...numerics.spectrum import ROUNDING, uncertainty
from ...numerics.sweep import MOST_POINTS, STEP, TRIO, TURN, Resolution, bisected, vertex
from ...problem.response import ABOVE, PlantResponse
from ...problem.signal_units import INTEGRATING
from ...problem.stack import Stack

#: The resolution of verdicts and figures.
FINE = Resolution(step=STEP / 3, turn=TURN, reach=400.0, bursts=3, turns=6)
#: A root counts as one on the boundary within this part of its frequency, or of the slowest corner.
MARGINAL = 1e-9
#: No pole is slower than the frequency at which the characteristic function has changed by this.
SETTLED = 1e-3
#: Where this relative change of the plant changes that function by as much, rounding spoils it.
PERTURBED = 1e-13
#: The most times that a sweep is extended, until the function has come to its limit.
EXTENSIONS = 4
#: The relative accuracy of a decay rate.
RATE_ERROR = 1e-5


@dataclass(frozen=True)
class OpenLoop:
    """A plant, and a ``model`` of one member with those of its poles that the loop contains."""

    plant: PlantResponse
    model: Stack
    unstable_poles: int

    @cached_property
    def _roots(self) -> tuple[np.ndarray, float]:
        """The poles as s or ``z - 1``, and how far rounding may have scattered the integrators."""
        rates = balanced(self.model.A - self.model.discrete * np.eye(self.model.n))[0]
        errors = uncertainty(rates, roots := np.linalg.eigvals(rates) + 0j)
        scatter = errors[np.abs(roots) <= 4 * errors].max(initial=0) / self.model.period
        return roots[~self.model.are_unused(roots + self.model.discrete)], scatter

    def frequencies(self, corners: np.ndarray) -> np.ndarray:
        """Return the plant's, and more down to where only a pole at the origin is slower."""
        omega = self.plant.frequencies(corners)
        fastest = max(np.abs(corners).max(initial=0), self.plant.band[1])
        low = max(1e3 * MARGINAL * omega[0], 10 * self._roots[1], ROUNDING * fastest)
        steps = np.arange(np.log(omega[0] / low) // (2 * STEP), 0, -1)
        lower = omega[0] * np.exp(-2 * STEP * steps)
        return np.append(lower, omega[omega > low])

    def point(self, s: np.ndarray) -> np.ndarray:
        """Return s, or in discrete time ``z - 1``."""
        return np.expm1(s * self.model.period) if self.model.discrete else s

    def paired(self, roots: np.ndarray, omega: np.ndarray) -> np.ndarray:
        """Return the factors of a polynomial with real, stable roots that are as fast as some."""
        fastest = 1 if self.model.discrete else None
        speeds = np.clip(np.abs(roots), self.plant.band[0] * self.model.period, fastest)
        return self.point(1j * omega)[..., None] + speeds

    def factor(self, omega: np.ndarray, rate: float = 0.0) -> np.ndarray:
        """Return the plant's part of the characteristic function, at ``s = j omega - rate``."""
        roots = self._roots[0]
        factors = self.point(1j * omega - rate)[..., None] - roots
        return (factors / self.paired(roots, omega)).prod(axis=-1)


@dataclass(frozen=True)
class Interconnection:
    """The loop, with the rest as a stack of one. ``rows`` and ``columns`` pick from z and w."""

    opened: OpenLoop
    rest: Stack
    rows: range
    columns: range

    @classmethod
    def of(cls, opened: OpenLoop, rest: Stack) -> Interconnection:
        """Balance the rest, less its unused states. In discrete time its A becomes ``A - I``."""
        rates, d = balanced(rest.A - rest.discrete * np.eye(rest.n))
        B, C, k = rest.B / d[:, None], rest.C * d, 0 if rest.unused is None else rest.unused[0]
        rest = replace(rest, A=rates[:, k:, k:], B=B[:, k:], C=C[..., k:], unused=None)
        return cls(opened, rest, range(rest.p - opened.model.m), range(rest.m - opened.model.p))

    def part(self, rows: slice, columns: slice) -> Interconnection:
        """Return the same loop between fewer signals."""
        part = replace(self, rows=self.rows[rows], columns=self.columns[columns])
        shared = ("_swept", "stable", *["doubts"] * (self.plant.end < math.inf))
        vars(part).update({name: getattr(self, name) for name in shared})
        return part

    @property
    def plant(self) -> PlantResponse:
        """The member."""
        return self.opened.plant

    @cached_property
    def _roots(self) -> np.ndarray:
        return np.linalg.eigvals(self.rest.A[0]) + 0j

    @cached_property
    def corners(self) -> np.ndarray:
        """The poles of the rest that are no integrators, as values of s."""
        roots, dt = self._roots, self.rest.sampling_time
        roots = roots[np.abs(roots) > INTEGRATING**2 * np.abs(self.rest.A).max(initial=0)]
        return continuous(roots + 1, dt) if dt else roots

    def _matrices(self, s: np.ndarray, G: np.ndarray) -> np.ndarray:
        """Return the matrix on the left at each frequency."""
        (A,), (B,), (C,), (D,) = self.rest.A, self.rest.B, self.rest.C, self.rest.D
        (p, m), q = G.shape[1:], len(A)
        M = np.empty((len(G), q + m, q + m), dtype=complex)
        M[..., :q] = -np.vstack([A, C[-m:]])
        M[..., q:] = np.eye(q + m, m, -q) - times(G.mT, np.vstack([B, D[-m:]])[:, -p:].T).mT
        M[:, range(q), range(q)] += self.opened.point(s)[:, None]
        return M

    def _logarithms(self, s: np.ndarray, G: np.ndarray) -> np.ndarray:
        """Return those of their determinants."""

        def kernel(chunk: slice) -> np.ndarray:
            sign, size = np.linalg.slogdet(self._matrices(s[chunk], G[chunk]))
            return size + 1j * np.angle(sign)

        return np.concatenate(map_chunks(kernel, len(s), (self.rest.n + G.shape[2]) ** 2))

    def around(self, omega: np.ndarray, G: np.ndarray, *, terms: bool = False) -> np.ndarray:
        """Return the response from w to z if the plant has these; or the size of its terms."""
        (p, m), s, G = G.shape[-2:], 1j * omega.ravel(), G.reshape(-1, *G.shape[-2:])
        C, D = self.rest.C[0, self.rows], self.rest.D[0, self.rows]
        into, direct = (
            np.vstack([self.rest.B[0], self.rest.D[0, -m:]])[:, self.columns],
            D[:, self.columns],
        )

        def kernel(chunk: slice) -> np.ndarray:
            X = solved(self._matrices(s[chunk], G[chunk]), into)
            x, u, read = X[:, :-m], X[:, -m:], times(G[chunk].mT, D[:, -p:].T).mT
            if terms:
                return np.abs(C) @ np.abs(x) + np.abs(read) @ np.abs(u) + np.abs(direct)
            return np.tensordot(x, C, (1, 1)).mT + read @ u + direct

        found = np.concatenate(map_chunks(kernel, len(s), len(into) ** 2))
        return found.reshape(*omega.shape, *found.shape[1:])

    def at(self, omega: np.ndarray, reach: float = 0.0) -> np.ndarray:
        """Return it at positive frequencies. With a reach, the plant is `PlantResponse.faded`."""
        G = self.plant.faded(omega, reach) if reach else self.plant.at(1j * omega)
        return self.around(omega, G)

    def rounding(self, omega: np.ndarray) -> np.ndarray:
        """Return the size below which `at` may be rounding."""
        return NOISE * self.around(omega, self.plant.at(1j * omega), terms=True).max(axis=(-2, -1))

    def _above_rounding(self, omega: np.ndarray) -> np.ndarray:
        """Drop the lowest frequencies, if the plant's integrators drown the rest of it there."""
        if self.plant.delay.shape[1] == 1:
            return omega
        G = self.plant.at(s := 1j * omega[: np.searchsorted(omega, self.plant.band[1])])
        factors = 1 + PERTURBED * np.random.default_rng(0).standard_normal(G.shape[1:])
        change = self._logarithms(s, G * factors) - self._logarithms(s, G)
        moved = ~(np.abs(np.expm1(change)) < SETTLED)
        sizes = np.abs(G).max(axis=(1, 2))
        moved &= np.logical_and.accumulate(np.diff(sizes, prepend=np.inf) < 0)  # not at a resonance
        return omega[np.flatnonzero(np.append(True, moved))[-1] :]

    @property
    def _around_plant(self) -> Interconnection:
        """The same loop, from additions at the plant's outputs to its inputs."""
        p, m = self.plant.delay.shape
        return replace(self, rows=range(self.rest.p)[-m:], columns=range(self.rest.m)[-p:])

    def _loci(self, omega: np.ndarray, rate: float) -> np.ndarray:
        """Return the eigenvalues of the loop through the part of the plant that has faded.

        The characteristic function is the faded one times the product of one plus each.
        """
        faded = self.plant.faded(omega, FINE.reach)
        loop = self._around_plant.around(omega + 1j * rate, faded)
        loop = np.nan_to_num(loop @ (faded - self.plant.at(1j * omega - rate)), nan=np.inf)
        return loop[..., 0] if loop.shape[-1] == 1 else np.linalg.eigvals(np.nan_to_num(loop))

    def _with_gain_peaks(self, omega: np.ndarray, rate: float) -> np.ndarray:
        """Add the peaks of the loop gain beyond the reach, and a turn of the phase before each."""
        lags = self.plant.lags(omega).max(axis=(1, 2))
        if len(far := omega[omega * lags > FINE.reach / 2]) < len(TRIO):
            return omega
        gains = np.abs(self._loci(far, rate)).max(axis=1)
        trios = np.flatnonzero(np.diff(np.sign(np.diff(gains))) < 0)[:, None] + 1 + TRIO
        peaks = vertex(far[trios], gains[trios])
        return np.union1d(omega, [peaks, peaks - 2 * math.pi / np.interp(peaks, omega, lags)])

    def _characteristic(self, rate: float) -> tuple[np.ndarray, np.ndarray, bool]:
        """Return a sweep, the function on it, and whether every root decays faster than a rate."""
        plant = self.plant

        def function(omega: np.ndarray, *, faded: bool = False) -> np.ndarray:
            s = 1j * omega - rate
            G = plant.faded(omega, FINE.reach) if faded else plant.at(s)
            logs = self._logarithms(s, G)
            logs -= np.log(self.opened.paired(self._roots, omega)).sum(axis=1)
            return np.exp(logs) * self.opened.factor(omega, rate)

        def lags(omega: np.ndarray) -> np.ndarray:
            return np.diff(omega) * plant.lags(omega[1:]).max(axis=(1, 2))

        def resolved(omega: np.ndarray) -> np.ndarray:
            return lags(omega) <= 2 * FINE.turn

        def coarse(_: np.ndarray, values: np.ndarray) -> np.ndarray:
            return np.abs(np.log(values[1:] / values[:-1])) > FINE.turn

        omega = self.opened.frequencies(self.corners)
        for _ in range(EXTENSIONS * (not self.rest.discrete)):  # past a very high crossover
            near, far = function(omega[-1] * np.array([1, ABOVE]), faded=True)
            if not abs(far / near - 1) > 10 / ABOVE:
                break
            omega = self.opened.frequencies(np.append(self.corners, -omega[-1]))
        omega = self._above_rounding(omega)
        if not rate:  # a loop without dead time may resonate where that of another is not resolved
            omega = bisected(omega, lambda w: function(w, faded=True), coarse, MARGINAL)[0]
        omega = self._with_gain_peaks(omega, rate)
        omega = FINE.refined(omega, plant.lags(omega))

        # Where the loop gain is below one, the phase only turns to and fro about that of the faded
        # function. So such steps can stay unresolved, and all others are split.
        steps = np.flatnonzero(~resolved(omega))
        ends = np.c_[omega[steps], omega[steps + 1]]
        loci = self._loci(np.append(ends, omega[-1]), rate)
        small, about = np.abs(loci).max(axis=1) < 1, np.angle(1 + loci).sum(axis=1)
        skipped, turned = small[:-1].reshape(-1, 2).all(axis=1), 0.0
        if skipped.any():
            faded = function(ends[skipped].ravel(), faded=True)
            turned = np.angle(faded[1::2] / faded[::2]).sum() + np.diff(about)[::2][skipped].sum()
        pieces = np.ones(len(omega) - 1)
        pieces[steps[~skipped]] = np.ceil(lags(omega)[steps[~skipped]] / FINE.turn)
        if decided := pieces.sum() <= MOST_POINTS:
            omega = np.interp(np.arange(pieces.sum() + 1), np.append(0, pieces.cumsum()), omega)

        omega, values = bisected(omega, function, lambda w, v: coarse(w, v) & resolved(w), MARGINAL)
        turns = np.angle(values[1:] / values[:-1])[resolved(omega)]
        decided &= len(omega) <= MOST_POINTS and (np.abs(turns) <= 2 * FINE.turn).all()
        if not self.rest.discrete:  # the phase ends with that of the faded function
            turned, decided = turned - about[-1], decided and small[-1]
        real = abs(np.angle(values[0] ** 2)) < math.pi / 2
        missing = turned + turns.sum() - math.pi * self.opened.unstable_poles
        return omega, values, bool(decided and real and abs(missing) < math.pi / 3)

    @cached_property
    def _swept(self) -> tuple[np.ndarray, np.ndarray, bool]:
        with np.errstate(all="ignore"):
            return self._characteristic(0.0)

    @property
    def swept_omega(self) -> np.ndarray:
        """The frequencies on which the verdict rests."""
        return self._swept[0]

    @cached_property
    def doubts(self) -> np.ndarray:
        """`PlantResponse.doubts` at those."""
        omega = self.swept_omega
        with np.errstate(all="ignore"):
            G = self.plant.at(1j * omega)
            loop = self._around_plant.around(omega, G)
            return np.nan_to_num(self.plant.doubts(omega, G * loop.mT), nan=np.inf)

    @property
    def doubt(self) -> str:
        """Why the data do not decide whether the loop is stable, if they do not."""
        if (end := self.plant.end) == math.inf:
            return ""
        doubtful = self.swept_omega[self.doubts >= 1]
        if (doubtful > end).any():
            return (
                f"end at the frequency {end:.4g}, before the loop has rolled off: its gain may "
                f"reach one half at {doubtful[doubtful > end][0]:.4g}. Measure higher frequencies, "
                "or lower the controller's gain there"
            )
        if not doubtful.size:
            return ""
        where = " to ".join(dict.fromkeys(f"{each:.4g}" for each in doubtful[[0, -1]]))
        return (
            f"are too coarse or too noisy at the frequency {where}: between two points the loop "
            "may pass -1 on either side. Measure more points there, or average more"
        )

    @cached_property
    def stable(self) -> bool:
        """Whether the loop is known to be stable, by more than rounding."""
        return not self.doubt and self._swept[2]

    def decay_rate(self, estimate: float) -> float:
        """Return the slowest mode's rate, by the criterion on lines left of the axis.

        Data have none. For an unstable loop it is the estimate, but not above zero.
        """
        if self.plant.end < math.inf:
            return math.nan
        if not self.stable:
            return min(estimate, 0.0)

        def faster(rate: float) -> bool:
            with np.errstate(all="ignore"):
                return self._characteristic(rate)[2]

        estimate = estimate if 0 < estimate < math.inf else self.plant.band[0]
        low, high = 0.0, estimate * (1 + RATE_ERROR)
        if not faster(high) and faster(estimate * (1 - RATE_ERROR)):
            return estimate
        while faster(high) and high < self.plant.band[1] / MARGINAL:
            low, high = high, 2 * high
        while high - low > RATE_ERROR * high > MARGINAL * RATE_ERROR * estimate:
            middle = (low + high) / 2
            low, high = (middle, high) if faster(middle) else (low, middle)
        return low

    @cached_property
    def omega(self) -> np.ndarray:
        """A sweep that resolves the loop, from far below its slowest pole."""
        omega, values, _ = self._swept
        with np.errstate(all="ignore"):
            moved = omega[(np.abs(values / values[0] - 1) > SETTLED).argmax()]
        return omega[omega >= min(moved, self.plant.frequencies(self.corners)[0]) / 2]

    @property
    def lowest(self) -> float:
        """A frequency that stands for zero."""
        return max(self.omega[0] * SETTLED, self.swept_omega[0])
