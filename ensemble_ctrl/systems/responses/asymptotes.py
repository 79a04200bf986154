"""What a measured response does below its lowest frequency.

With ``p = s / omega``, for that frequency omega, it is an orthogonal U times a matrix whose entries
are ``N(p) / p^k``, with N of first order. The highest orders k of the rows add up to the number of
integrators.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...errors import InsufficientDataError
from ...numerics.spectrum import ROUNDING
from ...problem.stack import Stack
from ...support.text import count

#: A slope is fitted over this ratio of frequencies, and over so many points at least.
OCTAVE, FEWEST = 2.0, 3
#: An entry is noise if its logarithm strays this far from that line, in the mean square.
NOISY = 0.35
#: The most zeros at the origin.
ZEROS = 3


def fitted(omega: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each entry's slope in a Bode plot at the first frequencies, and whether it has one."""
    x = np.log(omega / omega[0])
    x = x[: max(FEWEST, (np.abs(x) <= np.log(OCTAVE)).sum())]
    y = np.log(data[: len(x)] + np.finfo(float).tiny + 0j)
    x, y = x - x.mean(), y.real + 1j * np.unwrap(y.imag, axis=0)
    slopes = np.tensordot(x, y, 1) / (x @ x)
    errors = np.abs(y - y.mean(axis=0) - np.multiply.outer(x, slopes))
    return slopes.real, data[0].astype(bool) & ((errors**2).mean(axis=0) < NOISY**2)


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
        found = [cls._in_basis(omega, G, np.eye(G.shape[1]), 0.0, transposed)]
        if (plain := found[0]) and (plain.orders == plain.orders.max()).any(axis=1).sum() > 1:
            # Rows may share an integrator, or cancel to a zero at the origin. Then the leading
            # coefficient has a lower rank.
            leading = plain.N * (plain.orders == plain.orders.max())
            sizes = np.abs(leading).max(axis=0)
            U = np.linalg.svd(leading.real / np.where(sizes, sizes, 1))[0]
            lag = np.abs(leading.imag / np.where(sizes, sizes, 1)).max()
            found.append(cls._in_basis(omega, G, U, 4 * lag**2 + ROUNDING, transposed))
        best = min(
            filter(None, found), key=lambda each: each.orders.max(axis=1).sum(), default=None
        )
        if best is None:
            raise InsufficientDataError(
                f"the data begin at the frequency {omega[0]:.4g}, where they are noise, or their "
                "phase is over 45 degrees from that of a gain or of integrators. Measure lower "
                "frequencies, or leave out those that are noise"
            )
        if integrators != (seen := best.integrators):
            raise InsufficientDataError(
                f"at their lowest frequency, {omega[0]:.4g}, the data look like those of a plant "
                f"with {count(seen, 'integrator')}, and not {integrators}. If it has, pass "
                f"measured(frd, integrators={seen}); or else measure lower frequencies"
            )
        return best

    @classmethod
    def _in_basis(
        cls, omega: np.ndarray, G: np.ndarray, U: np.ndarray, error: float, transposed: bool
    ) -> Asymptote | None:
        """Return it if the entries have settled. Those within the error of U do not count."""
        slopes, clear = fitted(omega, rows := U.T @ G)
        clear &= np.abs(rows[0]) > error * (np.abs(U.T) @ np.abs(G[0]))
        orders = np.maximum(np.round(-slopes).astype(int), -ZEROS)
        highest = np.where(clear, orders, -ZEROS).max(axis=1, keepdims=True)
        orders = np.where(clear, orders, np.minimum(highest, 0) * clear.any(axis=1, keepdims=True))
        N = 1j**orders * rows[0]
        settled = clear.any() and (np.abs(N.imag) <= np.abs(N.real))[clear].all()
        return cls(float(omega[0]), U, orders, N, transposed) if settled else None

    @property
    def integrators(self) -> int:
        """Their number."""
        return int(np.maximum(self.orders.max(axis=1), 0).sum())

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
