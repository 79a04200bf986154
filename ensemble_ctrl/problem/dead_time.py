"""Dead times at the members' inputs."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from ..errors import AccuracyWarning, warn
from ..numerics.linalg import balanced, blocks, inverse
from ..numerics.spectrum import uncertainty
from ..support.storage import frozen
from ..support.text import shape_text
from .arrays import real_array
from .signal_units import PROBE
from .stack import Stack

#: The order of the Pade approximant, which is good to a degree of phase up to ``omega delay = 10``.
PADE_ORDER = 8
#: Up to this ``|s| delay`` it is good to five digits.
PADE_RANGE = 6.0
#: A dead time this near to a whole number of steps counts as that.
WHOLE = 1e-9
#: Poles at z = 0 count as fast lags if they carry less than this part of the gain in mid band.
MINOR = 0.1


def make_delay(delay: object, stack: Stack) -> np.ndarray:
    """Validate one dead time, or one per member. It is a time in discrete time too."""
    times = real_array(delay, "delay", per_member=np.size(np.array(delay, dtype=object)) > 1)
    if times.ndim > 1 or times.size not in (1, len(stack)):
        raise ValueError(
            f"delay must be one dead time, or one for each of the {len(stack):,} members, but it "
            f"is {shape_text(times.shape)}"
        )
    steps = np.atleast_1d(times) / stack.period
    whole = np.isclose(steps, steps.round(), rtol=1e-9, atol=1e-9) | (not stack.discrete)
    for bad, wanted in ((steps < 0, ">= 0"), (~whole, f"a multiple of dt = {stack.period:g}")):
        if bad.any():
            member = f" of member {bad.argmax()}" * (times.size > 1)
            raise ValueError(
                f"delay{member} is a time and must be {wanted}, not {times.flat[bad.argmax()]:g}"
                + "; delayed takes a fraction" * bool(steps.min() >= 0)
            )
    return frozen(
        np.zeros(len(stack)) + (steps.round() * stack.period if stack.discrete else times)
    )


def with_dead_time(stack: Stack, delay: np.ndarray, order: int, input: int = 0) -> Stack:
    """Put the Pade approximant of each member's dead time before one input.

    Its ``order`` states come last. In discrete time it is exact for up to that many steps. It is
    ``(1 - t) / (1 + t)``, with t the continued fraction of ``tanh(s delay / 2)`` as a ladder.
    """
    dt, k = stack.sampling_time, np.arange(order)
    time = np.where(delay > 0, delay, delay.max())[:, None]
    steps = np.round(time / dt) if dt else np.full(time.shape, np.inf)
    rungs = np.sqrt(np.maximum(1 - (k[1:] / steps) ** 2, 0) / (4 * k[1:] ** 2 - 1))
    ladder = np.eye(order) * np.where(k < steps, k == 0, 1 / steps)[:, None]
    ladder[:, k[:-1], k[1:]], ladder[:, k[1:], k[:-1]] = rungs, -rungs
    rates = -2 * np.linalg.inv(time[..., None] * ladder + dt * np.eye(order))
    A, B = (np.eye(order) + dt * rates, -dt * rates[..., :1]) if dt else (rates, -rates[..., :1])
    C = -delay[:, None, None] * rates[:, :1]
    pick = np.eye(stack.m)[:, [input]]
    B, C, D = B @ pick.T, pick @ C, np.eye(stack.m) - C[..., :1] * (pick @ pick.T)
    return replace(
        stack,
        A=blocks([[stack.A, stack.B @ C], [np.zeros((order, stack.n)), A]]),
        B=blocks([[stack.B @ D], [B]]),
        C=blocks([[stack.C, stack.D @ C]]),
        D=stack.D @ D,
    )


def in_steps(delay: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Split dead times into whole steps and the rest, both as times."""
    steps = np.floor(delay / dt + WHOLE)
    return steps * dt, np.where(delay / dt - steps > WHOLE, delay - steps * dt, 0.0)


