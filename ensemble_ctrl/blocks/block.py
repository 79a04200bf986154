"""The base of every tunable controller, and the units in which it is tuned."""

import copy
from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from ..numerics.linalg import inverse
from ..optimize.bfgs import Inverse
from ..problem.generalized_plant import GeneralizedPlant

#: The step of a difference quotient, relative to a parameter's size.
DIFFERENCE = 1e-6
#: The least curvature in a parameter, per its size. Stability says nothing of a feedforward gain.
CURVATURE = 0.1


class Scaling(NamedTuple):
    """The user's system matrix is ``left[:, None] * K @ right + offset``.

    ``back`` is the inverse of ``right``.
    """

    left: np.ndarray
    right: np.ndarray
    back: np.ndarray
    offset: np.ndarray | float = 0.0

    def to_user(self, K: np.ndarray) -> np.ndarray:
        """Convert a matrix for the scaled plant."""
        return self.left[:, None] * K @ self.right + self.offset

    def from_user(self, matrix: np.ndarray) -> np.ndarray:
        """Undo `to_user`."""
        return (matrix - self.offset) @ self.back / self.left[:, None]


class Block(ABC):
    """A controller ``u = -C(s) y`` of some ``order``, as a function of real parameters x.

    A subclass needs only `matrix`, which is differenced. It may override the rest to be faster.
    """

    order: int = 0
    #: Set by `scaled`, for the plants that it is tuned on.
    scaling: Scaling
    #: Whether gradients in x are wanted. If not, they may be left at zero.
    tuned: bool = True

    @abstractmethod
    def matrix(self, x: np.ndarray) -> np.ndarray:
        """Return the system matrix ``[[A, B], [C, D]]`` in the user's units."""

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """Return how far each parameter must move to change the loop much; zero holds it."""
        return np.maximum(np.abs(x), 1.0)

    def response(self, x: np.ndarray, s: np.ndarray, dt: float) -> np.ndarray:
        """Return ``C (sI - A)^-1 B + D`` of one loop for each row of x; at ``exp(s dt)`` if dt."""
        points, q = (np.exp(s * dt) if dt else s)[..., None, None], self.order
        responses = [
            M[q:, :q] @ inverse(points * np.eye(q) - M[:q, :q]) @ M[:q, q:] + M[q:, q:]
            for M in map(self.matrix, x)
        ]
        return np.array(responses)[..., 0, 0]

    def scaled(self, scaling: Scaling) -> Self:
        """Return the block for a plant in other units."""
        block = copy.copy(self)
        vars(block)["scaling"] = scaling
        return block

    def on(self, members: np.ndarray) -> Self:
        """Return the block for some members. If they have different `gains`, those come second."""
        return self

    def held(self) -> Self:
        """Return the block for evaluations that need no gradients."""
        block = copy.copy(self)
        vars(block)["tuned"] = False
        return block

    def augmented(self, plant: GeneralizedPlant, frequency: float) -> GeneralizedPlant:
        """Return the scaled plant on which the `gains` are static ones."""
        return plant.with_states(self.order, frequency)

    def gains(self, x: np.ndarray) -> np.ndarray:
        """Return the scaled system matrix K for each row of x."""
        return self.scaling.from_user(np.array(list(map(self.matrix, x))))

    def chain_rule(self, x: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Convert gradients in K, as (points, members, rows, columns), to gradients in x."""
        if not self.tuned:
            return np.zeros((*gradients.shape[:2], x.shape[1]))
        return gradients.reshape(*gradients.shape[:2], -1) @ self.jacobians(x).mT

    def metric(self, x: np.ndarray, R: np.ndarray, L: np.ndarray) -> Inverse:
        """Invert the Gauss-Newton Hessian in x, for the relative Hessian ``dK -> R dK L``."""
        sizes = self.sizes(x)
        J = (self.jacobians(x[None])[0] * sizes[:, None]).reshape(len(x), -1, len(R), len(L))
        H = np.nan_to_num(np.tensordot(J, R @ J @ L, ((1, 2, 3), (1, 2, 3)))) + CURVATURE * np.eye(
            len(x)
        )
        H /= J.shape[1]
        return (np.outer(sizes, sizes) * np.linalg.pinv(H, hermitian=True)).__rmatmul__

    def jacobians(self, x: np.ndarray) -> np.ndarray:
        """Return the flattened derivative of the scaled matrix, by row of x and by parameter."""
        steps = DIFFERENCE * np.array(list(map(self.sizes, x)))[..., None]
        near = x[:, None] + np.multiply.outer([1, -1], steps * np.eye(x.shape[1]))
        ahead, behind = self.gains(near.reshape(-1, x.shape[1])).reshape(2, *x.shape, -1)
        return (ahead - behind) / np.where(steps > 0, 2 * steps, 1)
