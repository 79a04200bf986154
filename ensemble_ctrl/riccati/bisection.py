"""One member's optimal H-infinity controller, by bisection on gamma.

Each step takes the central controller of two Riccati equations (Glover and Doyle, 1988). A gamma
counts as reached only if the closed loop shows it, since SLICOT's controller may be far worse.
Discrete time is solved by a bilinear transform, because SB10DD stops up to 10% short.

A weight or a plant that is all but an integrator gives those equations roots that rounding cannot
tell from the axis. So the bisection goes on with nearby plants whose roots are clear of it.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..numerics.linalg import bilinear, inverse
from ..numerics.spectrum import margin
from ..problem.cost import is_singular
from ..problem.generalized_plant import GeneralizedPlant
from .equation import SolverFailure
from .member_controllers import as_gain
from .slicot import central_controller

#: The bisection ends at this ratio. Nearer the optimum, a pole runs off to infinity.
GAMMA_RATIO = 1.001
#: The first gamma, which gives about the H2 controller, and the least one, in balanced units.
HIGHEST, LEAST = 1e8, 1e-12
#: How far the plants of `_nearby` are from the member.
DISTANCES = (0.0, *np.logspace(-8, -2, 7))

System = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def hinf_controller(
    member: GeneralizedPlant,
    frequency: float,
    norms: Callable[[GeneralizedPlant, np.ndarray], np.ndarray],
) -> np.ndarray | None:
    """Return the controller with the least of the ``norms``, or None if the member is singular."""
    joined, (m, p) = replace(member, D22=0 * member.D22).joined, member.gain_shape
    plant = joined.A[0], joined.B[0], joined.C[0], joined.D[0]
    plant = bilinear(*plant) if member.dt else plant
    D12, D21 = plant[3][:-p, -m:], plant[3][-p:, :-m]
    if not np.isfinite(plant[3]).all() or is_singular(D12.T @ D12) or is_singular(D21 @ D21.T):
        return None
    loop, best, least = member.with_states(member.n, frequency), None, math.inf

    def reached(gamma: float, distance: float) -> bool:
        nonlocal best, least
        shift = distance * frequency * np.eye(member.n)
        try:
            A, B, C, D = central_controller(_nearby(plant, m, p, distance, shift), p, m, gamma)
        except SolverFailure:
            return False
        parts = A + shift, B, -C, -D
        K = as_gain(member, *(_sampled(*parts) if member.dt else parts), frequency)
        F = loop.closed(K).F[0]
        if not (np.isfinite(F).all() and margin(np.linalg.eigvals(F), bool(member.dt)).min() > 0):
            return False
        if (peak := float(norms(loop, K)[0])) < least:
            best, least = K, peak
        return peak <= GAMMA_RATIO * gamma

    for distance in DISTANCES:
        low, high = 0.0, min(least / GAMMA_RATIO**3, HIGHEST)
        if reached(high, distance):
            while (high := min(high, least)) > GAMMA_RATIO * max(low, LEAST):
                gamma = math.sqrt(low * high) if low else high / 2
                low, high = (low, gamma) if reached(gamma, distance) else (gamma, high)
    return best


def _nearby(plant: System, m: int, p: int, size: float, shift: np.ndarray) -> System:
    """Return ``P(s + shift)``, with small disturbances at the controls and errors at the sensors."""
    A, B, C, D = plant
    if not size:
        return plant
    inputs, outputs = np.eye(B.shape[1]), np.eye(len(C))
    inputs = np.hstack([size * inputs[:, -m:], inputs])
    outputs = np.vstack([size * outputs[-p:], outputs])
    return A - shift, B @ inputs, outputs @ C, outputs @ D @ inputs


def _sampled(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> System:
    """Undo `bilinear`."""
    resolvent = inverse((identity := np.eye(len(A))) - A)
    return identity + 2 * resolvent @ A, 2 * resolvent @ B, C @ resolvent, D + C @ resolvent @ B
