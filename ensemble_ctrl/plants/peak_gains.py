"""The H-infinity norms of closed loops by SLICOT's AB13DD, with the gradients of `loop_responses`.

A norm is nonsmooth where two peaks tie.
"""

import itertools
from dataclasses import replace

import numpy as np

from ..analysis.frequency.matrix_sizes import linearized_gain
from ..numerics.linalg import bilinear, inverse
from ..problem.generalized_plant import Closed, GeneralizedPlant
from ..riccati.slicot import peak_gain

#: The peaks by point and member, and their gradients in K.
Peaks = tuple[np.ndarray, np.ndarray]


def peak_gains(plant: GeneralizedPlant, loop: Closed, admissible: np.ndarray) -> Peaks:
    """Return them for a plant's closed loops, at the admissible points."""
    F, shape, discrete = loop.F, loop.F.shape[:2], bool(plant.dt)
    none = np.zeros((*shape, 1, 1))
    B, C, D = loop.B + none, loop.C + none, loop.D + none
    A, G, H, J = bilinear(F, B, C, D) if discrete else (F, B, C, D)
    values, omega = np.full(shape, np.inf), np.zeros((*shape, 1, 1))
    for at in itertools.product(admissible.nonzero()[0].tolist(), range(shape[1])):
        values[at], omega[at] = peak_gain(A[at], G[at], H[at], J[at])
    omega = 2 * np.arctan(omega) if discrete else omega
    s = 1j * np.where(finite := np.isfinite(omega), omega, 0)
    Z = finite * inverse((np.exp(s) if discrete else s) * np.eye(plant.n) - F)
    CZ = C @ Z
    posed = np.isfinite(M := CZ @ B + D).all(axis=(-2, -1))
    slopes = linearized_gain(np.where(posed[..., None, None], M, 0))[1]
    left, right = CZ @ loop.B2 + plant.D12, plant.C2 @ (Z @ B) + plant.D21
    return np.where(posed, values, np.inf), loop.gradient_in_K(-(right @ slopes @ left).real.mT)


def at_controls(plant: GeneralizedPlant, units: np.ndarray, centre: float) -> GeneralizedPlant:
    """Return the plant whose loop is ``S - centre I`` at the last controls, in these units."""
    m, controls = len(units), plant.gain_shape[0]
    return replace(
        plant,
        B1=plant.B2[..., -m:] / units,
        C1=np.zeros((1, m, plant.n)),
        D11=(1 - centre) * np.eye(m)[None],
        D12=(units[:, None] * np.eye(m, controls, controls - m))[None],
        D21=plant.D22[..., -m:] / units,
    )
