"""Remove the modes of a system that no input reaches, or that no output shows."""

import numpy as np

from ..numerics.linalg import balancing, closure, inverse, power_of_two
from ..problem.signal_units import PROBE, SWEEPS
from ..riccati.slicot import minimal_realization

#: A mode is hidden if it is coupled by less than this, and the response is that exact without it.
COUPLING, SAME_RESPONSE = 1e-9, 1e-6


def connected_states(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    """Tell which states have a chain of nonzero entries from an input, and one to an output."""
    reach = closure(np.abs(A) + np.eye(len(A)))
    return (reach @ B.any(axis=1)) & (C.any(axis=0) @ reach)


def minimal(
    A: np.ndarray, B: np.ndarray, C: np.ndarray, frequencies: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Drop the states that zero entries cut off, and then those that SLICOT's TB01PD finds.

    The response is compared at some increasing frequencies. In discrete time, pass ``A - I``.
    """
    kept = connected_states(A, B, C)
    A, B, C = A[kept][:, kept], B[kept], C[:, kept]
    if len(A) < 2:
        return A, B, C
    speed, points = frequencies[-1], PROBE * frequencies[:, None, None]
    d, into, out = _scales(A / speed, B, C)
    A, B, C = A * d / d[:, None], B / d[:, None], C * d
    a, b, c = minimal_realization(A / speed, B / into, C / out, COUPLING)
    less = a * speed, b * into, c * out
    old, new = (C @ inverse(points * np.eye(len(A)) - A) @ B for A, B, C in ((A, B, C), less))
    sizes = np.abs(old / into / out).max(axis=(1, 2), keepdims=True)
    same = (np.abs((new - old) / into / out) <= SAME_RESPONSE * sizes).all()
    return less if same and len(a) < len(A) else (A, B, C)


def _scales(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return units of the states, inputs and outputs that balance ``[A B; C 0]``.

    Those of the signals come from the size of the response's terms, which no state's unit changes.
    """
    gains = np.abs(C) @ np.abs(inverse(PROBE * np.eye(len(A)) - A)) @ np.abs(B)
    out = np.ones((len(C), 1))
    for _ in range(SWEEPS):
        into = power_of_two((gains / out).max(axis=0))
        out = power_of_two((gains / into).max(axis=1, keepdims=True))
    b, c = np.abs(B / into).max(axis=1, keepdims=True), np.abs(C / out).max(axis=0)
    d = balancing(np.block([[np.abs(A), b], [c, 0]]))
    return d[:-1] / d[-1], into, out
