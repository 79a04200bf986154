"""The base of the goals that users state between the signals of a diagram."""

from __future__ import annotations

import copy
import math
import pickle
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from ..analysis.frequency.exact_paths import AnyResponses, ExactPaths
from ..blocks.tunable import Signals
from ..diagram.signals import expanded, read_signals
from ..diagram.wiring import Diagram, Path
from ..numerics.frequency_response import Responses, well_scaled
from ..plants.closed_loops import Terms
from ..plants.diagram_loops import PathLoops
from ..problem.arrays import nonnegative, positive, real_array
from ..problem.parameters import is_function
from ..problem.stack import Stack
from ..support.storage import FORMAT_VERSION, State, check_version, pack, unpack
from .member_limits import LimitFunction, key_of

#: Indices of members, or parameter values that pick some.
Members: TypeAlias = int | Iterable[int] | Mapping[str, float]


class Figure(NamedTuple):
    """One line of a specification, with its value on each member in its own units."""

    name: str
    values: np.ndarray
    limit: float | np.ndarray
    #: Whether the limit is the least value, and not the largest.
    lower: bool = False
    #: Where over frequency each value is taken.
    omega: np.ndarray | None = None
    #: For a figure that can jump past its limit, a ratio that reaches one as it does.
    nearness: np.ndarray | None = None

    @property
    def ratios(self) -> np.ndarray:
        """What is one at the limit, and grows as the figure gets worse."""
        with np.errstate(all="ignore"):
            ratios = self.limit / self.values if self.lower else self.values / self.limit
        return np.where(ratios >= 0, ratios, np.inf)


