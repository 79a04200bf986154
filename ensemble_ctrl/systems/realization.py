"""State-space matrices of a transfer function, at any time scale.

python-control's conversion decides the order in the user's units, and so drops real states of a
plant whose time constants are far from one. Here each entry gets a balanced companion form, or
input-normal states where that form would magnify rounding. Nothing is cancelled in a single
transfer function, and in a matrix of them only the poles that repeat.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ..numerics.conditioning import input_normal, poorly_conditioned
from ..numerics.linalg import balancing, power_of_two
from ..numerics.spectrum import ROUNDING, margin
from ..problem.signal_units import INTEGRATING, typical_pace
from ..support.arrays import real_array
from .shared_poles import DISTANCES, Entries, System

#: What a conversion from state space may leave of an integrator's zero, relative to the plant's
#: highest speed.
CONVERTED = 16 * ROUNDING
#: A ratio of two coefficients is a speed of the plant below this, and rounding above.
PLAUSIBLE = 1e7

Polynomials = Sequence[Sequence[ArrayLike]]
Ratio = tuple[np.ndarray, np.ndarray]
Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def realize(
    numerators: Polynomials, denominators: Polynomials, discrete: bool, who: str
) -> tuple[Matrices, bool]:
    """Return A, B, C and D for a matrix of ratios, each polynomial highest power first.

    Also tell whether it is in doubt how often a pole that is not stable counts.
    """
    shape = len(numerators), len(numerators[0])
    rows = zip(numerators, denominators)
    given = _unpadded([[_monic(*ratio, who) for ratio in zip(*row)] for row in rows])
    # The poles of a finely sampled plant crowd around one, and lose their digits in powers of z.
    order = sum(len(den) - 1 for _, den in given)
    centre = discrete and -sum(den[1:2].sum() for _, den in given) > order / 2
    ratios = [(_around_one(num), _around_one(den)) for num, den in given] if centre else given
    roots = [np.array(sorted(np.roots(den), key=abs), complex) for _, den in ratios]
    poles, meant = np.concatenate(roots), _meant(roots, given, centre)
    pace = _pace(meant, ratios) if order and (centre or not discrete) else 1.0
    parts = [_companion(num, den, pace, discrete and not centre) for num, den in ratios]
    A = scipy.linalg.block_diag(*(part[0] for part in parts)).reshape(order, order)
    B, C, D, first = np.zeros((order, shape[1])), np.zeros((shape[0], order)), np.zeros(shape), 0
    for (i, j), (_, b, c, d) in zip(np.ndindex(shape), parts):
        B[first : first + len(b), j], C[i, first : first + len(b)], D[i, j] = b, c, d
        first += len(b)

    def rounding(points: np.ndarray) -> np.ndarray:
        errors = [_rounding(*pair, pace * points, centre) for pair in zip(given, ratios)]
        return np.transpose(errors).reshape(-1, *shape)

    doubtful = False
    if sum(len(den) > 1 for _, den in ratios) > 1:
        lasting = margin(meant + centre, discrete) <= INTEGRATING * pace
        entries = Entries(System(A, B, C), poles / pace, meant / pace, lasting, rounding)
        (A, B, C), doubtful = entries.without_copies()
    return (pace * A + centre * np.eye(len(A)), pace * B, C, D), doubtful


def _pace(poles: np.ndarray, ratios: list[Ratio]) -> float:
    """Return the typical speed of the poles, or if all are integrators that of the zeros."""
    if poles.any():
        return typical_pace(poles, False)
    zeros = np.abs(np.concatenate([np.roots(num) for num, _ in ratios]))
    return typical_pace(np.append(0, zeros[(zeros < PLAUSIBLE) & (zeros > 1 / PLAUSIBLE)]), False)


def _unpadded(rows: list[list[Ratio]]) -> list[Ratio]:
    """Cancel the powers of s by which ``ct.tf`` fills each row up to the longest denominator."""
    lengths = {len(den) for row in rows for _, den in row if len(den) > 1}
    if len(rows) == 1 or len(lengths) != 1:
        return [ratio for row in rows for ratio in row]
    ratios = []
    for row in rows:
        kept = max(len(np.trim_zeros(part, "b")) for ratio in row for part in ratio)
        ratios += [(num[:kept], den[:kept]) for num, den in row]
    return ratios


def _meant(roots: list[np.ndarray], given: list[Ratio], centre: bool) -> np.ndarray:
    """Return all the entries' roots, with zeros for the integrators that rounding has scattered."""

    def against(speed: float) -> np.ndarray:
        entries = zip(roots, (den for _, den in given))
        return np.concatenate([_with_integrators(*entry, speed, centre) for entry in entries])

    fastest = np.array([abs(own[-1]) for own in roots if len(own)] or [0.0])
    if np.ptp(fastest) > DISTANCES[0] * fastest.max() and not centre:
        # If all poles are integrators, only the ratios of the coefficients show the plant's speed.
        with np.errstate(all="ignore"):
            speeds = np.abs(np.concatenate([p[1:] / p[:-1] for ratio in given for p in ratio]))
        if not (meant := against(speeds[speeds < PLAUSIBLE].max(initial=1))).any():
            return meant
    return against(fastest.max())


