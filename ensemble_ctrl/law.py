"""The form of a feedback law: what the gain measures, and its integrators."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import matrix, one_of, real_array
from .cost import Cost, make_cost, make_covariance
from .linalg import inverse
from .stack import Stack, is_shared, repeated
from .storage import Stored
from .text import name_members, shape_text

#: Relative misfit up to which integrated states count as a combination of the outputs.
MEASURED = 1e-12


@dataclass(frozen=True, eq=False)
class Law(Stored):
    """``u = -K [x; z]`` or ``u = -K [y; z]``, where z integrates ``integral @ x`` or ``@ y``."""

    feedback: str = "state"
    integral: np.ndarray | None = None
    integrates_outputs: bool = False

    @property
    def integrators(self) -> int:
        """The number of integrators."""
        return 0 if self.integral is None else len(self.integral)

    def augment(self, stack: Stack) -> Stack:
        """Append the integrators to each member's states and outputs."""
        if self.integral is None:
            return stack
        n, q = stack.n, self.integrators

        def padded(M: np.ndarray, columns: int) -> np.ndarray:
            return np.pad(M, ((0, 0), (0, q), (0, columns)))

        A, B, C, D = padded(stack.A, q), padded(stack.B, 0), padded(stack.C, q), padded(stack.D, 0)
        if self.integrates_outputs:
            A[:, n:, :n], B[:, n:] = self.integral @ stack.C, self.integral @ stack.D
        else:
            A[:, n:, :n] = self.integral
        A[:, n:, n:] = np.eye(q) * stack.discrete
        C[:, stack.p :, n:] = np.eye(q)
        return replace(stack, A=A, B=B, C=C, D=D)

    def loop_gains(self, augmented: Stack, K: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the stacks G and H with which ``u = -K (measurement) + v`` is ``-G x + H v``."""
        members, identity = len(augmented), np.eye(augmented.m)
        if self.feedback == "state":
            return repeated(K, members), repeated(identity, members)
        H = inverse(identity + K @ augmented.D)
        if (bad := np.flatnonzero(np.isnan(H).any(axis=(1, 2)))).size:
            raise ValueError(f"the loop is ill-posed: I + K D is singular for {name_members(bad)}")
        return H @ K @ augmented.C, H

    def gain_shape(self, stack: Stack) -> tuple[int, int]:
        """Return the shape of K for these members."""
        return stack.m, (stack.n if self.feedback == "state" else stack.p) + self.integrators

    def make_gain(self, K: Any, stack: Stack, name: str = "K") -> np.ndarray:
        """Validate a gain for these members. The scalar 0 stands for the open loop."""
        shape = self.gain_shape(stack)
        if np.isscalar(K) and K == 0:
            return np.zeros(shape)
        return matrix(K, name, shape, f"inputs by {self._and_integrators(self.feedback + 's')}")

    def make_cost(self, Q: Any, R: Any, N: Any, stack: Stack) -> Cost:
        """Validate cost weights on the states and the integrators."""
        states = self._and_integrators("states")
        return make_cost(Q, R, N, stack.n + self.integrators, stack.m, states)

    def make_covariance(self, x0: Any, stack: Stack) -> np.ndarray:
        """Validate an initial state or its covariance."""
        return make_covariance(x0, stack.n, self.integrators)

    def _and_integrators(self, signals: str) -> str:
        return f"{signals} and integrators" if self.integrators else signals


def make_law(stack: Stack, feedback: Any = "state", integral_action: Any = None) -> Law:
    """Validate the kind of feedback and the integral action."""
    one_of(feedback, "feedback", ("state", "output"))
    if integral_action is None:
        return Law(feedback)
    integral = np.atleast_2d(real_array(integral_action, "integral_action"))
    on_outputs = feedback == "output"
    widths = (stack.n, stack.p) if on_outputs else (stack.n,)
    if integral.ndim != 2 or not len(integral) or integral.shape[1] not in widths:
        columns = f"state ({stack.n})" + (f" or output ({stack.p})" if on_outputs else "")
        raise ValueError(
            f"integral_action must have a row per integrator and a column per {columns}, "
            f"but it is {shape_text(integral.shape)}"
        )
    if integral.shape[1] != stack.n:
        return Law(feedback, integral, integrates_outputs=True)
    if on_outputs and is_shared(stack.C) and not stack.D.any():
        # An output controller can only integrate what it measures.
        mixing = integral @ np.linalg.pinv(stack.C[0])
        if np.abs(mixing @ stack.C[0] - integral).max() <= MEASURED * np.abs(integral).max():
            return Law(feedback, mixing, integrates_outputs=True)
    return Law(feedback, integral)