class DiagramGoal(ABC):
    """Limits on some figures of the path from ``inputs`` to ``outputs``.

    A subclass needs `_evaluate` for the search, and `_verify` by other code.
    """

    #: Whether those two take members with dead time or data.
    _from_responses: ClassVar[bool] = False
    #: The arguments for `_read`, if any of them is a function. Then come the distinct results of
    #: that, and the number of the one for each member and for each set of parameters.
    _functions: dict[str, object] | None = None
    _results: tuple[dict[str, object], ...] = ()
    _result_of: np.ndarray
    _known: Mapping[Hashable, int] = {}

    def __init__(
        self,
        path: Path,
        name: str | None = None,
        opening: Signals | None = None,
        members: Members | None = None,
    ) -> None:
        if not isinstance(name, str | None):
            raise TypeError(f"name must be text, not {type(name).__name__}")
        opened = read_signals(opening, "opening") if np.size(opening or ()) else ()
        self.inputs, self.outputs, self.opening = path.inputs, path.outputs, opened
        self.name = name or self._title() + f", open at {' '.join(opened)}" * bool(opened)
        self.members: dict[str, float] | list[int] | None = None
        if isinstance(members, Mapping):
            self.members = {k: real_array(v, f"members[{k!r}]").item() for k, v in members.items()}
        elif members is not None:
            self.members = np.ravel(
                list(members) if isinstance(members, Iterable) else members
            ).tolist()

    def _title(self) -> str:
        signals = " to ".join(dict.fromkeys(map(" ".join, (self.inputs, self.outputs))))
        return f"{type(self).__name__} {signals}".strip()

    def __repr__(self) -> str:
        return f"<goal {self.name!r}>"

    def __copy__(self) -> Self:
        goal = object.__new__(type(self))
        vars(goal).update(vars(self))
        return goal

    def __getstate__(self) -> State:
        return {"version": FORMAT_VERSION, "fields": pack(vars(self))}

    def __setstate__(self, state: State) -> None:
        check_version(state)
        vars(self).update(unpack(state["fields"]))

    def _read(self, given: Mapping[str, object]) -> dict[str, object]:
        """Validate the limits, none of which is a function, and return the attributes for them."""
        return {}

    def _limited(self, **given: object) -> None:
        """Take the limits, or keep them until the members are known."""
        if any(map(is_function, given.values())):
            self._functions = {
                k: LimitFunction(v, k) if is_function(v) else v for k, v in given.items()
            }
        else:
            vars(self).update(self._read(given))

    def _on(self, parameters: Sequence[object] | None, chosen: np.ndarray) -> Self:
        """Return the goal with the limits of members that have these parameters."""
        if self._functions is None or not chosen.any():
            return self
        if parameters is None:
            raise ValueError(
                f"a limit of the goal {self.name!r} is a function, but the members have no "
                "parameters; pass parameters"
            )
        goal, results = copy.copy(self), dict[bytes, tuple[int, dict[str, object]]]()
        goal._result_of, known = np.zeros(len(chosen), dtype=int), dict[Hashable, int]()
        for member in np.flatnonzero(chosen).tolist():
            try:
                result = self._result(parameters[member])
            except (TypeError, ValueError) as error:
                raise type(error)(
                    f"for the goal {self.name!r} on member {member}: {error}"
                ) from error
            number = results.setdefault(pickle.dumps(result), (len(results), result))[0]
            goal._result_of[member] = known[key_of(parameters[member])] = number
        goal._results, goal._known = tuple(result for _, result in results.values()), known
        return goal._form(0)

    def _result(self, parameter: object) -> dict[str, object]:
        given = self._functions or {}
        functions = {key: each for key, each in given.items() if isinstance(each, LimitFunction)}
        lost = not all(each.function for each in functions.values())
        if lost and (key := key_of(parameter)) in self._known:
            return self._results[self._known[key]]
        return self._read(given | {key: function(parameter) for key, function in functions.items()})

    @property
    def _forms(self) -> list[Self]:
        """The goal with each of its distinct limits."""
        return [self._form(number) for number in range(len(self._results))] or [self]

    def _form(self, number: int) -> Self:
        goal = copy.copy(self)
        vars(goal).update(self._results[number])
        return goal

    def _groups(self, members: np.ndarray) -> Iterator[tuple[Self, np.ndarray]]:
        """Yield the forms that some members have, each with a mask of those."""
        if not self._results:
            yield self, np.ones(len(members), dtype=bool)
            return
        numbers = self._result_of[members]
        for number in np.unique(numbers):
            yield self._form(number), numbers == number

    def _proportions(self) -> tuple[Hashable, list[float]]:
        """Return a key, and a factor for each of `_evaluate`'s terms.

        The terms of forms with the same key differ only by those factors.
        """
        return object(), []

    def _take(self, members: np.ndarray) -> Self:
        """Return the goal for some of the members."""
        goal = copy.copy(self)
        if self._results:
            goal._result_of = self._result_of[members]
        return goal

    @property
    def _path(self) -> Path:
        return Path(self.inputs, self.outputs, self.opening)

    def _connected(self, diagram: Diagram, plants: Stack) -> Self:
        """Return the goal with the diagram's own names, or raise if it does not suit the plants."""
        goal = copy.copy(self)
        goal.inputs, goal.outputs, goal.opening = (expanded(x, diagram.signals) for x in self._path)
        return goal

    def _check_members(self, members: Stack) -> None:
        """Raise if the goal has no value on its members of a family with dead time or data."""
        if not (self._from_responses or members.rational.all()):
            raise ValueError("it needs rational models, but a member has dead time or is measured")

    @abstractmethod
    def _evaluate(self, loops: PathLoops, exact: bool) -> list[Terms]:
        """Return ratios for the search, with their gradients: see `ClosedLoops.differentiate`.

        Unless they must be ``exact``, any will do that pass one where the true ones do.
        """

    @abstractmethod
    def _verify(self, systems: Stack) -> list[Figure]:
        """Return the figures of some stable members along the path."""

    def _fault(self, systems: Stack) -> str:
        """Say why the goal is infinite on such members, stable or not, if it is."""
        return ""

    @property
    def _frequencies(self) -> list[float]:
        """The frequencies that the goal suggests for the loop."""
        return []

    @property
    def _corners(self) -> np.ndarray:
        """The values of s whose frequencies a sweep for the search must have."""
        return np.zeros(0)

    @property
    def _two_forms(self) -> bool:
        """Whether ``exact`` makes a difference."""
        return False


def between(inputs: Signals, outputs: Signals) -> Path:
    """Validate the signals of a goal."""
    return Path(read_signals(inputs, "inputs"), read_signals(outputs, "outputs"))


def read_limits(goal: str, **limits: object) -> dict[str, float]:
    """Validate the limits that are given, of which there must be one."""
    given = {key: positive(value, key) for key, value in limits.items() if value is not None}
    if not given:
        raise TypeError(f"{goal} needs a limit: one or more of {', '.join(limits)}")
    return given


def read_band(band: object) -> tuple[float, float]:
    """Validate an interval of frequencies. None leaves a side open."""
    if band is None:
        return 0.0, math.inf
    if not isinstance(band, Iterable) or len(ends := list(band)) != 2:
        raise TypeError(f"band must be two frequencies (low, high), not {band!r}")
    low = nonnegative(ends[0] or 0, "band")
    high = nonnegative(math.inf if ends[1] is None else ends[1], "band", infinite=True)
    if not (low <= high and high):
        raise ValueError(f"band must have low <= high, and a positive high, not {band!r}")
    return low, high


def responses_of(systems: Stack) -> AnyResponses:
    """Prepare the exact frequency responses of some members."""
    return systems.loops if isinstance(systems, ExactPaths) else models_of(systems)


def models_of(systems: Stack) -> Responses:
    """Prepare those of their matrices."""
    A, B, C = well_scaled(systems.A, systems.B, systems.C, systems.A, systems.discrete)
    return Responses.of(A, B, C, systems.D, systems.sampling_time)
