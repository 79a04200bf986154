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
import scipy.linalg

from ..numerics.linalg import bilinear, inverse
from ..numerics.spectrum import margin, uncertainty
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
#: An output sees a mode by less than this part only through the rounding of its eigenvector.
UNSEEN = 1e-7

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
    A, B, C, D = plant
    to_errors, from_noise = (
        (A, B[:, -m:], C[:-p], D[:-p, -m:]),
        (A.T, C[-p:].T, B[:, :-m].T, D[-p:, :-m].T),
    )
    if not (np.isfinite(D).all() and _regular(*to_errors) and _regular(*from_noise)):
        return None
    loop, best, least = member.with_states(member.n, frequency), None, math.inf

    def reached(gamma: float, distance: float) -> bool:
        nonlocal best, least
        shift = distance * frequency * np.eye(member.n)
        try:
            A, B, C, D = central_controller(_nearby(plant, m, p, distance, shift), p, m, gamma)
        except SolverFailure:
            return False
        A, B, C, D = _sampled(A + shift, B, C, D) if member.dt else (A + shift, B, C, D)
        K = as_gain(member, A, B, -C, -D, frequency)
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


def _regular(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> bool:
    """Tell whether a system has full column rank on the whole axis, and at infinite frequency.

    A zero on the axis draws a pole of the optimal loop to it.
    """
    if is_singular(D.T @ D):
        return False
    F, rest = A - B @ np.linalg.pinv(D) @ C, scipy.linalg.null_space(D.T).T @ C
    values, vectors = np.linalg.eig(F)
    marginal = np.abs(values.real) <= uncertainty(F[None], values[None] + 0j)[0]
    unseen = np.abs(rest @ vectors) <= UNSEEN * np.abs(rest).max(initial=0)
    return not (marginal & unseen.all(axis=0)).any()


def _nearby(plant: System, m: int, p: int, size: float, shift: np.ndarray) -> System:
    """Return ``P(s + shift)``, with a little noise on each u, and a little weight on each y."""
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
