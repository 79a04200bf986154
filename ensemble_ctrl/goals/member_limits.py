"""Limits that are functions of a member's parameters."""

import inspect
import pickle
from collections.abc import Callable, Hashable, Mapping
from typing import Self, TypeAlias

from ..numerics.settings import callers_errors
from ..problem.parameters import parameter_columns
from ..support.text import name_signals

#: A number, or a function that takes a member's parameters and returns one.
Limit: TypeAlias = float | Callable[..., float]


def key_of(parameter: object) -> Hashable:
    """Return what tells a member's parameters from those of others."""
    return frozenset((key, column.item()) for key, column in parameter_columns([parameter]).items())


class LimitFunction:
    """The user's function. If it cannot be pickled, as a lambda cannot, a pickle leaves it out."""

    def __init__(self, function: Callable[..., object] | None, argument: str) -> None:
        self.function, self.argument = function, argument

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[type, tuple[object, str]]:
        try:
            pickle.dumps(self.function)
        except (pickle.PicklingError, AttributeError, TypeError):
            return type(self), (None, self.argument)
        return type(self), (self.function, self.argument)

    def __call__(self, parameter: object) -> object:
        """Pass a dict's entries by the names that the function takes, and anything else whole."""
        if self.function is None:
            raise ValueError(
                f"the function for {self.argument} could not be pickled, so the limit is known "
                "only for the design's own members; pass the goals again"
            )
        given, named = [parameter], dict[str, object]()
        if isinstance(parameter, Mapping):
            given, named = self._arguments(parameter)
        try:
            with callers_errors():
                limit = self.function(*given, **named)
        except Exception as error:
            error.add_note(f"raised by the function for {self.argument}, at {parameter!r}")
            raise
        if limit is None:
            raise TypeError(f"the function for {self.argument} returned None")
        return limit

    def _arguments(self, values: Mapping[str, object]) -> tuple[list[object], dict[str, object]]:
        assert self.function
        slots = inspect.signature(self.function).parameters.values()
        if any(slot.kind == slot.VAR_KEYWORD for slot in slots):
            return [], dict(values)
        names = [slot.name for slot in slots if slot.name in values or slot.default is slot.empty]
        if len(names) == len(values) == 1 and names[0] not in values:
            return list(values.values()), {}
        if missing := [name for name in names if name not in values]:
            raise ValueError(
                f"the function for {self.argument} takes {missing[0]!r}, but the members' "
                f"parameters are {name_signals(list(values))}"
            )
        return [], {name: values[name] for name in names}
