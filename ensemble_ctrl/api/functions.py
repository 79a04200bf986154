"""The designs as functions of a list of systems, shaped like `control.lqr`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar

from numpy.typing import ArrayLike

from ..support.synonyms import with_synonyms
from ..systems.reading import require_models
from .argument_types import (
    Basis,
    Feedback,
    IntegralAction,
    Matrix,
    Objective,
    Parameters,
    Plants,
    Solver,
    Unreachable,
)
from .gains import Gain
from .results.checked_design import CheckedDesign
from .results.finite_horizon_design import FiniteHorizonDesign
from .results.scheduled_design import ScheduledDesign
from .results.static_design import Design
from .statesp import EnsembleStateSpace

T = TypeVar("T")


def as_ensemble(
    systems: Plants, weights: ArrayLike | None = None, parameters: Parameters | None = None
) -> EnsembleStateSpace:
    """Return the systems as an ensemble; one that needs no change is returned itself."""
    if isinstance(systems, EnsembleStateSpace) and weights is None and parameters is None:
        require_models(systems.stack, "the plants")
        return systems
    if isinstance(systems, CheckedDesign):
        raise TypeError("the plants come first, not a design; a design's are design.ensemble")
    return EnsembleStateSpace(systems, weights=weights, parameters=parameters)


def read_members(
    plants: object, weights: ArrayLike | None = None, *, any_states: bool = True
) -> EnsembleStateSpace:
    """Return the argument ``plants`` as an ensemble, as `read_systems` reads it."""
    if isinstance(plants, EnsembleStateSpace | CheckedDesign):
        return as_ensemble(plants, weights)
    return EnsembleStateSpace._read(plants, weights, "plants", any_states)


def _passed_on(arguments: dict[str, T]) -> dict[str, T]:
    """Return a function's arguments but those that make its ensemble: they are the method's."""
    return {k: v for k, v in arguments.items() if k not in ("systems", "weights", "parameters")}


@with_synonyms
def ensemble_lqr(
    systems: Plants,
    Q: Matrix | None = None,
    R: Matrix | None = None,
    N: Matrix | None = None,
    *,
    weights: ArrayLike | None = None,
    solver: Solver = "auto",
    discount: float = 0.0,
    integral_action: IntegralAction | None = None,
    progress: bool = True,
) -> Design:
    """Design the paper's gain, from the Riccati equation of the extended system.

    Parameters
    ----------
    systems : list of StateSpace, or EnsembleStateSpace
        The members.
    weights : array_like, optional
        As in `EnsembleStateSpace`.
    Q, R, N, solver, discount, integral_action, progress
        As in `EnsembleStateSpace.ensemble_lqr`, which describes the method.

    Returns
    -------
    Design

    Examples
    --------
    >>> plant = ec.models.oscillator(0.5)
    >>> K, S, E = ec.ensemble_lqr([plant], 1, 0.1)
    >>> np.allclose(K, ct.lqr(plant, np.eye(2), 0.1)[0])
    True
    """
    return as_ensemble(systems, weights).ensemble_lqr(**_passed_on(locals()))


@with_synonyms
def tune_lqr(
    systems: Plants,
    Q: Matrix | None = None,
    R: Matrix | None = None,
    N: Matrix | None = None,
    *,
    weights: ArrayLike | None = None,
    objective: Objective = "mean",
    x0: Matrix | None = None,
    K0: Gain | None = None,
    decay_rate: float = 0.0,
    max_sensitivity: float | None = None,
    min_disk_margin: float | None = None,
    feedback: Feedback = "state",
    free: ArrayLike | None = None,
    integral_action: IntegralAction | None = None,
    unreachable: Unreachable = "raise",
    starts: int | None = None,
    maxiter: int = 1000,
    progress: bool = True,
) -> Design:
    """Find the gain that stabilizes every member at the least mean or worst cost.

    Parameters
    ----------
    systems, weights
        As in `ensemble_lqr`.
    Q, R, N, objective, x0, K0, decay_rate, feedback, free
        As in `EnsembleStateSpace.tune_lqr`, which describes the method.
    max_sensitivity, min_disk_margin, integral_action, unreachable, starts, maxiter, progress
        Likewise.

    Returns
    -------
    Design

    Examples
    --------
    >>> plants = [ec.models.cart_pole(mass) for mass in (0.1, 0.2, 0.3)]
    >>> ec.tune_lqr(plants).report.stable
    True
    """
    return as_ensemble(systems, weights).tune_lqr(**_passed_on(locals()))


@with_synonyms
def scheduled_lqr(
    systems: Plants,
    Q: Matrix | None = None,
    R: Matrix | None = None,
    N: Matrix | None = None,
    *,
    on: str | Sequence[str],
    degree: int = 1,
    basis: Basis | None = None,
    weights: ArrayLike | None = None,
    parameters: Parameters | None = None,
    objective: Objective = "mean",
    x0: Matrix | None = None,
    K0: Gain | None = None,
    decay_rate: float = 0.0,
    max_sensitivity: float | None = None,
    min_disk_margin: float | None = None,
    feedback: Feedback = "state",
    free: ArrayLike | None = None,
    integral_action: IntegralAction | None = None,
    unreachable: Unreachable = "raise",
    starts: int | None = None,
    maxiter: int = 1000,
    progress: bool = True,
) -> ScheduledDesign:
    """Tune a gain that follows measured parameters, on all members together.

    Parameters
    ----------
    systems, weights
        As in `ensemble_lqr`.
    parameters : iterable, DataFrame or record array, optional
        As in `EnsembleStateSpace`. A list of systems needs them.
    Q, R, N, on, degree, basis, objective, x0, K0, decay_rate, feedback, free
        As in `EnsembleStateSpace.scheduled_lqr`, which describes the method.
    max_sensitivity, min_disk_margin, integral_action, unreachable, starts, maxiter, progress
        Likewise.

    Returns
    -------
    ScheduledDesign

    Examples
    --------
    >>> ec.scheduled_lqr([(1, -1), (1, 1)], parameters=[-1, 1], on="b").gain(b=-1).round(4)
    array([[-2.4142]])
    """
    return as_ensemble(systems, weights, parameters).scheduled_lqr(**_passed_on(locals()))


@with_synonyms
def nominal_lqr(
    systems: Plants,
    Q: Matrix | None = None,
    R: Matrix | None = None,
    N: Matrix | None = None,
    *,
    weights: ArrayLike | None = None,
    integral_action: IntegralAction | None = None,
) -> Design:
    """Design the LQR of the weighted mean plant.

    Parameters
    ----------
    systems, weights
        As in `ensemble_lqr`.
    Q, R, N, integral_action
        As in `EnsembleStateSpace.nominal_lqr`, which describes the method.

    Returns
    -------
    Design

    Examples
    --------
    >>> ec.nominal_lqr([(-0.5, 1), (0.5, 1)]).K
    array([[1.]])
    """
    return as_ensemble(systems, weights).nominal_lqr(**_passed_on(locals()))


@with_synonyms
def averaged_lqr(
    systems: Plants,
    Q: Matrix | None = None,
    R: Matrix | None = None,
    N: Matrix | None = None,
    *,
    weights: ArrayLike | None = None,
    integral_action: IntegralAction | None = None,
) -> Design:
    """Design the weighted mean of the members' own LQR gains.

    Parameters
    ----------
    systems, weights
        As in `ensemble_lqr`.
    Q, R, N, integral_action
        As in `EnsembleStateSpace.averaged_lqr`, which describes the method.

    Returns
    -------
    Design

    Examples
    --------
    >>> ec.averaged_lqr([(-0.75, 1), (0.75, 1)]).K
    array([[1.25]])
    """
    return as_ensemble(systems, weights).averaged_lqr(**_passed_on(locals()))


@with_synonyms
def guaranteed_lqr(
    systems: Plants,
    Q: Matrix | None = None,
    R: Matrix | None = None,
    N: Matrix | None = None,
    *,
    weights: ArrayLike | None = None,
    x0: Matrix | None = None,
    integral_action: IntegralAction | None = None,
) -> Design:
    """Design one gain with a proven cost bound on the members' whole convex hull.

    Parameters
    ----------
    systems, weights
        As in `ensemble_lqr`.
    Q, R, N, x0, integral_action
        As in `EnsembleStateSpace.guaranteed_lqr`, which describes the method.

    Returns
    -------
    Design

    Examples
    --------
    >>> round(ec.guaranteed_lqr([(-0.75, 1), (0.75, 1)]).cost_bound, 3)
    2.0
    """
    return as_ensemble(systems, weights).guaranteed_lqr(**_passed_on(locals()))


@with_synonyms
def finite_horizon_lqr(
    systems: Plants,
    Q: Matrix | None = None,
    R: Matrix | None = None,
    N: Matrix | None = None,
    *,
    weights: ArrayLike | None = None,
    timepts: ArrayLike,
    terminal_cost: Matrix | None = None,
    progress: bool = True,
) -> FiniteHorizonDesign:
    """Design the paper's time-varying gain for a finite horizon.

    Parameters
    ----------
    systems, weights
        As in `ensemble_lqr`.
    Q, R, N, timepts, terminal_cost, progress
        As in `EnsembleStateSpace.finite_horizon_lqr`, which describes the method.

    Returns
    -------
    FiniteHorizonDesign

    Examples
    --------
    >>> design = ec.finite_horizon_lqr([(0, 1)], timepts=[0, 1])
    >>> np.allclose(design.K[0], np.tanh(1))
    True
    """
    return as_ensemble(systems, weights).finite_horizon_lqr(**_passed_on(locals()))
