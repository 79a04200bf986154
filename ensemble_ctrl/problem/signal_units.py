"""Balanced units for a plant that a controller knows only by its inputs and outputs.

Each member gets states of its own, so its realization hardly matters. The signals are scaled by
the members' responses at their typical frequency, where a gain of about one then suits them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.linalg import balancing, blocks, grading, inverse, power_of_two, similar
from ..numerics.spectrum import eigenvalues
from .channels import Channels

#: Members that decide the units of the signals.
SAMPLE = 20
#: A pole this much slower than its member's fastest may be an integrator, scattered by rounding.
INTEGRATING = 1e-7
#: Where the responses are taken, in units of the pace: off both axes, so clear of usual poles.
PROBE = 0.47 + 0.89j
#: Sweeps that even out the loop's rows and columns.
SWEEPS = 4


def typical_pace(poles: np.ndarray, discrete: bool) -> float:
    """Return the geometric mean of the poles' speeds, per step if discrete; 1 if none moves."""
    speeds = np.abs(poles - discrete)
    moving = speeds[speeds > INTEGRATING * speeds.max(axis=-1, keepdims=True)]
    pace = float(power_of_two(np.exp(np.log(moving).mean()))) if moving.size else 1.0
    return min(pace, 1.0) if discrete else pace


@dataclass(frozen=True)
class Balanced:
    """Members in balanced units: ``u = controls * u_balanced``, and y likewise.

    Their norms are the user's divided by ``norm``.
    """

    channels: Channels
    pace: float
    controls: np.ndarray
    measurements: np.ndarray
    norm: float

    @classmethod
    def of(cls, channels: Channels, pace: float | None = None) -> Balanced:
        """Balance for motion at ``pace``, by default that of the members' own poles."""
        channels, discrete = _graded(channels), bool(channels.dt)
        some = channels.take(slice(None, None, 1 + len(channels) // SAMPLE))
        pace = pace or typical_pace(eigenvalues(some.A), discrete)
        w, z, u, y = _signal_sizes(_balanced_states(some, pace), pace)
        Y = y[:, None]
        scaled = replace(
            channels,
            B1=channels.B1 * w,
            B2=channels.B2 * u,
            C1=channels.C1 / z,
            C2=channels.C2 / Y,
            D11=channels.D11 * w / z,
            D12=channels.D12 * u / z,
            D21=channels.D21 * w / Y,
            D22=channels.D22 * u / Y,
        )
        return cls(_balanced_states(scaled, pace), pace, u, y, z / w)


def _graded(channels: Channels) -> Channels:
    """Turn the states of members whose large entries cancel to slow motion."""
    discrete, identity = bool(channels.dt), np.eye(channels.n)
    turns = [grading(A[None], discrete) for A in channels.A]
    if all(U is None for U in turns):
        return channels
    U = np.array([identity if U is None else U for U in turns])
    return _changed(channels, U.mT, U)


def _changed(channels: Channels, left: np.ndarray, right: np.ndarray) -> Channels:
    return replace(
        channels,
        A=similar(left, channels.A, right, bool(channels.dt)),
        B1=left @ channels.B1,
        B2=left @ channels.B2,
        C1=channels.C1 @ right,
        C2=channels.C2 @ right,
    )


def _balanced_states(channels: Channels, pace: float) -> Channels:
    """Balance each member's system matrix, with all its signals as one more state."""
    identity = np.eye(channels.n)
    B, C = blocks([[channels.B1, channels.B2]]), blocks([[channels.C1], [channels.C2]])
    rates = np.abs(channels.A - bool(channels.dt) * identity) / pace
    into, out = np.abs(B).max(axis=2, keepdims=True) / pace, np.abs(C).max(axis=1, keepdims=True)
    d = np.array([balancing(M) for M in blocks([[rates, into], [out, np.zeros((1, 1))]])])
    d = (d[:, :-1] / d[:, -1:])[..., None]
    return _changed(channels, identity / d, identity * d)


def _signal_sizes(channels: Channels, pace: float) -> tuple[float, float, np.ndarray, np.ndarray]:
    """Return units for w, z, each u and each y in which the responses are near one."""
    joined, (m, p) = channels.joined, channels.gain_shape
    point = joined.discrete + pace * PROBE
    response = joined.C @ inverse(point * np.eye(joined.n) - joined.A) @ joined.B + joined.D
    size = np.sqrt((np.abs(np.nan_to_num(response)) ** 2).mean(axis=0))
    to_errors, from_noise, loop = size[:-p, -m:], size[-p:, :-m], size[-p:, -m:]
    u, y = 1 / power_of_two(to_errors.max(axis=0)), power_of_two(from_noise.max(axis=1))
    for _ in range(SWEEPS):
        u = u / power_of_two(np.sqrt((loop * u / y[:, None]).max(axis=0)))
        y = y * power_of_two((loop * u / y[:, None]).max(axis=1))
    w, z = 1 / power_of_two((from_noise / y[:, None]).max()), power_of_two((to_errors * u).max())
    return float(w), float(z), u, y
