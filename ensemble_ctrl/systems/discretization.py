"""Continuous-time members in discrete time."""

from dataclasses import replace

import numpy as np

from ..problem.arrays import nonnegative
from ..problem.dead_time import WHOLE, held, in_steps, sampled_late
from ..problem.fitting import make_stack
from ..problem.stack import Stack
from .reading import read_systems
from .responses.reading import delayed, read_responses
from .signal_names import Names, make_system


def discretized(
    stack: Stack, Ts: float, method: str, alpha: float | None, prewarp_frequency: float | None
) -> Stack:
    """Sample all members: at once for a zero-order hold, and otherwise through python-control."""
    if stack.discrete:
        raise ValueError(f"only continuous time can be sampled, but dt = {stack.dt}")
    if not (Ts := nonnegative(Ts, "Ts")):
        raise ValueError("Ts must be positive")
    if stack.responses:
        members = [each.sampled(Ts) for each in stack.responses]
        return read_responses(members, stack.weights, "plants")[0]
    if method == "zoh" and prewarp_frequency is None:
        sampled = make_stack(*held(stack, Ts), dt=Ts)
        return replace(stack, A=sampled.A, B=sampled.B, dt=sampled.dt)
    names = Names.make(stack)
    whole = replace(stack, unused=None)
    members = [
        make_system(whole, index, names).sample(Ts, method, alpha, prewarp_frequency)
        for index in range(len(stack))
    ]
    return replace(read_systems(members)[0], weights=stack.weights, unused=stack.unused)


def sampled_loops(
    stack: Stack, Ts: float, delay: np.ndarray, *, read_first: bool = False
) -> tuple[Stack, np.ndarray]:
    """Return `sampled_late` of members with a dead time each, and the whole steps of that."""
    whole, rest = in_steps(delay, Ts)
    if stack.responses and read_first:  # any dead time puts the reading first
        members = [delayed(each, Ts * WHOLE**0.5) for each in stack.responses]
        stack = read_responses(members, stack.weights, "plants")[0]
    sampled = stack if stack.discrete else discretized(stack, Ts, "zoh", None, None)
    if stack.responses:
        return sampled, whole
    return sampled_late(stack, Ts, rest[:, None].repeat(stack.m, 1), read_first=read_first), whole
