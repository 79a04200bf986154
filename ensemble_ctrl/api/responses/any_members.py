"""Read the plants of the calls that also take members with dead time, and measured ones."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence, Sized
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...problem.dead_time import make_delay
from ...problem.parameters import Parameter
from ...systems.reading import is_response
from ...systems.responses.reading import delayed, read_responses, without_dead_time
from ..functions import as_ensemble
from ..results.checked_design import CheckedDesign
from ..statesp import EnsembleStateSpace
from .response_ensemble import ResponseEnsemble


def read_any(
    plants: object,
    weights: ArrayLike | None = None,
    argument: str = "plants",
    parameters: tuple[Parameter, ...] | None = None,
) -> EnsembleStateSpace:
    """Return `read_members` of plants that may also have dead time, or be measured."""
    if isinstance(plants, ResponseEnsemble):
        if weights is None:
            return plants
        parameters, plants = plants.parameters, plants.members
    plants = [plants] if is_response(plants) else plants
    plants = list(plants) if isinstance(plants, Iterator) else plants
    listed = list(plants) if isinstance(plants, Iterable) and isinstance(plants, Sized) else []
    if any(map(is_response, listed)):
        stack, names = read_responses(listed, weights, argument)
        return ResponseEnsemble._blank()._setup(stack, names, parameters, None)
    if isinstance(plants, EnsembleStateSpace | CheckedDesign):
        return as_ensemble(plants, weights)
    return EnsembleStateSpace._read(plants, weights, argument, True, parameters)


def with_delay(ensemble: EnsembleStateSpace, delay: object) -> EnsembleStateSpace:
    """Add any further dead time to members that have dead time or data."""
    if delay is None or not (members := ensemble.stack.responses):
        return ensemble
    times = make_delay(delay, replace(ensemble.stack, dt=0))
    return with_members(ensemble, list(map(delayed, members, times))) if times.any() else ensemble


def dead_time_apart(
    ensemble: EnsembleStateSpace, delay: object
) -> tuple[EnsembleStateSpace, object, np.ndarray | None]:
    """Return `with_delay` as rational members and a dead time for each, if it can be.

    Any `Report.fractions` come last.
    """
    if not ensemble.stack.responses:
        return ensemble, delay, None
    ensemble = with_delay(ensemble, delay)
    if found := without_dead_time(ensemble.stack):
        plain = EnsembleStateSpace._blank()._setup(*found[:2], ensemble.parameters, None)
        plain._argument = ensemble._argument
        fractions = np.array([each.fraction for each in ensemble.stack.responses])
        return plain, found[2], fractions if fractions.any() else None
    return ensemble, 0, None


def with_members(ensemble: EnsembleStateSpace, members: Sequence[object]) -> EnsembleStateSpace:
    """Return the ensemble with other members in the same places."""
    other = read_any(members, ensemble.weights, "plants", ensemble.parameters)
    other._argument = ensemble._argument
    return other
