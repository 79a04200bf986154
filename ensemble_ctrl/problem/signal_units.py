"""Balanced units for a plant that a controller knows only by its inputs and outputs.

Each member gets states of its own, so its realization hardly matters. The signals are scaled by
the members' responses at their typical frequency, where a gain of about one then suits them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.conditioning import conditioned
from ..numerics.linalg import balancing, blocks, grading, inverse, power_of_two, similar
from ..numerics.spectrum import ROUNDING, eigenvalues
from .channels import Channels

#: Members that decide the units of the signals.
SAMPLE = 20
#: A pole this much slower than its member's fastest may be an integrator, scattered by rounding.
INTEGRATING = 1e-7
#: Where the responses are taken, in units of the pace: off both axes, so clear of usual poles.
PROBE = 0.47 + 0.89j
#: Sweeps that even out the loop's rows and columns.
SWEEPS = 4
#: The most by which one signal outweighs a typical one on the paths from w and to z.
OUTLYING = 1e3


def typical_pace(poles: np.ndarray, discrete: bool) -> float:
    """Return the geometric mean of the poles' speeds, per step if discrete; 1 if none moves."""
    speeds = np.abs(poles - discrete)
    moving = speeds[speeds > INTEGRATING * speeds.max(axis=-1, keepdims=True)]
    pace = float(power_of_two(np.exp(np.log(moving).mean()))) if moving.size else 1.0
    return min(pace, 1.0) if discrete else pace


@dataclass(frozen=True)
class Balanced:
    """Members in balanced units: ``u = controls * u_balanced``, and y likewise.

    Their norms are the user's divided by ``norm``. ``open_loop`` is their typical response from w
    to z without feedback.
    """

    channels: Channels
    pace: float
    controls: np.ndarray
    measurements: np.ndarray
    norm: float
    open_loop: float

    @classmethod
    def of(cls, channels: Channels, pace: float | None = None) -> Balanced:
        """Balance for motion at ``pace``, by default that of the members' own poles."""
        channels, discrete = _graded(_conditioned(channels)), bool(channels.dt)
        some = channels.take(slice(None, None, 1 + len(channels) // SAMPLE))
        pace = pace or typical_pace(eigenvalues(some.A), discrete)
        (m, p), size = channels.gain_shape, _responses(_balanced_states(some, pace), pace)
        w, z, u, y = _signal_sizes(size, m, p)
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
        return cls(_balanced_states(scaled, pace), pace, u, y, z / w, size[:-p, :-m].max() * w / z)


def _conditioned(channels: Channels) -> Channels:
    """Give input-normal states to the members whose own would magnify rounding."""
    joined, (m, p) = channels.joined, channels.gain_shape
    A, B, C = conditioned(joined.A, joined.B, joined.C, joined.discrete)
    if A is joined.A:
        return channels
    return replace(channels, A=A, B1=B[..., :-m], B2=B[..., -m:], C1=C[:, :-p], C2=C[:, -p:])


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


def _responses(channels: Channels, pace: float) -> np.ndarray:
    """Return the typical size of each entry of the response, or zero if that is just rounding."""
    joined = channels.joined
    point = joined.discrete + pace * PROBE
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