def held(stack: Stack, time: float | np.ndarray) -> list[np.ndarray]:
    """Return how the state and a constant input move the state in some time.

    Sampled members move as the continuous ones that they came from.
    """
    n, joined = stack.n, blocks([[stack.A, stack.B], [np.zeros((stack.m, stack.n + stack.m))]])
    if not stack.discrete:
        return np.split(scipy.linalg.expm(time * joined)[:, :n], [n], axis=2)
    joined[:, n:, n:] = np.eye(stack.m)
    parts = np.broadcast_to(np.ravel(time) / stack.period, len(stack))
    for k in np.flatnonzero(parts != 1):
        joined[k] = _part_of_step(joined[k], stack.C[k], parts[k])
    return np.split(joined[:, :n], [n], axis=2)


def _part_of_step(step: np.ndarray, C: np.ndarray, part: float) -> np.ndarray:
    """Return a fractional power of ``step = [A B; 0 I]``, in which modes at zero have settled.

    A Sylvester equation separates those in the Schur form. If they are more than fast lags, or a
    pole is negative, no continuous plant is known: then interpolate.
    """
    n, identity, ((M,), d) = C.shape[1], np.eye(len(step)), balanced(step[None])
    poles = np.linalg.eigvals(M) + 0j
    errors = 4 * uncertainty(M[None], poles[None])[0]
    zero = np.abs(poles) <= errors
    if not (~zero & (poles.real < 0) & (np.abs(poles.imag) <= errors)).any():
        T, Z, k = scipy.linalg.schur(M, "complex", sort=lambda z: zero[np.abs(poles - z).argmin()])
        X = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
        right, left = d[:, None] * (Z[:, :k] @ X + Z[:, k:]), Z[:, k:].conj().T / d
        read, B = C @ inverse(-np.conj(PROBE) * np.eye(n) - step[:n, :n]), step[:n, n:]
        gains, settled = np.abs(read @ B), np.abs(read @ (B - right[:n] @ left[:, :n] @ B))
        minor = settled <= MINOR * gains + WHOLE * np.abs(read) @ np.abs(B)
        # A step of delay leaves C B zero, even if rounding has moved its pole off zero.
        if (minor & (np.abs(C @ B) >= WHOLE * gains)).all():
            return (right @ scipy.linalg.fractional_matrix_power(T[k:, k:], part) @ left).real
    warn(
        "the sampled system has poles at zero or on the negative real axis, so its response "
        "between samples is unknown, and the fraction of a step is interpolated. Trust the results "
        "only if the loop gain is low near the Nyquist frequency. If those poles are whole steps "
        "of delay, leave them out of the system and add them to the dead time.",
        AccuracyWarning,
    )
    return identity + part * (step - identity)


def sampled_late(stack: Stack, dt: float, rest: np.ndarray, *, read_first: bool = False) -> Stack:
    """Return members behind a zero-order hold whose inputs are late by a part of a step, exactly.

    ``rest`` has a time for each member and input. Further states hold the last input, which D needs
    too if the outputs are ``read_first`` (Astrom and Wittenmark, Computer-Controlled Systems).
    """
    A, B = (stack.A, stack.B) if stack.discrete else held(stack, dt)
    sampled, m = replace(stack, A=A, B=B, dt=stack.dt or dt), stack.m
    if not (rest.any() or (read_first and stack.D.any())):
        return sampled
    now = np.dstack([held(stack, dt - rest[:, k, None, None])[1][..., k] for k in range(m)])
    late = ((rest > 0) | read_first)[:, None]
    return replace(
        sampled,
        A=blocks([[A, late * (B - now)], [np.zeros((m, stack.n + m))]]),
        B=blocks([[now], [np.eye(m)]]),
        C=blocks([[stack.C, late * stack.D]]),
        D=~late * stack.D,
    )


def name_dead_time(delay: np.ndarray) -> str:
    """Return words to follow a law, or none if there is no dead time."""
    shortest = f"{delay.min():.4g} to " * bool(np.ptp(delay))
    return f", dead time {shortest}{delay.max():.4g}" * bool(delay.any())
