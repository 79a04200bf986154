"""Parameter values from named ranges, and the plants that they give."""

from __future__ import annotations

import copy
import math
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
import scipy.special
from scipy.stats import qmc

from ..numerics.settings import callers_errors
from ..support.arrays import one_of, positive_integer, real_array

METHODS = ("sobol", "random", "grid", "corners", "gauss")
#: Most members that ranges may give.
MAX_MEMBERS = 1_000_000
#: Most Gauss nodes per parameter; their cost is quadratic.
MAX_GAUSS_NODES = 1000


#: One member's parameter is whatever the user's plant function takes, and is handed back as that.
Parameter: TypeAlias = typing.Any  # noqa: TID251


@runtime_checkable
class Distribution(Protocol):
    """A frozen `scipy.stats` distribution."""

    def ppf(self, q: np.ndarray, /) -> np.ndarray: ...


@dataclass(frozen=True)
class Ranges:
    """Named parameters, each an interval or a frozen `scipy.stats` distribution."""

    spans: dict[str, np.ndarray | Distribution]

    @classmethod
    def read(cls, ranges: object, distributions: str = "") -> Ranges:
        """Validate ranges. ``distributions`` names a use that cannot take distributions."""
        if (
            not isinstance(ranges, Mapping)
            or not ranges
            or not all(isinstance(k, str) for k in ranges)
        ):
            raise TypeError('ranges must be a dict such as {"mass": (low, high)}')
        spans = {}
        for key, span in ranges.items():
            name = f"ranges[{key!r}]"
            if not isinstance(span, Distribution):
                span = real_array(span, name)
                if span.shape != (2,) or span[0] > span[1]:
                    raise ValueError(
                        f"{name} must be (low, high) with low <= high, not {ranges[key]}"
                    )
            elif distributions:
                raise ValueError(
                    f"{name} is a distribution, but {distributions} needs an interval (low, high)"
                )
            spans[key] = span
        return cls(spans)

    def __len__(self) -> int:
        return len(self.spans)

    def at(self, points: np.ndarray) -> list[dict[str, float]]:
        """Map rows of the unit cube to parameter values."""
        columns = [
            span.ppf(np.clip(u, 1e-16, 1 - 1e-16))
            if isinstance(span, Distribution)
            else np.clip((1 - u) * span[0] + u * span[1], *span)
            for span, u in zip(self.spans.values(), points.T)
        ]
        return [dict(zip(self.spans, row)) for row in np.transpose(columns).tolist()]


def sample_ranges(
    ranges: object, samples: int | None, method: str, seed: int | np.random.Generator | None
) -> tuple[list[dict[str, float]], np.ndarray | None]:
    """Return the parameter values, and their quadrature weights if the method has any."""
    scattered = one_of(method, "method", METHODS) in ("sobol", "random")
    box = Ranges.read(ranges, "" if scattered else f"method={method!r}")
    if samples is None and method != "corners":
        raise TypeError(f"method={method!r} needs samples; only 'corners' does without")
    samples = 2 if method == "corners" else positive_integer(samples, "samples")
    if scattered:
        _check_size(samples, method)
        random = np.random.default_rng(seed)
        if method == "random":
            return box.at(random.random((samples, len(box)))), None
        sobol = qmc.Sobol(len(box), rng=random).random_base2((samples - 1).bit_length())
        return box.at(sobol[:samples]), None

    sizes = [samples if np.ptp(np.asarray(span)) else 1 for span in box.spans.values()]
    _check_size(math.prod(sizes), method)
    if method == "gauss" and samples > MAX_GAUSS_NODES:
        raise ValueError(f"samples is {samples:,}, but 'gauss' takes {MAX_GAUSS_NODES:,} at most")
    rules = [_rule(size, method) for size in sizes]
    points, weights = (
        np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(box))
        for axes in zip(*rules)
    )
    return box.at(points), weights.prod(axis=1) if method == "gauss" else None


def _rule(size: int, method: str) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes in [0, 1] and their weights. A single node is the centre."""
    if method == "gauss" or size == 1:
        nodes, weights = scipy.special.roots_legendre(size)
        return (nodes + 1) / 2, weights
    return np.linspace(0, 1, size), np.ones(size)


def _check_size(members: int, method: str) -> None:
    if members > MAX_MEMBERS:
        raise ValueError(
            f"method={method!r} would give {members:,} members, and the limit is {MAX_MEMBERS:,}. "
            "On a grid, samples counts the points per parameter; with many parameters use "
            'method="sobol", where it counts the members.'
        )


def read_parameters(parameters: object) -> tuple[Parameter, ...] | None:
    """Return our own copy of one parameter value per member."""
    if parameters is None:
        return None
    if isinstance(parameters, Mapping | str) or not isinstance(parameters, Iterable):
        raise TypeError(
            f"parameters must be a list of one value per member, not {type(parameters).__name__}; "
            "for a dict of ranges use from_ranges"
        )
    if isinstance(parameters, np.ndarray) and parameters.ndim == 1:
        return read_parameters(parameters.tolist())
    return tuple(
        value.copy() if isinstance(value, dict | list | np.ndarray) else value
        for value in parameters
    )


def make_plants(plant: Callable[..., object], parameters: Sequence[object] | None) -> list[object]:
    """Call ``plant`` on each parameter value: a dict as keywords, anything else as it is."""
    if not parameters:
        raise ValueError("parameters is empty: an ensemble needs at least one member")
    if not callable(plant) or hasattr(plant, "ninputs"):
        raise TypeError(f"plant must be a function of the parameters, not {type(plant).__name__}")
    plants = []
    for index, value in enumerate(parameters):
        try:
            with callers_errors():
                made = plant(**value) if isinstance(value, Mapping) else plant(value)
        except Exception as error:
            where = f"by plant for member {index}, with the parameter {value!r}"
            if isinstance(error, StopIteration):  # an optimizer would take it for a wish to stop
                raise RuntimeError(f"StopIteration was raised {where}") from error
            error.add_note(f"raised {where}")
            raise
        # A function that fills one buffer again and again must not make all members alike.
        if isinstance(made, tuple | list):
            made = tuple(M.copy() if isinstance(M, np.ndarray) else M for M in made)
        elif type(made).__module__.startswith("scipy.signal"):  # SciPy's systems do not copy
            made = copy.deepcopy(made)
        plants.append(made)
    return plants
