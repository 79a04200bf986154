"""Starts for a controller with states, as scaled system matrices ``[[A, B], [C, D]]``.

States that begin disconnected stay so. Hence every start has all its states driven.
"""

from collections.abc import Iterator

import numpy as np

from ...numerics.linalg import EPS, balancing, inverse, square_root
from ...numerics.lyapunov import Doubling
from ...problem.generalized_plant import GeneralizedPlant
from ...problem.signal_units import ScaledPlant
from ...riccati.member_controllers import SLIGHT, Synthesis, h2_controller, regularized

#: The regularization of a member's problem that gives a cautious controller.
CAUTIOUS = 0.1
#: How strongly an added state acts at first, relative to the rest of the controller.
WEAK_COUPLING = 1e-2


def typical_members(plant: GeneralizedPlant) -> list[GeneralizedPlant]:
    """Return the first, the middle and the last one."""
    return [plant.take(np.array([k])) for k in sorted({0, (len(plant) - 1) // 2, len(plant) - 1})]


def own_controllers(
    scaled: ScaledPlant, synthesis: Synthesis, optimal: list[np.ndarray | None]
) -> list[np.ndarray]:
    """Return controllers of the `typical_members`, each with the most important states first.

    Of a singular member the ``optimal`` one is None.
    """
    frequency, found = scaled.frequency, []
    for member, best in zip(typical_members(scaled.plant), optimal):
        nearly, cautious = regularized(member, SLIGHT), regularized(member, CAUTIOUS)
        best = synthesis(nearly, frequency) if best is None else best
        for K, design in ((best, nearly), (h2_controller(cautious, frequency), cautious)):
            if K is not None and np.isfinite(K).all():
                found.append(_ordered(K, design.with_states(member.n, frequency), member.n))
    return found


def equilibrated(K: np.ndarray, q: int) -> np.ndarray:
    """Return the same controller, of order q, in states that even out its rows and columns."""
    size, system = np.abs(K), np.zeros((q + 1, q + 1))
    system[:q, :q] = size[:q, :q]
    system[:q, q], system[q, :q] = size[:q, q:].max(axis=1), size[q:, :q].max(axis=0)
    d = balancing(system)
    rows, columns = (np.append(d[:q] / d[q], np.ones(length - q)) for length in K.shape)
    return K * columns / rows[:, None]


def _ordered(K: np.ndarray, loop: GeneralizedPlant, q: int) -> np.ndarray:
    """Balance the controller's states by their blocks of the closed loop's Gramians."""
    F, B, C, *_ = loop.closed(K := equilibrated(K, q))
    with np.errstate(all="ignore"):
        doubling = Doubling.of(F, bool(loop.dt))
        P, L = (M[0, -q:, -q:] for M in (doubling.cost(C.mT @ C), doubling.gramian(B @ B.mT)))
    if not (doubling.converged.all() and np.isfinite(P + L).all()):
        return K
    seen, driven = square_root(P), square_root(L)
    left, sizes, right = np.linalg.svd(seen.T @ driven)
    kept = np.flatnonzero(sizes > EPS * sizes[0])
    into = (seen @ left[:, kept] / sizes[kept] ** 0.5).T
    out = driven @ right[kept].T / sizes[kept] ** 0.5
    return np.block([[into @ K[:q, :q] @ out, into @ K[:q, q:]], [K[q:, :q] @ out, K[q:, q:]]])


def reduced(K: np.ndarray, q: int, order: int, *, direct: bool) -> np.ndarray:
    """Remove the last of K's q states: by residualization if a ``direct`` term is allowed."""
    cut = np.arange(order, q)
    rows = np.delete(K, cut, axis=0)
    truncated, inputs = np.delete(rows, cut, axis=1), np.delete(K[cut], cut, axis=1)
    residualized = truncated - rows[:, cut] @ inverse(K[order:q, order:q]) @ inputs
    usable = direct and np.isfinite(residualized).all()
    return equilibrated(residualized if usable else truncated, order)


def extended(
    K: np.ndarray, scaled: ScaledPlant, order: int, rate: float, strength: float = 0.0
) -> np.ndarray:
    """Add states that decay faster than ``rate``. With no ``strength``, the loop is unchanged."""
    (m, p), dt, frequency = scaled.plant.gain_shape, scaled.plant.dt, scaled.frequency
    q, size = len(K) - m, np.sqrt(np.abs(K[-m:]).max() or 1.0)
    speeds = frequency * np.linspace(1, 2, order - q, endpoint=False) + 2 * rate * (dt or 1)
    K = np.insert(np.insert(K, [q] * (order - q), 0, axis=0), [q] * (order - q), 0, axis=1)
    K[q:order, q:order] = np.diag(np.expm1(-speeds) if dt else -speeds) / frequency
    if strength:
        random = np.random.default_rng(0)
        K[q:order, order:] = -size * random.standard_normal((order - q, p))
        K[order:, q:order] = strength * size * random.standard_normal((m, order - q))
    return K


def random_controllers(scaled: ScaledPlant, order: int) -> Iterator[np.ndarray]:
    """Yield a fixed sequence of controllers, whose gains and poles spread over some decades."""
    (m, p), random = scaled.plant.gain_shape, np.random.default_rng(order)
    fastest = 1 / scaled.frequency if scaled.plant.dt else np.inf
    while True:
        gain = 10 ** random.uniform(-1.5, 1.5)
        poles = np.minimum(10 ** random.uniform(-1.0, 1.5, order), fastest)
        rows, columns = (np.sqrt(np.append(poles, np.full(size, gain))) for size in (m, p))
        K = np.roll(random.standard_normal((m + order, p + order)), order, (0, 1))
        K[:order, :order] = np.eye(order) + K[:order, :order] / (2 + order)
        K[:order] *= -1
        yield rows[:, None] * K * columns
