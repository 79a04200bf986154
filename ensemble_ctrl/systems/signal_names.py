"""One member's signal names, and the python-control systems that carry them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import control as ct
import numpy as np

from ..problem.stack import Stack
from ..support.storage import Stored
from ..support.text import count

#: python-control's default name of each kind of signal.
PREFIXES = {"states": "x", "inputs": "u", "outputs": "y"}


def numbered(prefix: str, size: int) -> tuple[str, ...]:
    """Return ``prefix[0]``, ``prefix[1]`` and so on."""
    return tuple(f"{prefix}[{index}]" for index in range(size))


def undotted(labels: Sequence[str]) -> tuple[str, ...]:
    """Return names that inputs or outputs may have: python-control allows dots only in states."""
    taken, result = set(labels), []
    for label in labels:
        if "." in label:
            label = label.replace(".", "_")
            while label in taken:
                label += "_"
            taken.add(label)
        result.append(label)
    return tuple(result)


@dataclass(frozen=True)
class Names(Stored):
    """The signal names of one member."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    @classmethod
    def make(cls, stack: Stack, kept: Names | None = None, /, **given: object) -> Names:
        """Validate the given ``states``, ``inputs`` and ``outputs``; keep or number the others."""
        chosen = (vars(kept) if kept else {}) | {k: v for k, v in given.items() if v is not None}
        sizes = zip(PREFIXES, (stack.n, stack.m, stack.p))
        return cls(*(read_labels(chosen.get(kind), kind, size) for kind, size in sizes))


def read_labels(value: object, kind: str, size: int) -> tuple[str, ...]:
    """Validate names of one kind. None, or their number, gives python-control's."""
    if value is None or (isinstance(value, int | np.integer) and value == size):
        return numbered(PREFIXES[kind], size)
    labels = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if (
        not all(isinstance(label, str) for label in labels)
        or len(set(labels)) != size
        or len(labels) != size
    ):
        raise ValueError(f"{kind} must be {count(size, 'distinct name')}, not {value!r}")
    return tuple(map(str, labels))


def make_system(stack: Stack, index: int, names: Names, name: str | None = None) -> ct.StateSpace:
    """Return one member as a plain, independent `control.StateSpace`."""
    own = slice(0 if stack.unused is None else stack.unused[index], None)
    parts = stack.A[index, own, own], stack.B[index, own], stack.C[index, :, own], stack.D[index]
    matrices = map(np.array, parts)
    labels = {"states": list(names.states[own]), "inputs": list(names.inputs)}
    labels["outputs"] = list(undotted(names.outputs))
    return ct.StateSpace(*matrices, stack.dt, name=name, remove_useless_states=False, **labels)


def common_labels(kind: str, owners: Iterable[tuple[str, Sequence[str]]]) -> Sequence[str] | None:
    """Return the first names that are not defaults, after checking that no name changes place."""
    chosen, checked = None, set()
    places: dict[str, tuple[int, str]] = {}
    for owner, labels in owners:
        if tuple(labels) in checked:
            continue
        checked.add(tuple(labels))
        for place, label in enumerate(labels):
            before, other = places.setdefault(label, (place, owner))
            if before != place:
                raise ValueError(
                    f"the {kind[:-1]} names disagree in order: {label!r} is {kind[:-1]} {place} of "
                    f"{owner}, but {kind[:-1]} {before} of {other}; put the {kind} in one order"
                )
        if chosen is None and tuple(labels) != numbered(PREFIXES[kind], len(labels)):
            chosen = labels
    return chosen
