"""Finite-element test families, and dense answers for them that are found without the package."""

import control as ct
import numpy as np
import scipy.linalg
import scipy.sparse as sp


def band(size, *values):
    return sp.diags_array(values, offsets=[-1, 0, 1], shape=(size, size), dtype=float).tocsc()


class Rod:
    """Linear elements on (0, 1): mass, stiffness, convection, and the stiffness with free ends."""

    def __init__(self, n=40):
        self.n, self.x, h = n, np.arange(1, n + 1) / (n + 1), 1 / (n + 1)
        self.M, self.S, self.V = (
            band(n, 1, 4, 1) * h / 6,
            band(n, -1, 2, -1) / h,
            band(n, -1, 0, 1) / 2,
        )
        self.free = self.S - sp.diags_array(np.isin(np.arange(n), [0, n - 1]) / h)
        #: One stable member and two unstable ones.
        self.A = [r * self.M - nu * self.S for nu, r in ((0.1, 0), (0.12, 1.5), (0.08, 2))]

    def bumps(self, *centres):
        return self.M @ np.exp(-200 * (self.x[:, None] - centres) ** 2)

    def heavier(self, slope):
        return (weight := sp.diags_array(1 + slope * self.x)) @ self.M @ weight


def convection(N):
    """Return A, B and E of nine convection-diffusion-reaction members on N by N nodes."""
    rod = Rod(N)
    E, S = sp.kron(rod.M, rod.M), sp.kron(rod.S, rod.M) + sp.kron(rod.M, rod.S)
    nodes = np.stack(np.meshgrid(rod.x, rod.x, indexing="ij"), axis=-1).reshape(-1, 1, 2)
    B = E @ (10 * np.exp(-100 * ((nodes - [[0.3, 0.3], [0.3, 0.7], [0.7, 0.5]]) ** 2).sum(axis=2)))
    flow = 0.1 * sp.kron(rod.V, rod.M)
    return [r * E - nu * S - flow for nu in (0.04, 0.05, 0.06) for r in (0.6, 1, 1.4)], B, E


def joined(*blocks):
    return sp.block_diag(blocks, format="csc")


def dense(M):
    return M.toarray() if sp.issparse(M) else np.atleast_2d(M)


def size_of(K, E):
    """Return ``sqrt(trace(K E^-1 K'))``."""
    return np.sqrt(np.sum(K.T * sp.linalg.splu(sp.csc_array(E)).solve(K.T)))


class Dense:
    """The same family as dense members, in states ``z = root x`` that are orthonormal in E."""

    def __init__(self, A, B, C=None, E=None, weights=None, Q=1, R=0.1):
        def each(M):
            return list(map(dense, M)) if isinstance(M, list) else [dense(M)] * len(A)

        masses = [(M + M.T) / 2 for M in each(E)]
        self.root = scipy.linalg.cholesky(np.mean(masses, axis=0))
        self.back = np.linalg.inv(self.root)
        self.A = [self.root @ np.linalg.solve(*pair) @ self.back for pair in zip(each(E), each(A))]
        self.B = [self.root @ np.linalg.solve(*pair) for pair in zip(each(E), each(B))]
        roots = map(scipy.linalg.cholesky, masses) if C is None else each(C)
        self.Q = [Q * (L @ self.back).T @ (L @ self.back) for L in roots]
        self.R = R * np.eye(self.B[0].shape[1])
        self.weights = np.full(len(A), 1 / len(A)) if weights is None else weights / np.sum(weights)

    def gain(self):
        Q = scipy.linalg.block_diag(*(w * (Q + Q.T) / 2 for w, Q in zip(self.weights, self.Q)))
        K = ct.lqr(scipy.linalg.block_diag(*self.A), np.vstack(self.B), Q, self.R)[0]
        return K.reshape(len(K), len(self.A), -1).sum(axis=1) @ self.root

    def error(self, K):
        exact = self.gain()
        return np.linalg.norm((K - exact) @ self.back) / np.linalg.norm(exact @ self.back)

    def decay_rates(self, K):
        return [
            -np.linalg.eigvals(A - B @ K @ self.back).real.max() for A, B in zip(self.A, self.B)
        ]

    def costs(self, K, x0=None):
        K, costs = K @ self.back, []
        for A, B, Q in zip(self.A, self.B, self.Q):
            P = scipy.linalg.solve_continuous_lyapunov((A - B @ K).T, -Q - K.T @ self.R @ K)
            starts = B if x0 is None else self.root @ np.reshape(x0, (len(A), -1))
            costs.append(np.trace(starts.T @ P @ starts))
        return np.array(costs)
