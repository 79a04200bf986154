"""The PID controller ``kp + ki / s + kd s / (Tf s + 1)`` of `tune_pid`, by its response.

For sampled plants s is the backward difference. The gains are ``sign * x**2``: they keep one sign,
and a term that does no good vanishes at an ordinary minimum.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..numerics.frequency_response import integrator
from ..problem.arrays import nonnegative, one_of
from ..problem.pid import PidGains
from .block import Block
from .pid import FILTER


@dataclass(frozen=True)
class SinglePID(Block):
    """Whether there is a derivative, its filter's time constant if that is fixed, and dt or 0."""

    derivative: bool
    Tf: float | None
    dt: float
    sign: float = 1.0
    #: The frequency at which the three terms are compared.
    crossover: float = 1.0

    @classmethod
    def read(cls, kind: object, Tf: object, dt: float) -> SinglePID:
        """Validate the user's options."""
        derivative = one_of(kind, "kind", ("pi", "pid")) == "pid"
        lag = None if Tf is None else nonnegative(Tf, "Tf")
        if derivative and lag == 0 and not dt:
            raise ValueError(
                "Tf must be positive in continuous time: no system differentiates without a "
                f"filter. Leave it out for kd / ({FILTER} kp)"
            )
        return cls(derivative, lag, dt)

    def pid_gains(self, x: np.ndarray) -> PidGains:
        """Return kp, ki, kd and Tf."""
        kp, ki, kd = self.sign * x**2
        return PidGains._make(
            (np.array([kp, ki, kd, self._lag(kp, kd) if kd else 0]) + 0.0).tolist()
        )

    def _lag(self, kp: np.ndarray, kd: np.ndarray) -> np.ndarray | float:
        return kd / np.where(kd != 0, FILTER * kp, 1) if self.Tf is None else self.Tf

    def matrix(self, x: np.ndarray) -> np.ndarray:
        """Return it for the states: the integral of y and, unless kd is zero, y filtered."""
        return self.realized(self.pid_gains(x))

    def realized(self, gains: PidGains) -> np.ndarray:
        """Return the `matrix` of some gains."""
        (kp, ki, kd, Tf), dt = gains, self.dt
        direct, on_integral = kp + ki * dt, ki * (dt or 1)
        if not kd:
            return np.array([[bool(dt), 1], [on_integral, direct]])
        speed = 1 / (Tf + dt)
        filtered = [0, Tf * speed, dt * speed] if dt else [0, -speed, speed]
        return np.array(
            [[bool(dt), 0, 1], filtered, [on_integral, -kd * speed, direct + kd * speed]]
        )

    def response(self, x: np.ndarray, s: np.ndarray, dt: float) -> np.ndarray:
        kp, ki, kd = (self.sign * x**2).T.reshape(3, len(x), *[1] * np.ndim(s))
        integral = integrator(s, dt)
        without = kp + ki * integral
        return without + kd * (1 / (self._lag(kp, kd) + integral)) if kd.any() else without

    def shares(self, x: np.ndarray) -> np.ndarray:
        """Return the size of each term at the crossover, relative to the largest."""
        terms = x**2 * [1, 1 / self.crossover, self.crossover]
        return terms / terms.max()

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """Let a gain change by its own size, or a small one by a part of the largest term."""
        return np.abs(x) * np.sqrt(1 + np.array([0.1, 0, 0.1]) / np.where(x, self.shares(x), 1)) / 2
