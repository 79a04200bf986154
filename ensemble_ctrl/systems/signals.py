"""Read python-control systems into a stack, and keep their signal names."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import control as ct
import numpy as np

from ..problem.stack import Stack, Timebase, make_stack, make_weights
from ..support.arrays import densified
from ..support.storage import Stored
from ..support.text import count

#: python-control's default name of each kind of signal.
PREFIXES = {"states": "x", "inputs": "u", "outputs": "y"}


def numbered(prefix: str, size: int) -> tuple[str, ...]:
    """Return ``prefix[0]``, ``prefix[1]`` and so on."""
    return tuple(f"{prefix}[{index}]" for index in range(size))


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
        return cls(*(_labels(chosen.get(kind), kind, size) for kind, size in sizes))


def _labels(value: object, kind: str, size: int) -> tuple[str, ...]:
    if value is None or (isinstance(value, int) and value == size):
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
    matrices = (np.array(M[index]) for M in (stack.A, stack.B, stack.C, stack.D))
    labels = {kind: list(getattr(names, kind)) for kind in PREFIXES}
    return ct.StateSpace(*matrices, stack.dt, name=name, remove_useless_states=False, **labels)


def read_systems(
    systems: object, weights: object = None, argument: str = "systems"
) -> tuple[Stack, Names]:
    """Stack `control.StateSpace` systems, or tuples (A, B), (A, B, C) or (A, B, C, D)."""
    if isinstance(systems, ct.InputOutputSystem):
        systems = [systems]
    if isinstance(systems, Mapping | str) or not isinstance(systems, Iterable):
        raise TypeError(f"{argument} must be a list of StateSpace, not {type(systems).__name__}")
    systems = list(systems)
    if not systems:
        raise ValueError(f"{argument} is empty: an ensemble needs at least one member")
    parts = [_matrices(system, f"member {i} of {argument}") for i, system in enumerate(systems)]
    named = [(i, system) for i, system in enumerate(systems) if isinstance(system, ct.StateSpace)]
    stack = _stacked(parts, argument)
    stack = Stack(
        stack.A,
        stack.B,
        stack.C,
        stack.D,
        make_weights(weights, len(stack)),
        _timebase(named, argument),
    )
    labels = {
        kind: common_labels(
            kind, ((f"member {i}", getattr(system, f"{kind[:-1]}_labels")) for i, system in named)
        )
        for kind in PREFIXES
    }
    return stack, Names.make(stack, **labels)


def read_plant(plant: object, argument: str) -> tuple[Stack, Names]:
    """Read one system or tuple as a stack of one."""
    _matrices(plant, argument)
    return read_systems([plant], argument=argument)


def _matrices(system: object, who: str) -> Sequence[object]:
    if isinstance(system, ct.StateSpace):
        if not system.nstates:
            raise ValueError(f"{who} has no states")
        return system.A, system.B, system.C, system.D
    if isinstance(system, tuple | list) and 2 <= len(system) <= 4:
        return [M if type(M) is np.ndarray else densified(M) for M in system]
    advice = "for stacked arrays use EnsembleStateSpace.from_matrices"
    if isinstance(system, ct.TransferFunction):
        advice = (
            "a transfer function's states are arbitrary, so one state gain would mean something "
            "else on each member; write the plants in the same physical states"
        )
    elif isinstance(system, ct.NonlinearIOSystem):
        advice = "linearize it first"
    raise TypeError(
        f"{who} must be a StateSpace or a tuple (A, B), not {type(system).__name__}: {advice}"
    )


def _stacked(parts: list[Sequence[object]], argument: str) -> Stack:
    """Stack the members' matrices: at once if they are alike, else one by one to find the fault."""
    first = _single(parts[0], 0, argument)
    if len(set(map(len, parts))) == 1:
        shapes = [M.shape[1:] for M in (first.A, first.B, first.C, first.D)]
        try:
            arrays = [
                np.array(Ms).reshape(len(parts), *shape) for Ms, shape in zip(zip(*parts), shapes)
            ]
            return make_stack(*arrays)
        except (TypeError, ValueError):
            pass
    members = [_single(part, index, argument) for index, part in enumerate(parts)]
    for index, member in enumerate(members):
        for noun, size in (("state", "n"), ("input", "m"), ("output", "p")):
            if getattr(member, size) != getattr(first, size):
                raise ValueError(
                    f"{argument} has mixed sizes: member {index} has "
                    f"{count(getattr(member, size), noun)}, but member 0 has {getattr(first, size)}"
                )
    return make_stack(*(np.concatenate([getattr(M, name) for M in members]) for name in "ABCD"))


def _single(matrices: Sequence[object], index: int, argument: str) -> Stack:
    try:
        member = make_stack(*matrices)
    except (TypeError, ValueError) as error:
        raise type(error)(f"member {index} of {argument}: {error}") from None
    if len(member) > 1:
        raise ValueError(
            f"member {index} of {argument} is itself a stack; use EnsembleStateSpace.from_matrices"
        )
    return member


def same_timebase(first: Timebase, second: Timebase) -> bool:
    """Tell whether python-control would combine the two time bases."""
    if first is None or second is None:
        return True
    if first is True or second is True:
        return bool(first and second)
    return math.isclose(first, second, rel_tol=1e-6)


def _timebase(systems: list[tuple[int, ct.StateSpace]], argument: str) -> Timebase:
    """Return the most specific of the systems' time bases. Bare tuples are continuous time."""
    if not systems:
        return 0
    source, dt = systems[0][0], systems[0][1].dt
    for index, system in systems:
        if not same_timebase(dt, system.dt):
            raise ValueError(
                f"{argument} has mixed time bases: member {index} has dt = {system.dt}, "
                f"but member {source} has dt = {dt}"
            )
        if system.dt is not None and (dt is None or dt is True):
            source, dt = index, system.dt
    return dt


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
