"""A start for stable plants with integrators: a slow integral controller.

Near the origin such a loop is ``R / s``, where for integral action R is the steady gain.
A small gain K moves the integrators' poles to the eigenvalues of ``-K R``, and hardly moves the
others (Davison, Multivariable tuning regulators, 1976).
"""

import numpy as np

from ...numerics.linalg import frobenius, inverse
from ...numerics.spectrum import margin
from ...problem.generalized_plant import GeneralizedPlant
from ...problem.signal_units import INTEGRATING

#: The gain is lowered by this factor, at most so many times, while that speeds up the slowest pole.
LOWER, TRIALS = 4.0, 20


def low_gains(plant: GeneralizedPlant, paths: np.ndarray) -> list[np.ndarray]:
    """Return such a gain, with these free entries, if it stabilizes every member."""
    loop, discrete = plant.loop, bool(plant.dt)
    speeds = np.abs(loop.poles - discrete)
    integrating = speeds <= INTEGRATING * speeds.max(axis=1, keepdims=True)
    rates, counts = margin(loop.poles, discrete)[~integrating], integrating.sum(axis=1)
    if not (rates.size and rates.min() > 0 and counts.min() == (r := counts.max()) > 0):
        return []
    left, _, right = np.linalg.svd(loop.A - discrete * np.eye(loop.n))
    W, V = left[..., -r:].mT, right[:, -r:].mT
    into, out = np.nan_to_num(inverse(W @ V)) @ W @ loop.B, loop.C @ V
    residues = out @ into
    residues /= np.maximum(frobenius(residues), np.finfo(float).tiny)[:, None, None]
    typical = residues.mean(axis=0), *residues[:: 1 + len(residues) // 8]
    gains = paths * np.linalg.pinv(np.array(typical) * paths.T, INTEGRATING)
    moves = np.linalg.eigvals(into @ gains[:, None] @ out)
    best = np.cos(np.angle(moves)).min(axis=(1, 2)).argmax()
    if not moves[best].real.min() > 0:
        return []
    K, found, fastest = gains[best] * rates.min() / np.abs(moves[best]).max(), [], 0.0
    for _ in range(TRIALS):
        rate = margin(np.linalg.eigvals(np.nan_to_num(plant.closed(K).F)), discrete).min()
        if rate > fastest:
            found, fastest = [K], rate
        elif found:
            break
        K = K / LOWER
    return found
