"""Eigenvalues of a stack, and how far they can be trusted."""

from __future__ import annotations

import numpy as np

from .linalg import EPS, frobenius
from .parallel import by_chunks

#: Relative error that forming a matrix and finding its eigenvalues may leave in its entries.
ROUNDING = 64 * EPS


def eigenvalues(A: np.ndarray) -> np.ndarray:
    """Return the complex eigenvalues of each matrix."""
    return by_chunks(np.linalg.eigvals, A).astype(complex)


def schur_eigenvalues(T: np.ndarray) -> np.ndarray:
    """Read the eigenvalues, up to conjugation, off a standardized real Schur form."""
    imaginary = np.sqrt(np.abs(T.diagonal(1) * T.diagonal(-1)))
    return T.diagonal() + 1j * (np.append(imaginary, 0) + np.append(0, imaginary))


def margin(poles: np.ndarray, discrete: bool) -> np.ndarray:
    """Return each pole's distance to the stability boundary, negative outside."""
    return 1 - np.abs(poles) if discrete else -poles.real


def uncertainty(A: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """Return how far rounding may have moved each eigenvalue of the balanced stack A.

    It is measured, by shaking the entries, because first-order theory is useless for the
    multiple eigenvalues of integrator chains.
    """
    shakes = 1 + ROUNDING * np.random.default_rng(0).choice([-1, -0.6, 0.6, 1], (2, *A.shape[1:]))

    def moved(A: np.ndarray, poles: np.ndarray) -> np.ndarray:
        shaken = np.linalg.eigvals(A[:, None] * shakes)
        return np.abs(shaken[..., None] - poles[:, None, None]).min(axis=2).max(axis=1)

    return np.maximum(by_chunks(moved, A, poles), ROUNDING * frobenius(A)[:, None])


def surely_stable(A: np.ndarray, poles: np.ndarray, discrete: bool) -> np.ndarray:
    """Tell which matrices of a balanced stack are stable by more than rounding."""
    margins = margin(poles, discrete)
    stable = margins.min(axis=1) > 0
    if stable.any():
        stable[stable] = (margins[stable] > uncertainty(A[stable], poles[stable])).all(axis=1)
    return stable
