"""Continuous-time members in discrete time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg

from ..problem.fitting import make_stack
from ..problem.stack import Stack
from ..support.arrays import nonnegative
from .reading import read_systems
from .signal_names import Names, make_system


def discretized(
    stack: Stack, Ts: float, method: str, alpha: float | None, prewarp_frequency: float | None
) -> Stack:
    """Sample all members: at once for a zero-order hold, and otherwise through python-control."""
    if stack.discrete:
        raise ValueError(f"only continuous time can be sampled, but dt = {stack.dt}")
    if not (Ts := nonnegative(Ts, "Ts")):
        raise ValueError("Ts must be positive")
    if method == "zoh" and prewarp_frequency is None:
        joined = np.pad(np.concatenate([stack.A, stack.B], axis=2), ((0, 0), (0, stack.m), (0, 0)))
        A, B = np.split(scipy.linalg.expm(Ts * joined)[:, : stack.n], [stack.n], axis=2)
        sampled = make_stack(A, B, dt=Ts)
        return replace(stack, A=sampled.A, B=sampled.B, dt=sampled.dt)
    names = Names.make(stack)
    whole = replace(stack, unused=None)
    members = [
        make_system(whole, index, names).sample(Ts, method, alpha, prewarp_frequency)
        for index in range(len(stack))
    ]
    return replace(read_systems(members)[0], weights=stack.weights, unused=stack.unused)
