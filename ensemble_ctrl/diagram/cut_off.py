"""Remove the modes that an opening cuts off: no remaining input reaches them, or no output."""

from dataclasses import replace

import numpy as np

from ..problem.stack import Stack
from ..systems.minimal import minimal
from .signals import speed_range


def without_hidden_modes(
    systems: Stack, inputs: np.ndarray, outputs: np.ndarray, least: int
) -> Stack:
    """Return minimal realizations between the inputs and outputs of two masks; the rest are zero.

    Unused states fill the members up to the same order, which is ``least`` or more.
    """
    B, C = systems.B * inputs, systems.C * outputs[:, None]
    rest, probes = systems.discrete * np.eye(systems.n), np.geomspace(*speed_range(systems), 5)
    found = [minimal(a - rest, b, c, probes) for a, b, c in zip(systems.A, B, C)]
    n = max(least, *(len(A) for A, _, _ in found))
    unused = n - np.array([len(A) for A, _, _ in found])
    A, B, C = (np.zeros((len(found), *shape)) for shape in ((n, n), (n, systems.m), (systems.p, n)))
    for k, (first, parts) in enumerate(zip(unused, found)):
        A[k, first:, first:], B[k, first:], C[k, :, first:] = parts
    D = systems.D * inputs * outputs[:, None]
    return replace(systems, A=A + rest[:n, :n], B=B, C=C, D=D, unused=unused).with_unused_decaying()
