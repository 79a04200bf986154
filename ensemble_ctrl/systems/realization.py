"""State-space matrices of a transfer function, at any time scale.

python-control's conversion decides the order in the user's units, and so drops real states of a
plant whose time constants are far from one. Here each entry gets a balanced companion form, or
input-normal states where that form would magnify rounding. Nothing is cancelled in a single
transfer function, and in a matrix of them only the poles that repeat.
"""

import itertools
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ..numerics.conditioning import conditioned
from ..numerics.linalg import EPS, balancing, power_of_two
from ..numerics.spectrum import margin
from ..problem.arrays import real_array
from ..problem.signal_units import INTEGRATING, characteristic_frequency
from .scattered_integrators import with_integrators
from .shared_poles import Entries, System

#: A zero is taken for rounding if it is faster than this, or slower than its inverse.
PLAUSIBLE = 1e7
#: The roundings that a conversion may leave in a coefficient.
ROUNDINGS = 16
#: Up to this order a balanced companion form is as good as any.
LOW_ORDER = 3
#: A relative change by rounding that would show in a report's four digits.
UNDETERMINED = 1e-3

Polynomials = Sequence[Sequence[ArrayLike]]
Ratio = tuple[np.ndarray, np.ndarray]
Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def realize(
    numerators: Polynomials,
    denominators: Polynomials,
    discrete: bool,
    who: str,
    *,
    merge: bool = True,
) -> tuple[Matrices, bool]:
    """Return A, B, C and D for a matrix of ratios, each polynomial highest power first.

    Also tell whether it is in doubt how often a pole that is not stable counts. Without ``merge``
    each entry keeps its own poles.
    """
    shape = len(numerators), len(numerators[0])
    rows = zip(numerators, denominators)
    given = _unpadded([[monic(*ratio, who) for ratio in zip(*row)] for row in rows])
    # The poles of a finely sampled plant crowd around one, and lose their digits in powers of z.
    order = sum(len(den) - 1 for _, den in given)
    centre = discrete and -sum(den[1:2].sum() for _, den in given) > order / 2
    ratios = [(_around_one(num), _around_one(den)) for num, den in given] if centre else given
    roots = [np.array(sorted(np.roots(den), key=abs), complex) for _, den in ratios]
    snapped = with_integrators(roots, [den for _, den in given], centre)
    poles, intended = np.concatenate(roots), np.concatenate(snapped)
    frequency = _frequency(intended, ratios) if order and (centre or not discrete) else 1.0
    parts = [_companion(num, den, frequency, discrete and not centre) for num, den in ratios]
    A = scipy.linalg.block_diag(*(part[0] for part in parts)).reshape(order, order)
    B, C, D, first = np.zeros((order, shape[1])), np.zeros((shape[0], order)), np.zeros(shape), 0
    for (i, j), (_, b, c, d) in zip(np.ndindex(shape), parts):
        B[first : first + len(b), j], C[i, first : first + len(b)], D[i, j] = b, c, d
        first += len(b)

    def rounding(points: np.ndarray) -> np.ndarray:
        errors = [
            _rounding(*entry, frequency * points, centre) for entry in zip(given, ratios, snapped)
        ]
        return np.transpose(errors).reshape(-1, *shape)

    doubtful = False
    if merge and sum(len(den) > 1 for _, den in ratios) > 1:
        unstable = margin(intended + centre, discrete) <= INTEGRATING * frequency
        entries = Entries(
            System(A, B, C), poles / frequency, intended / frequency, unstable, rounding
        )
        (A, B, C), doubtful = entries.without_copies()
    return (frequency * A + centre * np.eye(len(A)), frequency * B, C, D), doubtful


def _frequency(poles: np.ndarray, ratios: list[Ratio]) -> float:
    """Return the typical speed of the poles, or if all are integrators that of the zeros."""
    if poles.any():
        return characteristic_frequency(poles, False)
    zeros = np.abs(np.concatenate([np.roots(num) for num, _ in ratios]))
    return characteristic_frequency(
        np.append(0, zeros[(zeros < PLAUSIBLE) & (zeros > 1 / PLAUSIBLE)]), False
    )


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


def _rounding(
    given: Ratio, shifted: Ratio, poles: np.ndarray, points: np.ndarray, centre: bool
) -> np.ndarray:
    """Return how far a ratio may be from the one that is meant, which has these poles.

    That is a few roundings of the given coefficients, and as many times the error that shows.
    """
    with np.errstate(all="ignore"):
        num, den = (np.abs(np.polyval(part, points)) for part in shifted)
        above, below = (np.polyval(np.abs(part), np.abs(points + centre)) for part in given)
        shown = np.abs(np.polyval(shifted[1], points) - (points[:, None] - poles).prod(axis=1))
        error = ROUNDINGS * (EPS * above + (EPS * below + shown * (poles == 0).any()) * num / den)
        return np.nan_to_num(error / den, posinf=0)


def monic(numerator: object, denominator: object, who: str) -> tuple[np.ndarray, np.ndarray]:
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


def _companion(num: np.ndarray, den: np.ndarray, frequency: float, discrete: bool) -> Matrices:
    """Return a companion form, or better states, in units of time in which ``frequency`` is one."""
    n, powers = len(den) - 1, frequency ** -np.arange(len(den), dtype=float)
    A, b = np.eye(n, k=-1), np.eye(1, n)[0]
    A[:1], c = -(den * powers)[1:], ((num - num[0] * den) * powers)[1:]
    if not n:
        return A, b, c, num[0]
    d = balancing(np.maximum(np.abs(A), np.eye(n)))  # not to the size of an integrator's rounding
    d = d * power_of_two(np.sqrt(np.abs(b / d).max() / (np.abs(c * d).max() or 1.0)))
    A, b, c = A * d / d[:, None], b / d, c * d
    if n > LOW_ORDER:
        (A,), b, c = conditioned(A[None], b[None, :, None], c[None, None], discrete)
    return A, b.ravel(), c.ravel(), num[0]