def _with_integrators(roots: np.ndarray, den: np.ndarray, speed: float, centre: bool) -> np.ndarray:
    """Put zeros for the slowest roots, if only rounding keeps their factor from being ``s^k``.

    A conversion rounds its coefficients by a part of the powers of the plant's highest ``speed``.
    """
    speeds = np.abs(roots)
    for k in reversed(range(1, len(roots) + 1)):
        powers = np.arange(1, k + 1)
        with np.errstate(all="ignore"):
            if centre:  # the coefficients were rounded in powers of z
                terms = ROUNDING * np.abs(den).sum() / speeds[k:].prod()
                terms = terms * speeds[k:].min(initial=1) ** (powers - k)
            else:
                terms = CONVERTED * speed**powers
            apart = k == len(roots) or speeds[k - 1] < speeds[k] / 4
            if apart and (np.abs(np.poly(roots[:k])[1:]) <= terms).all():
                return np.append(np.zeros(k), roots[k:])
    return roots


def _rounding(given: Ratio, shifted: Ratio, points: np.ndarray, centre: bool) -> np.ndarray:
    """Return how far a few roundings of the given coefficients may move a ratio."""
    with np.errstate(all="ignore"):
        num, den = (np.abs(np.polyval(part, points)) for part in shifted)
        above, below = (np.polyval(np.abs(part), np.abs(points + centre)) for part in given)
        return np.nan_to_num(ROUNDING / 4 * (above + below * num / den) / den, posinf=0)


def _monic(numerator: object, denominator: object, who: str) -> tuple[np.ndarray, np.ndarray]:
    """Return equally long coefficients, the denominator's starting with one."""
    num, den = (
        np.trim_zeros(real_array(part, who).ravel(), "f") for part in (numerator, denominator)
    )
    if not len(den) or len(num) > len(den):
        raise ValueError(
            f"{who} is improper: it has more zeros than poles. Add a filter, such as 1 / (Tf s + 1)"
        )
    if not len(num):
        return np.zeros(1), np.ones(1)
    return np.pad(num, (len(den) - len(num), 0)) / den[0], den / den[0]


def _around_one(coefficients: np.ndarray) -> np.ndarray:
    """Return the polynomial in ``z - 1``, rounded only once."""
    exact = list(map(Fraction, coefficients))
    for end in range(len(exact), 1, -1):
        exact[:end] = itertools.accumulate(exact[:end])
    return np.array(exact, dtype=float)


def _companion(num: np.ndarray, den: np.ndarray, pace: float, discrete: bool) -> Matrices:
    """Return a companion form, or better states, in units of time in which ``pace`` is one."""
    n, powers = len(den) - 1, pace ** -np.arange(len(den), dtype=float)
    A, b = np.eye(n, k=-1), np.eye(1, n)[0]
    A[:1], c = -(den * powers)[1:], ((num - num[0] * den) * powers)[1:]
    if not n:
        return A, b, c, num[0]
    d = balancing(np.maximum(np.abs(A), np.eye(n)))  # not to the size of an integrator's rounding
    d = d * power_of_two(np.sqrt(np.abs(b / d).max() / (np.abs(c * d).max() or 1.0)))
    A, b, c = A * d / d[:, None], b / d, c * d
    if poorly_conditioned(A[None], discrete).size:
        A, b, c = input_normal(A, b[:, None], c[None], discrete)
        b, c = b[:, 0], c[0]
    return A, b, c, num[0]
