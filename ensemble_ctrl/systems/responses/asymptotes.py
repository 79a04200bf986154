"""What a measured response does below its lowest frequency.

With ``p = s / omega``, for that frequency omega, it is an orthogonal U times a matrix whose entries
are ``N(p) / p^k``, with N of first order. The highest orders k of the rows add up to the number of
integrators.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...errors import InsufficientDataError
from ...problem.stack import Stack
from ...support.text import count

#: A slope is fitted over this ratio of frequencies, and over so many points at least.
OCTAVE, FEWEST = 2.0, 3
#: An entry below this part of its row's largest may be noise, once the columns have equal sizes.
WEAK = 0.1
#: The most zeros at the origin.
ZEROS = 3


def slopes(omega: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Return the slopes in a Bode plot at the first frequencies. A gain of zero has none."""
    x = np.log(omega / omega[0])
    x = x[: max(FEWEST, (np.abs(x) <= np.log(OCTAVE)).sum())]
    y = np.log(gains[: len(x)] + np.finfo(float).tiny)
    return np.tensordot(x - x.mean(), y, 1) / (len(x) * x.var())


class Asymptote(NamedTuple):
    """N is its value at ``p = j``. With more outputs than inputs, all is ``transposed``."""

    omega: float
    U: np.ndarray
    orders: np.ndarray
    N: np.ndarray
    transposed: bool

    @classmethod
    def of(cls, omega: np.ndarray, data: np.ndarray, integrators: int) -> Asymptote:
        """Find it, or raise if the data do not begin on one with so many integrators."""
        G = data.mT if (transposed := data.shape[1] > data.shape[2]) else data
        sizes = np.abs(G[0]).max(axis=0)
        scaled = G / np.where(sizes, sizes, 1)
        directions = np.linalg.svd(np.hstack([scaled[0].real, scaled[0].imag]))[0]
        seen = []
        for weak, U in itertools.product((WEAK, 0), (np.eye(G.shape[1]), directions)):
            gains = np.abs(U.T @ scaled)
            clear = gains[0] > weak * gains[0].max(axis=1, keepdims=True)
            orders = np.maximum(np.round(-slopes(omega, gains)).astype(int), -ZEROS)
            highest = np.where(clear, orders, -ZEROS).max(axis=1, keepdims=True)
            N = 1j ** (orders := np.minimum(orders, highest)) * (U.T @ G[0])
            if (np.abs(N.imag) <= np.abs(N.real))[clear].all():
                seen.append(int(np.maximum(highest, 0).sum()))
            if integrators in seen:
                return cls(float(omega[0]), U, orders, N, transposed)
        if seen:
            raise InsufficientDataError(
                f"at their lowest frequency, {omega[0]:.4g}, the data look like those of a plant "
                f"with {count(min(seen), 'integrator')}, and not {integrators}. Pass "
                f"measured(frd, integrators={min(seen)}), or measure lower frequencies"
            )
        raise InsufficientDataError(
            f"the data begin at the frequency {omega[0]:.4g}, where the phase is still over 45 "
            "degrees from that of a gain or of integrators. Measure lower frequencies"
        )

    def at(self, omega: np.ndarray) -> np.ndarray:
        """Return the response. N counts as a lag, unless it is mostly imaginary."""
        N, part = self.N, (omega / self.omega)[:, None, None]
        lag = np.abs(N.imag) < np.abs(N.real)
        inverted = 1 / np.where(lag, N, 1)
        as_lag = 1 / (inverted.real + 1j * part * inverted.imag)
        rows = np.where(lag, as_lag, N.real + 1j * part * N.imag)
        G = self.U @ (rows / (1j * part) ** self.orders)
        return G.mT if self.transposed else G

    def realized(self, relative_degree: int) -> Stack:
        """Return it in state space, with lags at its frequency. Each row is a chain of states."""
        chains, inputs, outputs = [], [], []
        for orders, row in zip(self.orders, self.N):
            integrators = max(orders.max(), 0)
            n = max(relative_degree + 1 + integrators - orders.min(), integrators)
            chains.append(chain := np.eye(n, k=-1) - np.diag(1.0 * (np.arange(n) >= integrators)))
            # Each factor of the chain's matrix differentiates the input.
            first = np.eye(n, 1) * row.real + chain[:, :1] * row.imag
            powers = (np.linalg.matrix_power(chain, integrators - order) for order in orders)
            inputs.append(np.transpose(list(map(np.matmul, powers, first.T))))
            outputs.append(np.eye(n)[-1:])
        A, B = self.omega * scipy.linalg.block_diag(*chains), self.omega * np.vstack(inputs)
        C = self.U @ scipy.linalg.block_diag(*outputs)
        A, B, C = (A.T, C.T, B.T) if self.transposed else (A, B, C)
        return Stack(A[None], B[None], C[None], np.zeros((1, len(C), B.shape[1])), np.ones(1), 0)
