"""All the tunable blocks of a diagram as one `Block`, whose matrix holds them side by side."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from ..numerics.linalg import balancing
from ..systems.fixed_block import FixedBlock
from .block import Block, Scaling
from .parameter import Coordinates
from .tunable import Tunable, Values
from .tuned_schedule import scheduled_block

#: About the most entries in the matrices that are kept, and the most results.
KEPT, LATEST = 2**21, 16


class SignalSizes(NamedTuple):
    """The typical size of each signal, for motion at a frequency."""

    sizes: dict[str, float]
    frequency: float

    def of(self, names: Sequence[str]) -> np.ndarray:
        """Return those of some signals."""
        return np.array([self.sizes[name] for name in names])


class Assembled(Block):
    """The states of all blocks come first, and then their signals, each in the blocks' order.

    The blocks have no minus sign; `Diagram.system` cancels that of ``u = -K y``. If any is
    scheduled, there is a matrix for each of the ``members``.
    """

    def __init__(self, blocks: list[Tunable], units: SignalSizes) -> None:
        self.blocks, self.units = blocks, units
        self.typical = [
            block._sizes(units.of(block.inputs), units.of(block.outputs), units.frequency)
            for block in blocks
        ]
        self.keys = [(k, key) for k, block in enumerate(blocks) for key in block._parameters]
        self.parameters = [blocks[k]._tuned(key) for k, key in self.keys]
        nodes = [block._nodes for block in blocks if block._nodes and block._varying]
        self.members = np.arange(len(nodes[0].points)) if nodes else None
        self.coordinates = Coordinates(self.parameters, [self.typical[k][n] for k, n in self.keys])
        self._kept: dict[tuple[str, bytes, bytes], np.ndarray] = {}

        # No special value makes an entry of the matrices zero, or two poles equal.
        self.generic = np.random.default_rng(0).uniform(0.3, 0.9, len(self.coordinates.size))
        starts = self.coordinates.gathered([parameter.value for parameter in self.parameters])
        near = self.coordinates.point(np.nan_to_num(starts) * (1 + self.generic / 10))
        self.generic = np.where(np.nan_to_num(starts), near, self.generic)
        self.examples = [
            block._fixed({k: M[0, 0] if k in block._varying else M[0] for k, M in values.items()})
            for block, values in zip(blocks, self.values(self.generic[None]))
        ]
        for example in (each for each in self.examples if not np.isfinite(each.matrix).all()):
            raise ValueError(
                f"the block {example.name!r} fails or changes its order at {example.parameters}; "
                "give Free bounds between which it does not"
            )
        self.order = sum(block.order for block in self.examples)
        owners = np.arange(len(blocks))
        states = owners.repeat([block.order for block in self.examples])
        rows, columns = (
            np.append(states, owners.repeat([len(getattr(block, side)) for block in blocks]))
            for side in ("outputs", "inputs")
        )
        self.places = [np.ix_(rows == k, columns == k) for k in owners]
        self.shape = len(rows), len(columns)
        self.scaling = self._scaling()

    def _scaling(self) -> Scaling:
        """Scale the signals by their sizes, and the states so that they balance the matrix."""
        q, dt, units = self.order, self.blocks[0]._dt, self.units
        outputs, inputs = (
            units.of([name for block in self.blocks for name in getattr(block, side)])
            for side in ("outputs", "inputs")
        )
        offset = np.pad(bool(dt) * np.eye(q), [(0, size - q) for size in self.shape])
        left = np.append(np.full(q, units.frequency * (dt or 1)), outputs)
        right = np.append(np.ones(q), inputs)
        example = np.zeros(self.shape)
        for block, place in zip(self.examples, self.places):
            example[place] = block.matrix
        size = np.abs(example - offset) * right / left[:, None]
        into, out = size[:q, q:].max(axis=1, keepdims=True), size[q:, :q].max(axis=0, keepdims=True)
        d = balancing(np.block([[size[:q, :q] * (1 - np.eye(q)), into], [out, 0]]), 1e-9)
        left[:q], right[:q] = left[:q] * d[:q] / d[q], d[:q] / d[q]
        return Scaling(left, np.diag(1 / right), np.diag(right), offset)

    def values(self, x: np.ndarray) -> list[Values]:
        """Return each block's parameters, as stacks for the rows of x."""
        found: list[Values] = [{} for _ in self.blocks]
        entries, first = self.coordinates.values(x), 0
        for (k, key), parameter in zip(self.keys, self.parameters):
            stack, last = parameter.value[None].repeat(len(x), axis=0), first + parameter.free.sum()
            stack.reshape(len(x), -1)[:, parameter.free.ravel()] = entries[:, first:last]
            found[k][key], first = stack, last
        return found

    def entries(self, values: Sequence[Values]) -> np.ndarray:
        """Return the free entries of each block's parameters, with NaN for any that are missing."""
        return self.coordinates.gathered([values[k].get(key, np.nan) for k, key in self.keys])

    def fixed(self, x: np.ndarray) -> list[FixedBlock]:
        """Return the blocks at one x."""
        return [
            (scheduled_block if block._varying else type(block)._fixed)(
                block, {key: stack[0] for key, stack in values.items()}
            )
            for block, values in zip(self.blocks, self.values(x[None]))
        ]

    def on(self, members: np.ndarray) -> Self:
        if self.members is None:
            return self
        block = copy.copy(self)
        block.members = members
        return block

    def gain_of(self, index: int, x: np.ndarray) -> np.ndarray:
        """Return one block's part of the `gains` at one x, on one member."""
        K = self.scaling.from_user(self._matrices(x[None], slice(index, index + 1)))
        return K.reshape(self.shape)[self.places[index]]

    def _matrices(self, x: np.ndarray, some: slice = slice(None)) -> np.ndarray:
        count = 1 if self.members is None else len(self.members)
        M = np.zeros((len(x), count, *self.shape))
        parts = list(zip(self.blocks, self.values(x), self.places))
        for block, values, (rows, columns) in parts[some]:
            if self.members is not None and block._nodes and block._varying:
                values = block._along(block._nodes.weights[self.members], values)
            found = block._matrices(values)
            M[..., rows, columns] = found.reshape(len(x), -1, *found.shape[1:])
        return M[:, 0] if self.members is None else M

    def chain_rule(self, x: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        if self.members is None or not self.tuned:
            return super().chain_rule(x, gradients)
        J = self.jacobians(x).reshape(*x.shape, len(self.members), -1).transpose(0, 2, 3, 1)
        found = gradients.reshape(*J.shape[:2], -1, J.shape[2]) @ J
        return found.reshape(len(x), -1, x.shape[1])

    def matrix(self, x: np.ndarray) -> np.ndarray:
        return self._matrices(x[None])[0]

    def gains(self, x: np.ndarray) -> np.ndarray:
        return self._remembered(x, "gains", lambda x: self.scaling.from_user(self._matrices(x)))

    def jacobians(self, x: np.ndarray) -> np.ndarray:
        count = 1 if self.members is None else len(self.members)
        each = 1 + KEPT // (x.shape[1] * math.prod(self.shape) * count)
        if len(x) > each:
            return np.concatenate([self.jacobians(x[k : k + each]) for k in range(0, len(x), each)])
        return self._remembered(x, "jacobians", super().jacobians)

    def _remembered(
        self, x: np.ndarray, name: str, function: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Keep the latest results: every goal needs the same."""
        members = b"" if self.members is None else self.members.tobytes()
        if (found := self._kept.get(key := (name, x.tobytes(), members))) is None:
            found = function(x)
            if sum(each.size for each in self._kept.values()) > KEPT or len(self._kept) > LATEST:
                self._kept.clear()
            self._kept[key] = found
        return found
