"""Balanced units for a plant that a controller knows only by its inputs and outputs.

Each member gets states of its own, so its realization hardly matters. The signals are scaled by
the members' responses at their typical frequency, where a gain of about one then suits them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.conditioning import conditioned
from ..numerics.linalg import balancing, blocks, inverse, power_of_two
from ..numerics.spectrum import ROUNDING, eigenvalues
from .generalized_plant import GeneralizedPlant

#: Members that decide the units of the signals.
SAMPLE = 20
#: A pole this much slower than its member's fastest may be an integrator, scattered by rounding.
INTEGRATING = 1e-7
#: Where the responses are taken, in units of the frequency: off both axes, so clear of usual poles.
PROBE = 0.47 + 0.89j
#: Sweeps that even out the loop's rows and columns.
SWEEPS = 4
#: The most by which one signal outweighs a typical one on the paths from w and to z.
OUTLYING = 1e3


def characteristic_frequency(poles: np.ndarray, discrete: bool) -> float:
    """Return the geometric mean of the poles' speeds, per step if discrete; 1 if none moves."""
    speeds = np.abs(poles - discrete)
    moving = speeds[speeds > INTEGRATING * speeds.max(axis=-1, keepdims=True)]
    frequency = float(power_of_two(np.exp(np.log(moving).mean()))) if moving.size else 1.0
    return min(frequency, 1.0) if discrete else frequency


@dataclass(frozen=True)
class ScaledPlant:
    """Members in balanced units: ``u = controls * u_balanced``, and y likewise.

    Their norms are the user's divided by ``norm``. ``open_loop`` is their typical response from w
    to z without feedback.
    """

    plant: GeneralizedPlant
    frequency: float
    controls: np.ndarray
    measurements: np.ndarray
    norm: float
    open_loop: float

    @classmethod
    def of(cls, plant: GeneralizedPlant, frequency: float | None = None) -> ScaledPlant:
        """Balance for motion at ``frequency``, by default that of the members' own poles."""
        plant, discrete = _conditioned(plant), bool(plant.dt)
        some = plant.take(slice(None, None, 1 + len(plant) // SAMPLE))
        frequency = frequency or characteristic_frequency(eigenvalues(some.A), discrete)
        (m, p), size = plant.gain_shape, _responses(_balanced_states(some, frequency), frequency)
        w, z, u, y = _signal_sizes(size, m, p)
        Y = y[:, None]
        scaled = replace(
            plant,
            B1=plant.B1 * w,
            B2=plant.B2 * u,
            C1=plant.C1 / z,
            C2=plant.C2 / Y,
            D11=plant.D11 * w / z,
            D12=plant.D12 * u / z,
            D21=plant.D21 * w / Y,
            D22=plant.D22 * u / Y,
        )
        open_loop = size[:-p, :-m].max() * w / z
        return cls(_balanced_states(scaled, frequency), frequency, u, y, z / w, open_loop)


def in_balanced_states(plant: GeneralizedPlant, frequency: float) -> GeneralizedPlant:
    """Return members whose signals are scaled already in states that suit them."""
    return _balanced_states(_conditioned(plant), frequency)


def _conditioned(plant: GeneralizedPlant) -> GeneralizedPlant:
    """Give input-normal states to the members whose own would magnify rounding."""
    joined, (m, p) = plant.joined, plant.gain_shape
    A, B, C = conditioned(joined.A, joined.B, joined.C, joined.discrete)
    if A is joined.A:
        return plant
    return replace(plant, A=A, B1=B[..., :-m], B2=B[..., -m:], C1=C[:, :-p], C2=C[:, -p:])


def _balanced_states(plant: GeneralizedPlant, frequency: float) -> GeneralizedPlant:
    """Balance each member's system matrix, with all its signals as one more state."""
    identity = np.eye(plant.n)
    B, C = blocks([[plant.B1, plant.B2]]), blocks([[plant.C1], [plant.C2]])
    rates = np.abs(plant.A - bool(plant.dt) * identity) / frequency
    into = np.abs(B).max(axis=2, keepdims=True) / frequency
    out = np.abs(C).max(axis=1, keepdims=True)
    d = np.array([balancing(M) for M in blocks([[rates, into], [out, np.zeros((1, 1))]])])
    d = (d[:, :-1] / d[:, -1:])[..., None]
    A, C1, C2 = plant.A / d * d.mT, plant.C1 * d.mT, plant.C2 * d.mT
    return replace(plant, A=A, B1=plant.B1 / d, B2=plant.B2 / d, C1=C1, C2=C2)


def _responses(plant: GeneralizedPlant, frequency: float) -> np.ndarray:
    """Return the typical size of each entry of the response, or zero if that is just rounding."""
    joined = plant.joined
    point = joined.discrete + frequency * PROBE
    resolvent = np.nan_to_num(inverse(point * np.eye(joined.n) - joined.A))
    response = np.abs(joined.C @ resolvent @ joined.B + joined.D)
    noise = ROUNDING * np.abs(joined.C) @ np.ones(resolvent.shape[1:]) @ np.abs(joined.B)
    response[response <= noise * np.abs(resolvent).max(axis=(1, 2), keepdims=True)] = 0
    return np.sqrt((response**2).mean(axis=0))


def _signal_sizes(size: np.ndarray, m: int, p: int) -> tuple[float, float, np.ndarray, np.ndarray]:
    """Return units for w, z, each u and each y in which the responses are near one."""
    to_errors, from_noise = size[:-p, -m:].max(axis=0), size[-p:, :-m].max(axis=1)
    u, y, loop = 1 / power_of_two(to_errors), power_of_two(from_noise), size[-p:, -m:]
    for _ in range(SWEEPS):
        u = u / power_of_two(np.sqrt((loop * u / y[:, None]).max(axis=0)))
        y = y * power_of_two((loop * u / y[:, None]).max(axis=1))
    u, y = u / _excess(to_errors * u), y * _excess(from_noise / y)
    w, z = 1 / power_of_two((from_noise / y).max()), power_of_two((to_errors * u).max())
    return float(w), float(z), u, y


def _excess(sizes: np.ndarray) -> np.ndarray:
    """Return the factors by which sizes exceed what the others make plausible, or one.

    The loop says nothing of the size of a signal that is hardly in it, as a disturbance's sensor.
    """
    known = np.sort(sizes[sizes > 0])
    typical = known[(len(known) - 1) // 2] if len(known) else 1.0
    return power_of_two(np.maximum(sizes / (OUTLYING * typical), 1))
