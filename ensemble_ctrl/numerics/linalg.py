"""Small batched matrix operations. The last two axes are the matrix."""

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dgebal

EPS = float(np.finfo(float).eps)
#: Two cost matrices that differ by less than this, relative to their diagonal, agree.
AGREEMENT = 1e-8
#: The factor by which a change of basis must shrink a stack to be worth its own rounding.
WORTH_ROTATING = 5.0
#: The powers by which a spectral radius is estimated. At the last, units 1e20 apart only double it.
RADIUS_POWERS = (1, 4, 16, 64)


def symmetric(M: np.ndarray) -> np.ndarray:
    """Return the symmetric part."""
    return (M + M.mT) / 2


def frobenius(M: np.ndarray) -> np.ndarray:
    """Return each matrix's Frobenius norm."""
    return np.sqrt(inner(M, M))


def inner(M: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Return each ``trace(M' X)``."""
    return np.einsum("...ij,...ij->...", M, X)


def agree(P: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Tell which semidefinite matrices are finite and agree with the other's, in any units."""
    size = np.sqrt(np.abs(P.diagonal(axis1=-2, axis2=-1)))
    allowed = AGREEMENT * size[..., :, None] * size[..., None, :]
    return (np.isfinite(P) & (np.abs(P - other) <= allowed)).all(axis=(-2, -1))


def perturbed(M: np.ndarray) -> np.ndarray:
    """Change each entry in its last digit, alike in all matrices or polynomials of one shape.

    Most changes are upward, so that they cannot cancel in a sum such as a polynomial's at z = 1.
    """
    return M + EPS * np.abs(M) * np.random.default_rng(0).choice([-2, 1, 2, 3], M.shape[-2:])


def weighted_sum(weights: np.ndarray, stack: np.ndarray) -> np.ndarray:
    """Return the sum of ``weights[i] * stack[i]``."""
    return np.einsum("i,i...->...", weights, stack)


def inverse(M: np.ndarray) -> np.ndarray:
    """Invert a stack. A singular matrix gives NaN, so that it cannot fail the others."""
    try:
        return np.linalg.inv(M)
    except np.linalg.LinAlgError:
        result = np.full_like(M, np.nan)
        regular = np.isfinite(np.linalg.slogdet(M)[1])
        result[regular] = np.linalg.inv(M[regular])
        return result


def solved(M: np.ndarray, B: np.ndarray) -> np.ndarray:
    """Solve a stack for one matrix B, with NaN where it is singular."""
    try:
        return np.linalg.solve(M, B)
    except np.linalg.LinAlgError:
        return inverse(M) @ B


def times(stack: np.ndarray, M: np.ndarray) -> np.ndarray:
    """Return ``stack @ M`` for one matrix M, as one large product and not many small ones."""
    return (stack.reshape(-1, len(M)) @ M).reshape(*stack.shape[:-1], M.shape[1])


def block_diagonal(stack: np.ndarray) -> np.ndarray:
    """Return the dense block-diagonal matrix of a stack."""
    members, rows, columns = stack.shape
    dense = np.zeros((members, rows, members, columns))
    index = np.arange(members)
    dense[index, :, index, :] = stack
    return dense.reshape(members * rows, members * columns)


def joined_diagonally(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the block-diagonal matrix of two square ones. SciPy's takes 0.3 ms for any size."""
    both, n = np.zeros((len(first) + len(second),) * 2), len(first)
    both[:n, :n], both[n:, n:] = first, second
    return both


def similar(left: np.ndarray, A: np.ndarray, right: np.ndarray, discrete: bool) -> np.ndarray:
    """Return ``left @ A @ right`` for inverse factors.

    A finely sampled A is nearly the identity, whose rounding would swamp the dynamics.
    """
    identity = np.eye(A.shape[-1]) * discrete
    return left @ (A - identity) @ right + identity


def bilinear(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the continuous systems that respond at ``tan(w / 2)`` as discrete ones do at w."""
    identity = np.eye(A.shape[-1])
    resolvent = inverse(A + identity)
    return resolvent @ (A - identity), resolvent @ B, 2 * C @ resolvent, D - C @ resolvent @ B


def square_root(M: np.ndarray) -> np.ndarray:
    """Return S with ``S @ S' = M`` for a positive semidefinite M."""
    values, vectors = np.linalg.eigh(M)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :]


def graded_root(M: np.ndarray) -> np.ndarray:
    """Return a `square_root` in which small rows keep their accuracy beside large ones."""
    size = power_of_two(np.sqrt(np.abs(M.diagonal(axis1=-2, axis2=-1))))[..., None]
    return size * square_root(M / size / size.mT)


def blocks(rows: list[list[np.ndarray]]) -> np.ndarray:
    """Return `numpy.block` of stacks, repeating any matrix that the members share."""
    members = np.broadcast_shapes(*(M.shape[:-2] for row in rows for M in row))
    return np.block([[np.broadcast_to(M, members + M.shape[-2:]) for M in row] for row in rows])


def closure(direct: np.ndarray) -> np.ndarray:
    """Tell where a chain of one or more of the nonzero ``direct[to, from]`` leads."""
    reach = direct != 0
    for _ in range(len(reach).bit_length()):
        reach = reach | (reach.astype(float) @ reach > 0)
    return reach


def largest(M: np.ndarray, axis: int | tuple[int, ...], *, keepdims: bool = False) -> np.ndarray:
    """Return the largest magnitudes along ``axis`` as scale factors: 1 where all are zero."""
    sizes = np.abs(M).max(axis=axis, keepdims=keepdims, initial=0)
    return np.where(sizes > 0, sizes, 1.0)


def power_of_two(values: np.ndarray) -> np.ndarray:
    """Round to powers of two, by which scaling is exact. Zero becomes one."""
    return np.exp2(np.round(np.log2(np.where(values > 0, values, 1.0))))


def balancing(magnitude: np.ndarray, radius: float | None = None) -> np.ndarray:
    """Return powers of two d that even out ``magnitude * d / d[:, None]``.

    LAPACK leaves a state alone if its row or column is empty, as an integrator's is. Adding the
    spectral radius, which no scaling changes, to the diagonal gives such states a target.
    """
    radius = (_radius(magnitude) if radius is None else radius) or 1.0
    return dgebal(magnitude + radius * np.eye(len(magnitude)), scale=1, permute=0)[3]


def grading(A: np.ndarray, discrete: bool) -> np.ndarray | None:
    """Return orthogonal U in whose states ``U' x`` a stack balances far better, if there is one.

    No scaling helps a matrix whose large entries cancel to slow motion, as those of a finely
    sampled companion form do. In the Schur basis of the mean, that motion shows in small entries.
    """
    rates = A - discrete * np.eye(A.shape[-1])
    U = scipy.linalg.schur(rates.mean(axis=0))[1]
    before, after = (_radius(np.abs(M).mean(axis=0)) for M in (rates, U.T @ rates @ U))
    return U if before > WORTH_ROTATING * after else None


def _radius(magnitude: np.ndarray) -> float:
    """Return about the spectral radius of a nonnegative matrix: the root of a high power's size."""
    radius = 1.0
    for exponent in RADIUS_POWERS:
        if not (size := float(magnitude.max())):
            return 0.0
        radius, magnitude = radius * size ** (1 / exponent), magnitude / size
        magnitude = magnitude @ magnitude
        magnitude = magnitude @ magnitude
    return radius


def balanced(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the stack in common, balanced states ``x / d``, and d."""
    d = balancing(np.abs(A).mean(axis=0))
    return A * (d / d[:, None]), d
