"""Dead times at the members' inputs."""

from __future__ import annotations

import numpy as np

from ..support.arrays import frozen, real_array
from ..support.text import shape_text
from .stack import Stack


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
            )
    return frozen(
        np.zeros(len(stack)) + (steps.round() * stack.period if stack.discrete else times)
    )


def name_dead_time(delay: np.ndarray) -> str:
    """Return words to follow a law, or none if there is no dead time."""
    shortest = f"{delay.min():.4g} to " * bool(np.ptp(delay))
    return f", dead time {shortest}{delay.max():.4g}" * bool(delay.any())
