"""Write a matrix function of the scheduling variables as ``sum of basis_j(p) M_j``.

A block's matrices need not be linear in its parameters, and neither joining blocks nor sampling
them is linear. So the basis is extended by products of its terms. These are chosen one at a time by
forward selection in least squares (Chen, Billings and Luo, 1989), and the sum is tested on points
that took no part in that.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...support.storage import Stored
from .formula import text_of
from .schedule_basis import FORMULA_ERROR, MAX_TERMS
from .scheduling import ONE, Scheduling

#: The error at which the selection ends, relative to each entry's largest size.
EXACT = 1e-11
#: A term is passed over if it would need a coefficient this many times as large as the error.
GROWTH = 30.0
#: The logarithm to base two of the points. Every third is kept for the test.
POINTS = 10


@dataclass(frozen=True, eq=False)
class Expansion(Stored):
    """A basis, and the M_j."""

    scheduling: Scheduling
    matrices: np.ndarray

    def at(self, p: np.ndarray) -> np.ndarray:
        """Return the sum at each row of p."""
        return self.scheduling.gains(self.matrices, p)


def sample_points(scheduling: Scheduling) -> np.ndarray:
    """Return the rows of p at which `expansion` needs a function."""
    return scheduling.probes(POINTS + (len(scheduling.names) > 1))


def expansion(
    matrices: np.ndarray, scheduling: Scheduling, what: str, hints: Sequence[str] = ()
) -> Expansion:
    """Extend a basis until it fits the matrices at the `sample_points`.

    An entry that is constant stays exact. ``what`` names the function in an error. The ``hints``
    are further terms for `Scheduling.with_constant`, in case the basis does not suffice.
    """
    p = sample_points(scheduling)
    matrices = np.broadcast_to(matrices, (len(p), *matrices.shape[-2:]))
    values = matrices.reshape(len(p), -1)
    errors = ~np.isfinite(values).all(axis=1)
    if not errors.any():
        scale = np.abs(values).max(axis=0)
        moving = np.ptp(values, axis=0) > EXACT / 100 * scale
        changes = (values - values[0])[:, moving] / scale[moving]
        scheduling, fit, errors = _best_fit(scheduling.with_constant(), hints, p, changes)
        if errors.max() <= FORMULA_ERROR:
            coefficients = np.zeros((len(fit), len(scale)))
            coefficients[:, moving] = fit * scale[moving]
            coefficients[scheduling.basis.index(ONE)] += values[0]
            needed = np.array([term == ONE for term in scheduling.basis]) | coefficients.any(axis=1)
            scheduling, kept = scheduling.reduced_to(needed)
            return Expansion(scheduling, coefficients[kept].reshape(-1, *matrices.shape[1:]))
    raise ValueError(
        f"{what} is not finite, or changes too abruptly to be written as a schedule, near "
        f"{scheduling.describe(p[errors.argmax()])}. Hold or bound the parameters that it divides "
        "by, or add members there, or use fewer terms"
    )


def _best_fit(
    scheduling: Scheduling, hints: Sequence[str], p: np.ndarray, values: np.ndarray
) -> tuple[Scheduling, np.ndarray, np.ndarray]:
    """Return a basis, a row of coefficients for each term, and the error at each point."""
    fitted, one = np.arange(len(p)) % 3 < 2, scheduling.basis.index(ONE)
    for with_products in (False, True):
        first = 0
        if with_products:
            first = len(scheduling.basis) + len(hints)
            scheduling = _with_centred(scheduling.extended(hints), p)
        terms = scheduling.terms(p[fitted])
        selected, products = _selected(terms, values[fitted], first, with_products)
        scheduling = scheduling.extended([f"{a} * {b}" for a, b in map(scheduling.named, products)])
        terms, chosen = scheduling.terms(p), np.array([one, *selected])
        sizes = np.abs(terms).max(axis=0)
        for _ in range(2):  # later terms may have made an earlier one needless
            columns = terms[:, chosen] / sizes[chosen]
            fit = np.zeros((len(sizes), values.shape[1]))
            fit[chosen] = np.linalg.lstsq(columns[fitted], values[fitted])[0]
            chosen = chosen[(np.abs(fit[chosen]) > EXACT).any(axis=1) | (chosen == one)]
        fit[np.abs(fit) < EXACT / 100] = 0
        fit /= np.where(sizes > 0, sizes, 1)[:, None]
        errors = np.abs(terms @ fit - values).max(axis=1, initial=0)
        if errors.max() <= 10 * EXACT:
            break
    return scheduling, fit, errors


def _with_centred(scheduling: Scheduling, p: np.ndarray) -> Scheduling:
    """Append each term that varies, scaled to run from -1 to 1, so that products stay apart."""
    terms = scheduling.terms(p)
    low, high, names = terms.min(axis=0), terms.max(axis=0), scheduling.named(range(terms.shape[1]))
    return scheduling.extended(
        [
            f"({name} + {text_of(-(a + b) / 2)}) * {text_of(2 / (b - a))}"
            for name, a, b in zip(names, low, high)
            if b - a > EXACT * max(abs(a), abs(b))
        ]
    )


def _selected(
    terms: np.ndarray, values: np.ndarray, first: int, with_products: bool
) -> tuple[list[int], list[tuple[int, int]]]:
    """Choose among the terms from the ``first`` on, and maybe their products.

    Return the numbers of those that are chosen, and the two factors of each new one.
    """
    U, sizes, _ = np.linalg.svd(values - values.mean(axis=0), full_matrices=False)
    residual, basis = (U * sizes)[:, sizes > EXACT], np.ones((len(terms), 1)) / len(terms) ** 0.5
    columns, factors = list(terms.T), range(first, terms.shape[1])
    options: list[tuple[int, ...]] = [(k,) for k in factors]
    options += [(j, k) for j in factors for k in factors if j <= k and with_products]

    def remainders(options: list[tuple[int, ...]]) -> np.ndarray:
        made = [np.prod([columns[k] for k in each], axis=0) for each in options]
        M = np.reshape(made, (len(options), len(terms))).T
        M = M / (np.linalg.norm(M, axis=0) + np.finfo(float).tiny)
        M -= basis @ (basis.T @ M)
        return M - basis @ (basis.T @ M)

    pool, chosen, products = remainders(options), list[int](), list[tuple[int, int]]()
    while options and len(chosen) < MAX_TERMS and np.abs(residual).max(initial=0) > EXACT:
        lengths, floor = (pool**2).sum(axis=0), (residual**2).mean() / GROWTH**2
        gains = ((residual.T @ pool) ** 2).sum(axis=0) / (lengths + floor) * (lengths > EXACT**2)
        if not gains[best := gains.argmax()]:
            break
        direction = pool[:, best, None] - basis @ (basis.T @ pool[:, best, None])
        direction /= np.linalg.norm(direction)
        basis, residual = (
            np.hstack([basis, direction]),
            residual - direction @ (direction.T @ residual),
        )
        pool, (left, *right) = pool - direction @ (direction.T @ pool), options[best]
        chosen.append(len(columns) if right else left)
        if right:
            products.append((left, right[0]))
            columns.append(columns[left] * columns[right[0]])
            further: list[tuple[int, ...]] = [(chosen[-1], k) for k in factors]
            options, pool = options + further, np.hstack([pool, remainders(further)])
    return chosen, products
