"""Bumpless transfer: the states at which a controller returns a given output, nearly at rest.

For the inputs e and the wanted output u, the states z solve::

    minimize |W ((A - I) z + B e)|    subject to    C z + D e = u

W weighs each state's motion by its effect on the outputs, at the loop's frequency. So filters and
observers start in their steady state, and integrators and slow modes supply the rest of u. If the
states cannot move the outputs independently, what is missing is added to them, and fades at that
frequency.
"""

from typing import NamedTuple

import numpy as np

from ...numerics.linalg import inverse, largest
from ...problem.signal_units import PROBE
from ..controller import Controller

#: A combination of states with less than this effect, where one state has 1, is left at zero.
NEGLIGIBLE = 1e-4


class Bumpless(NamedTuple):
    """Weights on the outputs and then on the states' changes, and the states' units.

    ``fade`` is the part of the remainder that is lost in each step.
    """

    weights: np.ndarray
    sizes: np.ndarray
    fade: float

    def states(self, matrix: np.ndarray, mismatch: np.ndarray) -> np.ndarray:
        """Return z, given ``[C; A - I]`` and ``[D e - u; B e]``.

        This is Gram-Schmidt with column pivoting, first on the outputs' rows and then on the
        others. Further rows record which states each column stands for.
        """
        rows, q = matrix.shape
        scaled = self.weights[:, None] * np.column_stack([matrix * self.sizes, mismatch])
        columns, unused = np.vstack([scaled, np.eye(q, q + 1) * self.sizes[:, None]]), [*range(q)]
        for part in (slice(rows - q), slice(rows - q, rows)):
            while unused:
                lengths = (columns[part, unused] ** 2).sum(axis=0)
                if not lengths.max() > NEGLIGIBLE**2:
                    break
                pivot, others = columns[:, unused.pop(lengths.argmax())], [*unused, q]
                along = pivot[part] @ columns[part, others] / lengths.max()
                columns[:, others] -= np.outer(pivot, along)
        return columns[rows:, q]


def design_bumpless(controller: Controller, frequency: float) -> Bumpless:
    """Choose the weights for a loop with this typical frequency, in radians per step."""
    (A, B, C, _), identity = controller.at(controller.probes), np.eye(controller.order)
    resolvent = np.nan_to_num(inverse(frequency * PROBE * identity - (A - identity)))
    outputs = 1 / largest(C * largest(resolvent @ B, axis=(0, 2)), axis=(0, 2))
    weights = np.append(outputs, largest(outputs[:, None] * C @ resolvent, axis=(0, 1)))
    columns = weights[:, None] * np.concatenate([C, A - identity], axis=1)
    return Bumpless(weights, 1 / largest(columns, axis=(0, 1)), float(-np.expm1(-frequency)))
