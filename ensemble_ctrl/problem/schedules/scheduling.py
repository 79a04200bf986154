"""The variables that a gain is scheduled on, and the functions of them that it is a sum over."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import qmc

from ...support.storage import Stored
from ...support.text import name_members
from ..arrays import real_array
from ..parameters import Key, parameter_columns
from .formula import evaluate, parse, text_of

#: A formula, or where none could be traced a function of the vector of variables.
Term = str | Callable[[np.ndarray], object]
#: The constant term.
ONE = "1.0"
#: An entry of p in a formula.
ENTRY = re.compile(r"p\[(\d+)\]")


@dataclass(frozen=True)
class Renumbered(Stored):
    """A term that has no formula, in a schedule where its variables have other ``places``."""

    function: Callable[[np.ndarray], object]
    places: tuple[int, ...]

    def __call__(self, p: np.ndarray) -> object:
        return self.function(p[list(self.places)])


@dataclass(frozen=True, eq=False)
class Scheduling(Stored):
    """``K(p) = sum of basis[j](p) K_j``, with each variable of p held between low and high.

    In a formula, the entries of p after the variables are the values of the earlier terms.
    """

    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    basis: tuple[Term, ...]
    #: Whether the members had no other parameter, so that a bare number can only mean this one.
    alone: bool = False

    def held(self, p: np.ndarray) -> np.ndarray:
        """Return the nearest points of the designed range, in the precision of p."""
        return np.minimum(np.maximum(p, self.low.astype(p.dtype)), self.high.astype(p.dtype))

    def outside(self, p: np.ndarray) -> tuple[int, ...]:
        """Return the rows of p that lie beyond the range by more than rounding."""
        inside = np.isclose(p, self.held(p), rtol=1e-12, atol=0).all(axis=1)
        return tuple(np.flatnonzero(~inside).tolist())

    def terms(self, p: np.ndarray) -> np.ndarray:
        """Return a row of the basis's values for each row of p."""
        p, n = self.held(p), len(self.names)
        known = np.concatenate([p, np.empty((*p.shape[:-1], len(self.basis)), p.dtype)], axis=-1)
        values = known[..., n:]
        with np.errstate(all="ignore"):
            for index, term in enumerate(self.basis):
                if isinstance(term, str):
                    values[..., index] = evaluate(parse(term, n + index), known)
                else:
                    read = known if isinstance(term, Renumbered) else p
                    values[..., index] = np.apply_along_axis(term, -1, read)
        if (bad := ~np.isfinite(values) & np.isfinite(p).all(axis=-1, keepdims=True)).any():
            *row, index = np.argwhere(bad)[0]
            raise ValueError(
                f"basis[{index}] is not finite at {self.describe(p[tuple(row)])}, which lies in "
                "the members' range"
            )
        return values

    def gains(self, coefficients: np.ndarray, p: np.ndarray) -> np.ndarray:
        """Return the gain for each row of p."""
        return summed(self.terms(p), coefficients)

    def probes(self, log2: int) -> np.ndarray:
        """Return the range's centre and corners, and Sobol points that crowd towards its ends."""
        n = len(self.names)
        corners = list(itertools.islice(itertools.product([0, 1], repeat=n), 2**log2 // 4))
        unit = np.vstack([np.full(n, 0.5), *corners, qmc.Sobol(n, rng=0).random_base2(log2)])
        return self.held(self.low + (self.high - self.low) * np.sin(np.pi / 2 * unit) ** 2)

    def named(self, terms: Iterable[int]) -> list[str]:
        """Return what a further formula calls some terms."""
        return [f"p[{len(self.names) + index}]" for index in terms]

    def combination(self, coefficients: np.ndarray) -> str:
        """Return a further formula for a sum of the first terms."""
        pairs = zip(coefficients.tolist(), self.named(range(len(coefficients))))
        return (
            " + ".join(f"{text_of(factor)} * {name}" for factor, name in pairs if factor) or "0.0"
        )

    def extended(self, terms: Iterable[Term]) -> Scheduling:
        """Return it with further terms."""
        return replace(self, basis=(*self.basis, *terms))

    def with_constant(self) -> Scheduling:
        """Return it with `ONE` as a term."""
        return self.extended([ONE] * (ONE not in self.basis))

    def used_by(self, term: Term) -> list[int]:
        """Return the earlier terms on which one depends."""
        places = map(
            int, ENTRY.findall(term) if isinstance(term, str) else getattr(term, "places", ())
        )
        return [place - len(self.names) for place in places if place >= len(self.names)]

    def reduced_to(self, needed: np.ndarray) -> tuple[Scheduling, np.ndarray]:
        """Keep the terms of a mask, and those on which they depend. Return the whole mask too."""
        kept, n = needed.copy(), len(self.names)
        for index in reversed(range(len(kept))):
            kept[self.used_by(self.basis[index])] |= kept[index]
        places = [*range(n), *(n + kept.cumsum() - 1).tolist()]
        basis = (_renumbered(term, places, n) for term in itertools.compress(self.basis, kept))
        return replace(self, basis=tuple(basis)), kept

    def describe(self, point: np.ndarray) -> str:
        """Name the variables' values."""
        return ", ".join(f"{name} = {value:.6g}" for name, value in zip(self.names, point))

    def columns(self, p: np.ndarray) -> dict[str, np.ndarray]:
        """Return each variable's values by name, for one point or for a point in each row."""
        return dict(zip(self.names, p.T))

    def point(self, values: Mapping[str, object]) -> np.ndarray:
        """Validate values by name. Arrays of them give rows of p."""
        if set(values) != set(self.names):
            raise TypeError(
                f"the gain is scheduled on {', '.join(self.names)}: pass "
                f"{', '.join(f'{name}=...' for name in self.names)} and nothing else, not "
                f"{sorted(values)}"
            )
        columns = [real_array(values[name], name) for name in self.names]
        return np.stack(np.broadcast_arrays(*columns), axis=-1)

    def points(self, parameters: Sequence[object] | None, called: str = "") -> np.ndarray:
        """Return the row of p of each member. A bare number may be known to be ``called`` so."""
        bare = self.alone or (called,) == self.names
        return scheduling_points(
            parameter_columns(parameters), self.names, bare, "K is scheduled on"
        )


def merged(schedulings: Sequence[Scheduling]) -> Scheduling:
    """Return one with the variables and the terms of several, each of which keeps its own range."""
    names = tuple(dict.fromkeys(name for each in schedulings for name in each.names))
    low, high, basis = np.full(len(names), np.inf), np.full(len(names), -np.inf), list[Term]()
    for each in schedulings:
        at = list(map(names.index, each.names))
        low[at], high[at] = np.minimum(low[at], each.low), np.maximum(high[at], each.high)

    def place(term: Term) -> int:
        basis.extend([term] * (term not in basis))
        return len(names) + basis.index(term)

    for each in schedulings:
        places = list(map(names.index, each.names))
        for k, (j, least, most) in enumerate(zip(places, each.low, each.high)):
            if (least, most) != (low[j], high[j]):
                places[k] = place(f"fmin(fmax(p[{j}], {text_of(least)}), {text_of(most)})")
        for term in each.basis:
            places.append(place(_renumbered(term, places, len(each.names))))
    alone = len(names) == 1 and all(each.alone for each in schedulings)
    return Scheduling(names, low, high, tuple(basis), alone)


def _renumbered(term: Term, places: Sequence[int], variables: int) -> Term:
    """Return a term for a schedule in which the entries of p have other places."""
    if isinstance(term, str):
        return ENTRY.sub(lambda entry: f"p[{places[int(entry[1])]}]", term)
    if isinstance(term, Renumbered):
        return Renumbered(term.function, tuple(places[k] for k in term.places))
    return Renumbered(term, tuple(places[:variables]))


def summed(terms: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return the gain for each row of the basis's values."""
    return np.einsum("...j,jkl->...kl", terms, coefficients)


def scheduling_points(
    columns: Mapping[Key, np.ndarray], names: Sequence[str], bare: bool, asked: str
) -> np.ndarray:
    """Return the members' named parameters. With ``bare``, an unnamed number may be the one."""
    if bare and len(names) == 1 and list(columns) in ([None], [0]):
        columns = dict(zip(names, columns.values()))
    for name in names:
        if name not in columns:
            known = [key for key in columns if isinstance(key, str)]
            fault = f"the numbers that all members have are {known}"
            if not known:
                fault = (
                    "the members have no named parameters. Build the ensemble with from_ranges, "
                    f"or with parameters=[{{{name!r}: ...}}, ...], as a design's ensemble is"
                )
            raise ValueError(f"{asked} {name!r}, but {fault}")
        if (bad := np.flatnonzero(~np.isfinite(columns[name]))).size:
            raise ValueError(f"the parameter {name!r} of {name_members(bad)} is NaN or inf")
    return np.column_stack([columns[name] for name in names])
