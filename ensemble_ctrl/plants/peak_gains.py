"""Peaks over frequency of a closed loop M, and their gradients in K.

At the peak's frequency, with the leading singular vectors u and v of M and the resolvent
``Z = (sI - F)^-1``, the peak changes by::

    -Re u' (C Z B2 + D12) dK (C2 Z B + D21) v

(Apkarian and Noll, Nonsmooth H-infinity synthesis, 2006). Where two peaks tie it is nonsmooth.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..analysis.frequency.matrix_sizes import osborne, rough_mu
from ..analysis.frequency.sensitivity import Measure, Sensitivities
from ..blocks.block import DIFFERENCE
from ..numerics.frequency_response import Responses
from ..numerics.linalg import bilinear, inverse
from ..problem.generalized_plant import Closed, GeneralizedPlant
from ..riccati.slicot import peak_gain
from .closed_loops import TINY

#: The peaks by point and member, and their gradients in K.
Peaks = tuple[np.ndarray, np.ndarray]


def peak_gains(
    plant: GeneralizedPlant, K: np.ndarray, admissible: np.ndarray, rates: np.ndarray | None = None
) -> Peaks:
    """Return the H-infinity norms at the admissible points, by SLICOT's AB13DD."""
    loop, discrete = plant.closed(K[:, None], rates), bool(plant.dt)
    F, shape = loop.F, loop.F.shape[:2]
    B, C, D = (M + np.zeros((*shape, 1, 1)) for M in loop[1:4])
    F, B, C, D = bilinear(F, B, C, D) if discrete else (F, B, C, D)
    values, omega = np.full(shape, np.inf), np.zeros(shape)
    for at in np.ndindex(shape):
        if admissible[at[0]]:
            values[at], omega[at] = peak_gain(F[at], B[at], C[at], D[at])
    omega = 2 * np.arctan(omega) if discrete else omega
    return with_gradients(plant, loop, values, omega, _singular_value_gradient)


def sensitivity_peaks(
    plant: GeneralizedPlant,
    K: np.ndarray,
    admissible: np.ndarray,
    units: np.ndarray,
    measure: Measure,
    swept: bool,
) -> Peaks:
    """Return the peaks of ``S - centre I`` at the last controls, which have these units.

    Mu is bounded by Osborne's scaling, which the verifier improves on for more than two inputs.
    """
    m, controls = len(units), plant.gain_shape[0]
    units, identity = np.ones(m) if measure.structured else units, np.eye(m)
    plant = replace(
        plant,
        B1=plant.B2[..., -m:] / units,
        C1=np.zeros((1, m, plant.n)),
        D11=(1 - measure.centre) * identity[None],
        D12=(units[:, None] * np.eye(m, controls, controls - m))[None],
        D21=plant.D22[..., -m:] / units,
    )
    if not (swept or (measure.structured and m > 1)):  # mu has no Hamiltonian test
        return peak_gains(plant, K, admissible)
    loop = plant.closed(K[:, None])
    values, omega = np.full(shape := loop.F.shape[:2], np.inf), np.zeros(shape)
    if (posed := admissible[:, None] & np.isfinite(loop.F).all(axis=(2, 3))).any():
        F, B, C, D = (np.broadcast_to(M, shape + M.shape[-2:])[posed] for M in loop[:4])
        T = Responses.of(F, B, -C, (1 - measure.centre) * identity - D, bool(plant.dt))
        rough = measure._replace(size=measure.rough)
        values[posed], omega[posed] = Sensitivities(T, np.zeros(len(F))).peak(rough)
    return with_gradients(plant, loop, values, omega, gradient_of(measure))


def gradient_of(measure: Measure) -> Callable[[np.ndarray], np.ndarray]:
    """Return the gradient of a measure's smooth or rough size, for `with_gradients`."""
    if smooth := measure.smooth:
        return lambda M: smooth(M)[1]
    differenced = functools.partial(_differenced, measure.rough)
    return differenced if measure.structured else _singular_value_gradient


def with_gradients(
    plant: GeneralizedPlant,
    loop: Closed,
    values: np.ndarray,
    omega: np.ndarray,
    gradient: Callable[[np.ndarray], np.ndarray],
) -> Peaks:
    """The size of M changes by ``Re trace(gradient(M) dM)``. A discrete omega is per step."""
    (F, B, C, D), finite = loop[:4], np.isfinite(omega)[..., None, None]
    s = 1j * np.where(finite, omega[..., None, None], 0)
    Z = finite * inverse((np.exp(s) if plant.dt else s) * np.eye(plant.n) - F)
    M = C @ Z @ B + D
    posed = np.isfinite(M).all(axis=(-2, -1))
    left = gradient(np.where(posed[..., None, None], M, 0)) @ (C @ Z @ loop.B2 + plant.D12)
    right = plant.C2 @ (Z @ B) + plant.D21
    return np.where(posed, values, np.inf), loop.gradient_in_K(-(right @ left).real.mT)


def _singular_value_gradient(M: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(M, False)
    return (left[..., :1] @ right[..., :1, :]).conj().mT


def _differenced(size: Callable[[np.ndarray], np.ndarray], M: np.ndarray) -> np.ndarray:
    """Return central differences of a size, in steps that suit the scaled matrix."""
    m, d = M.shape[-1], osborne(M)
    units = np.eye(m * m).reshape(-1, m, m) * (d[..., None, :] / d[..., None])[..., None, :, :]
    step = DIFFERENCE * rough_mu(M)[..., None] + TINY
    ahead, behind, above, below = size(
        M[..., None, :, :] + np.multiply.outer([1, -1, 1j, -1j], step[..., None, None] * units)
    )
    slopes = ((ahead - behind - 1j * (above - below)) / (2 * step)).reshape(M.shape)
    return (slopes * d[..., None] / d[..., None, :]).mT
