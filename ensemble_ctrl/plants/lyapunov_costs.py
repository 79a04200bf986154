"""Quadratic costs of the closed loop ``F = A - B2 K C2``, and their gradients in K.

With ``F' P + P F + W = 0`` and ``F L + L F' + X = 0``, a cost is ``trace(P X)``. The squared H2
norm has ``W = C' C`` and ``X = B B'`` of the closed loop, and the gradient::

    -2 (B2' P + D12' C) L C2' - 2 B2' P B D21'

(Levine and Athans, 1970). In discrete time the equations are ``F' P F - P + W = 0`` and its dual.

The *regulation cost* has ``W = I + (K C2)' R (K C2)`` and ``X = I``. It is finite exactly where
every mode decays, and so serves as the stability barrier.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..numerics.linalg import inner
from ..numerics.lyapunov import lyapunov_solver
from ..numerics.parallel import CHUNK_ENTRIES, map_chunks
from ..problem.generalized_plant import Closed, GeneralizedPlant


class LyapunovCost(NamedTuple):
    """Values by point and member, inf if unstable; gradients in K; and the `Hessian`'s factors."""

    values: np.ndarray
    gradients: np.ndarray
    R: np.ndarray
    L: np.ndarray


def lyapunov_costs(
    plant: GeneralizedPlant,
    K: np.ndarray,
    rates: np.ndarray | None,
    step: float,
    weights: tuple[np.ndarray | None, ...],
    closed: Callable[[np.ndarray | None], Closed],
) -> list[LyapunovCost]:
    """Return the regulation cost for each input weight R, and the squared H2 norm for None.

    They share the squarings of F. The Hessian is estimated as if a change of input acted for the
    time ``step``; zero gives Kleinman's iteration. A continuous H2 norm needs a closed loop with
    no D. The ``rates`` are those of `GeneralizedPlant.closed`, and ``closed`` gives its result for
    all members.
    """

    def kernel(chunk: slice) -> list[LyapunovCost]:
        part, own = plant.take(chunk), None if rates is None else rates[:, chunk]
        return _costs(part, part.closed(K[:, chunk] if K.shape[1] > 1 else K, own), step, weights)

    if len(plant) * (entries := len(weights) * len(K) * plant.n**2) <= CHUNK_ENTRIES:
        return _costs(plant, closed(rates), step, weights)
    parts = map_chunks(kernel, len(plant), entries)
    return [LyapunovCost(*(np.concatenate(M, axis=1) for M in zip(*each))) for each in zip(*parts)]


def _costs(
    plant: GeneralizedPlant, loop: Closed, step: float, weights: tuple[np.ndarray | None, ...]
) -> list[LyapunovCost]:
    C2, D12, D21 = plant.C2, plant.D12, plant.D21
    (F, B, C, D, _, GC, H, B2, right), discrete = loop, bool(plant.dt)
    W, X = np.empty((2, len(weights), *F.shape))
    for index, R in enumerate(weights):
        if R is None:
            W[index], X[index] = C.mT @ C, B @ B.mT
        else:
            X[index] = identity = np.eye(plant.n)
            W[index] = identity + GC.mT @ R @ GC
    solver = lyapunov_solver(F, discrete)
    P, LC = solver.cost(W), solver.gramian(X) @ C2.mT
    values, BP, step = inner(P, X), B2.mT @ P, max(step, discrete)
    BPF, covariance = BP @ F if discrete else BP, C2 @ LC
    BPB = step * BP @ B2 if step else np.zeros((*values.shape, B2.shape[-1], B2.shape[-1]))
    results = []
    for index, R in enumerate(weights):
        if R is None:
            gradients, R = (BPF[index] + D12.mT @ C) @ LC[index], D12.mT @ D12
            values[index] += inner(D, D) if discrete else 0
            if plant.noisy:
                gradients += (BP[index] @ B + discrete * D12.mT @ D) @ D21.mT
                covariance[index] += D21 @ D21.mT / (step or 1.0)
        else:
            gradients = (BPF[index] - R @ GC) @ LC[index]
        value = np.where(solver.converged & (values[index] >= 0), values[index], np.inf)
        R, L = BPB[index] + R, 2 * covariance[index]
        if H is not None and right is not None:
            R, L = H.mT @ R @ H, right @ L @ right.mT
        results.append(LyapunovCost(value, loop.gradient_in_K(-2 * gradients), R, L))
    return results
