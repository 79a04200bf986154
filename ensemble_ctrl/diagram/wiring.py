"""A block diagram, and the systems between its signals.

Every signal is the output that drives it, if any, plus an input that may be added there. With the
signals v, the states x of all blocks and those additions w::

    x' = A x + B v,    v = C x + D v + w

An opened signal is two: what its block drives, and what the other blocks read.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..analysis.frequency.exact_paths import ExactPaths, Interconnections
from ..analysis.frequency.interconnection import Interconnection, OpenLoop
from ..numerics.linalg import closure, inverse
from ..numerics.spectrum import ROUNDING, eigenvalues
from ..problem.schedules.scheduling import Scheduling, merged
from ..problem.stack import Stack
from ..support.storage import Stored
from ..support.text import name_members, name_signals
from ..systems.fixed_block import FixedBlock
from .cut_off import without_hidden_modes
from .signals import links


class Path(NamedTuple):
    """From additions at some signals to some signals, with the loop opened at others.

    Without signals, it stands for the closed loop itself: the plant and the controller.
    """

    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    opening: tuple[str, ...] = ()


class Component(NamedTuple):
    """The plants or a block, and the numbers of the signals that it reads and drives."""

    systems: Stack
    reads: np.ndarray
    drives: np.ndarray


@dataclass(frozen=True, eq=False)
class Diagram(Stored):
    """The names of the plants' inputs and outputs, and the blocks around them."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    blocks: tuple[FixedBlock, ...]

    @cached_property
    def driven(self) -> tuple[str, ...]:
        """The outputs of the plants and of the blocks."""
        return self.outputs + tuple(name for block in self.blocks for name in block.outputs)

    @cached_property
    def read(self) -> tuple[str, ...]:
        """Their inputs."""
        names = (name for block in self.blocks for name in block.inputs)
        return tuple(dict.fromkeys([*names, *self.inputs]))

    @cached_property
    def external(self) -> tuple[str, ...]:
        """The signals that nothing drives."""
        return tuple(name for name in self.read if name not in self.driven)

    @cached_property
    def signals(self) -> tuple[str, ...]:
        """All signals."""
        return self.driven + self.external

    @property
    def controls(self) -> tuple[str, ...]:
        """The plants' inputs that a block drives."""
        return tuple(name for name in self.inputs if name in self.driven)

    def upstream(self, signals: Sequence[str]) -> list[int]:
        """Return the blocks on which some signals depend, other than through the plants."""
        needed = set(signals)
        for _ in self.blocks:
            needed = needed.union(*(b.inputs for b in self.blocks if needed & set(b.outputs)))
        return [index for index, block in enumerate(self.blocks) if needed & set(block.outputs)]

    @cached_property
    def controller(self) -> list[int]:
        """The blocks on which a control depends. The others are probes."""
        return self.upstream(self.controls)

    @cached_property
    def scheduling(self) -> Scheduling | None:
        """The variables and the terms of all scheduled blocks together."""
        found = [each for block in self.blocks if (each := block._scheduling)]
        return merged(found) if found else None

    def take(self, members: np.ndarray) -> Diagram:
        """Return it for some of the members, whose blocks differ if they are scheduled."""
        if all(block.matrix.ndim == 2 for block in self.blocks):
            return self
        return replace(self, blocks=tuple(block._take(members) for block in self.blocks))

    def on(self, columns: Mapping[str, np.ndarray], *, moving: bool = False) -> Diagram:
        """Return it with `FixedBlock._on` of each block."""
        return replace(self, blocks=tuple(b._on(columns, moving=moving) for b in self.blocks))

    def numbers(self, names: Sequence[str], opening: Sequence[str] = ()) -> np.ndarray:
        """Number some signals. Where a block drives an opened one, that has a number of its own."""
        size, places = len(self.signals), self.signals.index
        return np.array([places(name) + size * (name in opening) for name in names], dtype=int)

    def components(self, plants: Stack, opening: Sequence[str] = ()) -> list[Component]:
        """Return the plants, and then each block."""
        parts = [(block._stack, block.inputs, block.outputs) for block in self.blocks]
        return [
            Component(systems, self.numbers(inputs), self.numbers(outputs, opening))
            for systems, inputs, outputs in [(plants, self.inputs, self.outputs), *parts]
        ]

    def influences(self, plants: Stack, opening: Sequence[str] = ()) -> np.ndarray:
        """Tell which signal (a column) influences which (a row), through one block or more."""
        direct = np.zeros((2 * len(self.signals),) * 2, dtype=bool)
        for systems, reads, drives in self.components(plants, opening):
            direct[np.ix_(drives, reads)] = links(systems)
        return closure(direct)

    def on_path(self, plants: Stack, path: Path) -> np.ndarray:
        """Tell which signals lie between a path's inputs and its outputs."""
        reach = self.influences(plants, path.opening) | np.eye(2 * len(self.signals), dtype=bool)
        driven = reach[:, self.numbers(path.inputs)].any(axis=1)
        return driven & reach[self.numbers(path.outputs, path.opening)].any(axis=0)

    def system(self, plants: Stack, path: Path, pulled: Sequence[int] = ()) -> Stack:
        """Return the members along a path, less any modes that its opening cuts off.

        Blocks that are ``pulled`` out leave further signals. The last inputs are then minus their
        outputs, and the last outputs their inputs: a generalized plant for ``u = -K y``.
        """
        return self._along(plants, path, pulled, around=False)

    def rest(self, plants: Stack, path: Path, pulled: Sequence[int] = ()) -> Stack:
        """Return `system` without the plants, whose signals follow those of the path."""
        return self._along(plants, path, pulled, around=True)

    def open_loops(self, plants: Stack, path: Path) -> list[OpenLoop]:
        """Return members with dead time or data, and those of their poles that lie on a path."""
        models, counts = plants, np.array([each.unstable_poles for each in plants.responses])
        if path.opening:
            live, (_, u, y) = self.on_path(plants, path), self.components(plants, path.opening)[0]
            models = without_hidden_modes(plants, live[u], live[y], 1)
            counts *= live[u].any() and live[y].any()
            if counts.any() and not (live[u].all() and live[y].all()):
                raise ValueError(
                    f"the opening at {name_signals(path.opening)} cuts off a part of the plants, "
                    "and data do not tell how many of their unstable poles the rest has"
                )
        return [
            OpenLoop(each, models.take(np.array([k])), int(counts[k]))
            for k, each in enumerate(plants.responses)
        ]

    def exact(self, plants: Stack, path: Path) -> Stack:
        """Return `system`, with the exact loops if a member has dead time or data."""
        models = self.system(plants, path)
        if plants.rational.all():
            return models
        rest = self.rest(plants, path)
        loops = (
            Interconnection.of(each, rest.take(np.array([k % len(rest)])))
            for k, each in enumerate(self.open_loops(plants, path))
        )
        return ExactPaths.of(models, Interconnections(tuple(loops)))

    def _along(self, plants: Stack, path: Path, pulled: Sequence[int], *, around: bool) -> Stack:
        everything, inputs = self.components(plants, path.opening), self.numbers(path.inputs)
        needed = self.upstream(self.controls + path.outputs)
        kept = [everything[0], *(everything[1 + k] for k in needed if k not in pulled)]
        live = np.ones(2 * len(self.signals), dtype=bool)
        outputs = self.numbers(path.outputs, path.opening)
        if around:
            inputs, outputs = np.append(inputs, kept[0].drives), np.append(outputs, kept[0].reads)
            kept[0] = kept[0]._replace(systems=plants.idle())
        if path.opening:
            live = self.on_path(plants, path)
            kept = [
                Component(without_hidden_modes(systems, live[u], live[y], int(k == 0)), u, y)
                for k, (systems, u, y) in enumerate(kept)
            ]
        holes = [everything[1 + k] for k in pulled]
        w = np.concatenate([inputs, *(each.drives for each in holes)])
        z = np.concatenate([outputs, *(each.reads for each in holes)])
        identity, signs = np.diag(1.0 * live), np.where(np.arange(len(w)) < len(inputs), 1, -1)
        joined = self._joined(kept, signs * identity[:, w], identity[z])
        first = kept[0].systems
        first = first if len(first) == len(joined) else first.take(np.zeros(len(joined), dtype=int))
        return replace(joined, weights=first.weights, dt=plants.dt, unused=first.unused)

    def controller_block(self, plants: Stack) -> FixedBlock:
        """Return the controller as one block, which reads the plants' outputs first."""
        read = {name for k in self.controller for name in self.blocks[k].inputs}
        inputs = tuple(name for name in self.outputs + self.external if name in read)
        components, identity = self.components(plants), np.eye(2 * len(self.signals))
        w, z = identity[:, self.numbers(inputs)], identity[self.numbers(self.controls)]
        one = self._joined([components[1 + k] for k in self.controller], w, z)
        matrix = np.block([[one.A, one.B], [one.C, one.D]])
        if all(self.blocks[k].matrix.ndim == 2 for k in self.controller):
            matrix = matrix[0]
        return FixedBlock("controller", inputs, self.controls, matrix, plants.dt)

    def _joined(self, components: list[Component], w: np.ndarray, z: np.ndarray) -> Stack:
        """Eliminate the signals. The columns of w add to them, and the rows of z read them."""
        members, size = max(len(each.systems) for each in components), len(w)
        ends = np.cumsum([0, *(each.systems.n for each in components)])
        A, D = np.zeros((members, ends[-1], ends[-1])), np.zeros((members, size, size))
        B, C = np.zeros((members, ends[-1], size)), np.zeros((members, size, ends[-1]))
        for (systems, reads, drives), own in zip(components, map(slice, ends, ends[1:])):
            A[:, own, own], B[:, own, reads], C[:, drives, own] = systems.A, systems.B, systems.C
            D[:, drives[:, None], reads] = systems.D
        reach = closure(np.abs(D).max(axis=0))
        self._check_posed(D, np.flatnonzero(reach.diagonal()))
        H = inverse(np.eye(size) - D) * (reach | np.eye(size, dtype=bool))  # zeros stay exact
        return Stack(A + B @ H @ C, B @ H @ w, z @ H @ C, z @ H @ w, np.ones(members), 0)

    def _check_posed(self, D: np.ndarray, looped: np.ndarray) -> None:
        """Refuse an algebraic loop, through the ``looped`` signals, whose gain is one."""
        if looped.size:
            gains = eigenvalues(D[:, looped[:, None], looped])
            if (members := np.flatnonzero((np.abs(gains - 1) < ROUNDING).any(axis=1))).size:
                raise ValueError(
                    f"the algebraic loop through {name_signals([self.signals[k] for k in looped])} "
                    f"is ill-posed on {name_members(members)}: its gain is exactly one. Check its "
                    "signs, or add a lag or a step of delay"
                )
