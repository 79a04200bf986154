"""State-space matrices of a transfer function, at any time scale.

python-control's conversion decides the order in the user's units, and so drops real states of a
plant whose time constants are far from one. Here nothing is cancelled in a single transfer
function, and in a matrix of them only what repeats or is stable, once time and the signals are
scaled.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import scipy.linalg

from ..numerics.linalg import balancing, power_of_two
from ..numerics.spectrum import margin
from ..problem.signal_units import INTEGRATING, PROBE, typical_pace
from ..riccati.slicot import minimal_realization
from ..support.arrays import real_array

#: Rank tolerances for removing repeated states, tried in turn.
TOLERANCES = (1e-8, 1e-11, 1e-14)
#: The part of an entry's response by which removing them may change it.
FAITHFUL = 1e-7
#: How far rounding may scatter the copies of a multiple pole, relative to it or to the pace.
SAME_POLE = 1e-2

Polynomials = Sequence[Sequence[object]]
Matrices = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def realize(
    numerators: Polynomials, denominators: Polynomials, discrete: bool, who: str
) -> Matrices:
    """Return A, B, C and D for a matrix of ratios, each polynomial highest power first."""
    shape = len(numerators), len(numerators[0])
    ratios = [_monic(numerators[i][j], denominators[i][j], who) for i, j in np.ndindex(shape)]
    # The poles of a finely sampled plant crowd around one, and lose their digits in powers of z.
    order = sum(len(den) - 1 for _, den in ratios)
    centre = discrete and -sum(den[1:2].sum() for _, den in ratios) > order / 2
    if centre:
        ratios = [(_around_one(num), _around_one(den)) for num, den in ratios]
    poles = np.concatenate([np.roots(den) for _, den in ratios])
    pace = typical_pace(poles, False) if order and (centre or not discrete) else 1.0
    parts = [_companion(num, den, pace) for num, den in ratios]
    A = scipy.linalg.block_diag(*(part[0] for part in parts)).reshape(order, order)
    B, C, D, first = np.zeros((order, shape[1])), np.zeros((shape[0], order)), np.zeros(shape), 0
    for (i, j), (_, b, c, d) in zip(np.ndindex(shape), parts):
        B[first : first + len(b), j], C[i, first : first + len(b)], D[i, j] = b, c, d
        first += len(b)
    if sum(len(den) > 1 for _, den in ratios) > 1:
        lasting = margin(poles + centre, discrete) <= INTEGRATING * pace
        A, B, C = _without_repeats(A, B, C, poles / pace, lasting)
    return pace * A + centre * np.eye(len(A)), pace * B, C, D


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


def _companion(num: np.ndarray, den: np.ndarray, pace: float) -> Matrices:
    """Return a balanced companion form, in units of time in which ``pace`` is one."""
    n, powers = len(den) - 1, pace ** -np.arange(len(den), dtype=float)
    A, b = np.eye(n, k=-1), np.eye(1, n)[0]
    A[:1], c = -(den * powers)[1:], ((num - num[0] * den) * powers)[1:]
    if not n:
        return A, b, c, num[0]
    d = balancing(np.abs(A))
    d = d * power_of_two(np.sqrt(np.abs(b / d).max() / (np.abs(c * d).max() or 1.0)))
    return A * d / d[:, None], b / d, c * d, num[0]


def _without_repeats(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, poles: np.ndarray, lasting: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Remove the copies of poles that entries share, if the responses confirm it.

    A ``lasting`` pole must not go altogether: a zero that cancels it does not make a loop stable.
    """
    speeds = np.append(np.abs(poles[poles != 0]), 1)
    points = PROBE * np.unique(power_of_two(speeds))[:, None, None]

    def response(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
        return C @ np.linalg.solve(points * np.eye(len(A)) - A, B[None])

    inputs, outputs = power_of_two(np.abs(B).max(axis=0)), power_of_two(np.abs(C).max(axis=1))
    scaled = A, B / inputs, C / outputs[:, None]
    wanted = response(*scaled)
    allowed = FAITHFUL * (
        np.abs(wanted) + FAITHFUL * np.abs(wanted).max(axis=(1, 2), keepdims=True)
    )
    for tolerance in TOLERANCES:
        fewer = minimal_realization(*scaled, tolerance)
        gaps = np.abs(poles[lasting, None] - np.linalg.eigvals(fewer[0])).min(
            axis=1, initial=np.inf
        )
        kept = (gaps <= SAME_POLE * np.maximum(np.abs(poles[lasting]), 1)).all()
        if kept and len(fewer[0]) < len(A) and (np.abs(response(*fewer) - wanted) <= allowed).all():
            return fewer[0], fewer[1] * inputs, fewer[2] * outputs[:, None]
    return A, B, C
