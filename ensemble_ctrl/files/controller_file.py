"""A controller as a ``.json`` or ``.mat`` file: the same flat fields in both, and a version."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import BinaryIO

import numpy as np

from ..problem.arrays import without_ones
from ..problem.schedules.formula import parse
from ..problem.schedules.scheduling import Scheduling
from ..problem.stack import Timebase
from ..support.text import shape_text
from ..systems.controller import Controller, Trim
from ..systems.signal_names import read_labels
from .file_values import numbers_in
from .matlab_file import read_matlab
from .matlab_v5 import v5_bytes

FORMAT = "ensemble_ctrl controller"
#: Raise this, and convert older files in `read_controller_file`, when a field changes meaning.
#: Version 2 lets A and B be scheduled, and a term use earlier ones. Else version 1 is written.
VERSION = 2


def controller_bytes(controller: Controller, about: Sequence[str], suffix: str) -> bytes:
    """Return the content of the file. ``about`` tells people where the controller is from."""
    scheduling, trim, none = controller.scheduling, controller.trim, np.zeros(0)
    fields: dict[str, object] = {
        "format": FORMAT,
        "version": VERSION if controller.varying or controller.nested else 1,
        "name": controller.name or "",
        "about": [*about, *controller.conventions()],
        "dt": controller.dt,
        "sign": controller.sign,
        "inputs": list(controller.inputs),
        "outputs": list(controller.outputs),
        "states": list(controller.states),
        "integrators": controller.integrators,
        "references": controller.references,
        "A": controller.A,
        "B": controller.B,
        "C": controller.C if scheduling else controller.C[0],
        "D": controller.D if scheduling else controller.D[0],
        "basis": controller.formulas,
        "low": scheduling.low if scheduling else none,
        "high": scheduling.high if scheduling else none,
        "grid": np.array(trim.values.shape[:-1] if trim else none, dtype=int),
        "knots": np.concatenate([none, *(trim.knots if trim else ())]),
        "offsets": trim.values.reshape(-1, trim.values.shape[-1]) if trim else none,
    }
    if suffix == ".json":
        lines = [f'  "{key}": {_as_json(value)}' for key, value in fields.items()]
        return ("{\n" + ",\n".join(lines) + "\n}\n").encode("ascii")
    dt = fields.pop("dt")
    fields["Ts"] = -1 if dt is True else none if dt is None else dt
    return v5_bytes(fields)


def _as_json(value: object) -> str:
    """Python writes the shortest digits that give a double back exactly."""
    if isinstance(value, list) and sum(map(len, value)) > 60:
        return json.dumps(value, indent=4).removesuffix("]") + "  ]"
    return json.dumps(value.tolist() if isinstance(value, np.ndarray) else value, allow_nan=False)


def read_controller_file(file: BinaryIO, suffix: str) -> Controller:
    """Validate every field: a damaged file must not give another controller."""
    fields = _Fields(_from_json(file) if suffix == ".json" else read_matlab(file, lambda _: True))
    if not isinstance(mark := fields.values.get("format"), str) or mark != FORMAT:
        raise ValueError(
            f"its field format is not {FORMAT!r}, so it is not a controller that export wrote; "
            "for plants, use from_file"
        )
    if (version := fields.whole("version", 1, math.inf)) > VERSION:
        raise ValueError(
            f"it has format version {version}, but this release of ensemble_ctrl reads up to "
            f"{VERSION}; upgrade ensemble-ctrl to open it"
        )
    inputs, outputs, states = map(fields.names, ("inputs", "outputs", "states"))
    low, basis = fields.array("low"), fields.texts("basis")
    m, q, width, scheduling = len(outputs), len(states), len(inputs) - len(low), None
    if basis or len(low):
        scheduling = Scheduling(inputs[width:], low, fields.array("high", low.shape), basis)
        if not (basis and 0 < len(low) < len(inputs) and (low <= scheduling.high).all()):
            raise ValueError("a schedule needs a basis, and low <= high for each variable")
        for index, formula in enumerate(basis):
            parse(formula, len(low) + index * (version > 1))
    terms, integrators = len(basis) or 1, fields.whole("integrators", 0, q)
    if not (sign := fields.whole("sign", -1, 1)):
        raise ValueError("sign must be 1 or -1")
    if not isinstance(name := fields["name"], str):
        raise ValueError("name must be text")
    if (dt := _timebase(fields, suffix)) is None and q:
        raise ValueError("a controller with states needs a time base, but dt (Ts) is empty")
    stacked = (terms,) * (version > 1 and numbers_in(fields["A"], "A").size > q * q)
    return Controller(
        fields.array("A", (*stacked, q, q)),
        fields.array("B", (*stacked, q, width)),
        fields.array("C", (terms, m, q)),
        fields.array("D", (terms, m, width)),
        dt,
        sign,
        inputs,
        outputs,
        states,
        integrators,
        fields.whole("references", 0, integrators),
        scheduling,
        _trim(fields, width + m, len(low)),
        name or None,
    )


def _from_json(file: BinaryIO) -> Mapping[str, object]:
    def unique(pairs: list[tuple[str, object]]) -> dict[str, object]:
        if len(fields := dict(pairs)) < len(pairs):
            raise ValueError("a field stands twice")
        return fields

    try:  # from bytes, json itself tells UTF-8, UTF-16 and their byte-order marks apart
        content = json.loads(file.read(), object_pairs_hook=unique)
    except (json.JSONDecodeError, UnicodeError, RecursionError) as error:
        raise ValueError(f"it is not valid JSON in UTF-8 ({error})") from None
    return content if isinstance(content, dict) else {}


class _Fields:
    """A file's fields, each validated as it is asked for."""

    def __init__(self, values: Mapping[str, object]) -> None:
        self.values = values

    def __getitem__(self, key: str) -> object:
        if key not in self.values:
            raise ValueError(f"the field {key} is missing")
        return self.values[key]

    def array(self, key: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
        """Return an array of that shape, or else a vector. Axes of length one may be missing."""
        values = numbers_in(value := self[key], key)
        items = () if isinstance(value, np.ndarray) else np.array(value, dtype=object).flat
        if any(isinstance(item, bool) for item in items):
            raise ValueError(f"{key} must hold numbers, not true or false")
        shape = (values.size,) if shape is None else shape
        same = without_ones(values.shape) == without_ones(shape)
        if not same and (values.size or math.prod(shape)):
            raise ValueError(
                f"{key} must be {shape_text(shape)} to fit the other fields, but it is "
                f"{shape_text(values.shape)}"
            )
        return values.reshape(shape)

    def whole(self, key: str, least: int, most: float) -> int:
        value = self.array(key, ()).item()
        if not (value.is_integer() and least <= value <= most):
            raise ValueError(f"{key} must be a whole number from {least} to {most}, not {value:g}")
        return int(value)

    def texts(self, key: str) -> tuple[str, ...]:
        value = self[key]
        items = list(value.flat) if isinstance(value, np.ndarray) else value
        if not isinstance(items, list) or not all(isinstance(item, str) for item in items):
            raise ValueError(f"{key} must be a list of texts")
        return tuple(items)

    def names(self, key: str) -> tuple[str, ...]:
        return read_labels(names := self.texts(key), key, len(names))


def _timebase(fields: _Fields, suffix: str) -> Timebase:
    key = "dt" if suffix == ".json" else "Ts"
    if (value := fields[key]) is None or value is True:
        return value
    if key == "Ts" and not fields.array(key).size:
        return None
    if (dt := fields.array(key, ()).item()) < 0 and dt != -1:
        raise ValueError(f"{key} must be the sampling time, or 0, not {dt:g}")
    return True if dt == -1 else dt or 0


def _trim(fields: _Fields, width: int, variables: int) -> Trim | None:
    grid = fields.array("grid")
    if len(grid) not in (0, variables) or (grid < 2).any() or (grid % 1).any():
        raise ValueError("grid must be empty, or have two or more knots for each variable")
    if not len(grid) and not numbers_in(fields["offsets"], "offsets").size:
        return None
    shape = tuple(map(int, grid))
    knots = np.split(fields.array("knots", (sum(shape),)), np.cumsum(shape, dtype=int))[:-1]
    if not all((np.diff(each) > 0).all() for each in knots):
        raise ValueError("the knots of each variable must increase")
    values = fields.array("offsets", (math.prod(shape), width))
    return Trim(values.reshape(*shape, width), tuple(knots))
