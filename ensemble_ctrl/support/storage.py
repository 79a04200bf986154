"""The pickled state of ensembles and results: dicts of builtins and arrays, with a version."""

from __future__ import annotations

import dataclasses
from typing import ClassVar

import numpy as np
from scipy.sparse import csc_array

from .migrations import RENAMED, Loaded, State, migrated

#: Raise this, and convert older states in `migrations`, when a stored field changes meaning.
#: A new field with a default needs neither.
FORMAT_VERSION = 2


def frozen(array: np.ndarray) -> np.ndarray:
    """Mark an array that we own as read-only."""
    array.flags.writeable = False
    return array


def check_version(state: State) -> None:
    """Refuse a state that a later release wrote."""
    if state["version"] > FORMAT_VERSION:
        raise ValueError(
            f"this pickle has format version {state['version']}, but this release of "
            f"ensemble_ctrl reads up to {FORMAT_VERSION}; upgrade ensemble-ctrl to open it"
        )


class Stored:
    """Base of frozen dataclasses that pickle as their fields alone, without cached results."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]
    _kinds: ClassVar[dict[str, type[Stored]]] = {}

    def __init_subclass__(cls) -> None:
        Stored._kinds.setdefault(cls.__name__, cls)

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                frozen(value)

    def __getstate__(self) -> State:
        fields = {field.name: pack(vars(self)[field.name]) for field in dataclasses.fields(self)}
        return {"version": FORMAT_VERSION, "fields": fields}

    def __setstate__(self, state: State) -> None:
        check_version(state)
        fields = migrated(type(self).__name__, state["version"], state["fields"])
        type(self).__init__(self, **{name: unpack(part) for name, part in fields.items()})


class OnFirstUse:
    """A field of a `Stored` class that reads as the attribute ``source`` while it holds None."""

    def __init__(self, source: str) -> None:
        self.source = source

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type | None = None) -> Loaded:
        if instance is None:  # the dataclass asks for the default
            return None
        held = vars(instance)[self.name]
        return getattr(instance, self.source) if held is None else held

    def __set__(self, instance: object, value: object) -> None:
        vars(instance)[self.name] = value


def pack(value: object) -> object:
    """Flatten a stored object, and keep one copy of a matrix that all members share."""
    if isinstance(value, Stored):
        return {"stored": type(value).__name__, **value.__getstate__()}
    if isinstance(value, dict):
        return {"stored": "dict", "items": {key: pack(item) for key, item in value.items()}}
    if isinstance(value, tuple) and value and isinstance(value[0], Stored):
        return {"stored": "tuple", "items": list(map(pack, value))}
    if isinstance(value, tuple) and value and isinstance(value[0], csc_array):
        return {
            "stored": "sparse",
            "parts": [(M.data, M.indices, M.indptr, M.shape) for M in value],
        }
    if isinstance(value, np.ndarray) and value.ndim == 3 and value.strides[0] == 0:
        return {"stored": "repeated", "matrix": np.array(value[:1]), "shape": value.shape}
    return value


def unpack(value: object) -> Loaded:
    """Undo `pack`."""
    if not isinstance(value, dict):
        return value
    if value["stored"] == "dict":
        return {key: unpack(item) for key, item in value["items"].items()}
    if value["stored"] == "tuple":
        return tuple(map(unpack, value["items"]))
    if value["stored"] == "sparse":
        return tuple(csc_array(part[:3], shape=part[3]) for part in value["parts"])
    if value["stored"] == "repeated":
        return np.broadcast_to(value["matrix"], value["shape"])
    kind: str = value["stored"]
    restored = object.__new__(Stored._kinds[RENAMED.get(kind, kind)])
    restored.__setstate__(value)
    return restored
