"""The limited margins of some members as functions of the gain, with their gradients."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..analysis.matrix_sizes import osborne, rough_mu
from ..analysis.sensitivity import DISK, SENSITIVITY, Measure, Sensitivities
from ..numerics.frequency_response import Responses
from ..problem.channels import Channels
from ..problem.limits import Limits
from .member_costs import Terms, peak_gains, peak_terms

#: The step, relative to a matrix, by which the bound on its mu is differenced.
DIFFERENCE = 1e-6


@dataclass(frozen=True, eq=False)
class Watch:
    """For each limit, members from a disturbance at their inputs to ``S - centre I``.

    Their peaks times ``factors``, a row for each limit, must not exceed one.
    """

    plants: tuple[Channels, ...]
    structured: tuple[bool, ...]
    factors: np.ndarray

    @classmethod
    def of(cls, channels: Channels, units: np.ndarray, limits: Limits) -> Watch:
        """Watch the first inputs, which are the plant's and have these units."""
        plants, structured, factors, m = [], [], [], len(units)
        for name in limits.given:
            disk = name == "min_disk_margin"
            # S's singular values depend on the user's units, and mu on none.
            measure, scale = (DISK, np.ones(m)) if disk else (SENSITIVITY, units)
            parts = {
                "B1": channels.B2[..., :m] / scale,
                "C1": np.zeros((1, m, channels.n)),
                "D11": (1 - measure.centre) * np.eye(m)[None],
                "D12": (scale[:, None] * np.eye(m, channels.gain_shape[0]))[None],
                "D21": channels.D22[..., :m] / scale,
            }
            plants.append(replace(channels, **parts))
            structured.append(disk and m > 1)
            factors.append(limits.ratio(name, np.ones(len(channels))))
        return cls(tuple(plants), tuple(structured), np.array(factors))

    def take(self, members: np.ndarray, bias: np.ndarray) -> Watch:
        """Watch some members, whose peaks are known to be too low by the factors ``bias``."""
        plants = tuple(each.take(members) for each in self.plants)
        return Watch(plants, self.structured, self.factors[:, members] * bias)

    @property
    def microseconds(self) -> float:
        """About the time of one evaluation."""
        n = self.plants[0].n
        return self.factors.size * (100 + 1.5 * n**2 + n**3 / 60) * (1 + 5 * any(self.structured))

    def ratios(self, gains: np.ndarray, stabilizing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each gain's ratios to the limits in one row, and their gradients."""
        terms = [
            _mu_peaks(plants, gains, stabilizing)
            if structured
            else peak_gains(plants, gains, stabilizing, None)
            for plants, structured in zip(self.plants, self.structured)
        ]
        values, gradients = (np.concatenate([part[k] for part in terms], axis=1) for k in (0, 1))
        return values * self.factors.ravel(), gradients * self.factors.reshape(-1, 1, 1)


def _mu_peaks(plants: Channels, gains: np.ndarray, stabilizing: np.ndarray) -> Terms:
    """Return the peaks of `rough_mu`. No Hamiltonian matrix gives them, so they take a sweep."""
    loop = plants.closed(gains[:, None])
    shape, identity = loop.F.shape[:2], np.eye(loop.D.shape[-1])
    values, omega = np.full(shape, np.inf), np.zeros(shape)
    sound = stabilizing[:, None] & np.isfinite(loop.F).all(axis=(2, 3))
    if sound.any():
        F, B, C, D = (np.broadcast_to(M, shape + M.shape[-2:])[sound] for M in loop[:4])
        responses = Responses.of(F, B, -C, (1 - DISK.centre) * identity - D, bool(plants.dt))
        loops = Sensitivities(responses, np.zeros(len(F)))
        values[sound], omega[sound] = loops.peak(Measure(DISK.centre, rough_mu, rough_mu))
    return peak_terms(plants, loop, values, omega, _mu_slope)


def _mu_slope(M: np.ndarray) -> np.ndarray:
    m, d = M.shape[-1], osborne(M)
    units = np.eye(m * m).reshape(-1, m, m) * (d[..., None, :] / d[..., None])[..., None, :, :]
    step = DIFFERENCE * rough_mu(M)[..., None] + np.finfo(float).tiny
    ahead, behind, above, below = rough_mu(
        M[..., None, :, :] + np.multiply.outer([1, -1, 1j, -1j], step[..., None, None] * units)
    )
    slopes = ((ahead - behind - 1j * (above - below)) / (2 * step)).reshape(M.shape)
    return (slopes * d[..., None] / d[..., None, :]).mT
