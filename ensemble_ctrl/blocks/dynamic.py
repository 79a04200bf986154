"""Any system of a given order."""

from dataclasses import replace

import numpy as np

from ..problem.arrays import whole_number
from .parameter import Parameter
from .tunable import Entries, Signals, Tunable, Values, real_gain


class Dynamic(Tunable):
    """Any system of a given order. Its parameters are the matrices A, B, C and D.

    It gets integrators, and zeros in D, where a goal would otherwise be infinite.

    Parameters
    ----------
    inputs, outputs, name
        As in `Gain`.
    order : int
        The number of states.

    Examples
    --------
    >>> design = ec.tune(ct.tf(1, [1, 0, 0]), ec.blocks.Dynamic("y", "u", 1),
    ...                  ec.goals.Poles(decay_rate=1, max_frequency=3))
    >>> design.report.met, design.blocks["Dynamic"].order
    (True, 1)
    """

    _direct, _constant = "D", ("C",)

    def __init__(
        self, inputs: Signals, outputs: Signals, order: int, *, name: str | None = None
    ) -> None:
        super().__init__(inputs, outputs, name)
        self.order = whole_number(order, "order")

    def _read(self) -> dict[str, Parameter]:
        q, m, p = self.order, len(self.outputs), len(self.inputs)
        shapes = zip("ABCD", [(q, q), (q, p), (m, q), (m, p)])
        found = {key: Parameter.read(None, key, shape) for key, shape in shapes}
        return found | {"A": replace(found["A"], centre=bool(self._dt) * np.eye(q))}

    def _special(self) -> Entries:
        """A zero column of A is an integrator. Chains of them form once every loop has one."""
        states, loops = np.arange(self.order), min(len(self.inputs), len(self.outputs))
        columns = [np.outer(states // loops >= k // loops, states == k) for k in states]
        return [*super()._special(), *(("A", column) for column in columns)]

    def _matrices(self, values: Values) -> np.ndarray:
        return np.block([[values["A"], values["B"]], [values["C"], values["D"]]])

    def _sizes(self, inputs: np.ndarray, outputs: np.ndarray, frequency: float) -> Values:
        rate, outputs = np.array(frequency * (self._dt or 1)), outputs[:, None]
        return {"A": rate, "B": rate / inputs, "C": outputs, "D": outputs / inputs}

    def _drawn(self, response: np.ndarray, frequency: float, random: np.random.Generator) -> Values:
        (m, p), q, gain = response.shape, self.order, np.abs(response).max() or 0.1
        poles = frequency * 10 ** random.uniform(-1, 1, q)
        rows, columns = (np.sqrt(np.append(poles, np.full(size, gain))) for size in (m, p))
        M = rows[:, None] * random.standard_normal((q + m, q + p)) * columns / 2
        A, D = M[:q, :q] / (1 + q) - np.diag(poles), real_gain(response) + M[q:, q:]
        return {"A": A, "B": M[:q, q:], "C": M[q:, :q], "D": D}
