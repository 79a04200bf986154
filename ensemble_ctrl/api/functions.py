"""The designs as functions of a list of systems, shaped like `control.lqr`."""

from __future__ import annotations

from typing import Any

from .statesp import EnsembleStateSpace
from .static_design import Design


def as_ensemble(systems: Any, weights: Any = None) -> EnsembleStateSpace:
    """Return the systems as an ensemble; one that needs no change is returned itself."""
    if isinstance(systems, EnsembleStateSpace) and weights is None:
        return systems
    if isinstance(systems, Design):
        raise TypeError("the plants come first, not a design; a design's are design.ensemble")
    return EnsembleStateSpace(systems, weights=weights)


def ensemble_lqr(
    systems: Any,
    Q: Any = None,
    R: Any = None,
    N: Any = None,
    *,
    weights: Any = None,
    **options: Any,
) -> Design:
    """Design the paper's gain, from the Riccati equation of the extended system.

    Parameters
    ----------
    systems : list of StateSpace, or EnsembleStateSpace
        The members.
    Q, R, N : array_like, optional
        One member's weights in the cost ``x'Qx + u'Ru + 2x'Nu``.
    weights : array_like, optional
        The members' weights.
    **options
        Those of `EnsembleStateSpace.ensemble_lqr`.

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
    return as_ensemble(systems, weights).ensemble_lqr(Q, R, N, **options)


def tune_lqr(
    systems: Any,
    Q: Any = None,
    R: Any = None,
    N: Any = None,
    *,
    weights: Any = None,
    **options: Any,
) -> Design:
    """Find the gain that stabilizes every member at the least mean or worst cost.

    Parameters
    ----------
    systems, Q, R, N, weights
        As in `ensemble_lqr`.
    **options
        Those of `EnsembleStateSpace.tune_lqr`.

    Returns
    -------
    Design

    Examples
    --------
    >>> plants = [ec.models.cart_pole(mass) for mass in (0.1, 0.2, 0.3)]
    >>> ec.tune_lqr(plants).report.stable
    True
    """
    return as_ensemble(systems, weights).tune_lqr(Q, R, N, **options)


def nominal_lqr(
    systems: Any,
    Q: Any = None,
    R: Any = None,
    N: Any = None,
    *,
    weights: Any = None,
    **options: Any,
) -> Design:
    """Design the LQR of the weighted mean plant.

    Parameters
    ----------
    systems, Q, R, N, weights
        As in `ensemble_lqr`.
    **options
        Those of `EnsembleStateSpace.nominal_lqr`.

    Returns
    -------
    Design

    Examples
    --------
    >>> ec.nominal_lqr([(-0.5, 1), (0.5, 1)]).K
    array([[1.]])
    """
    return as_ensemble(systems, weights).nominal_lqr(Q, R, N, **options)


def averaged_lqr(
    systems: Any,
    Q: Any = None,
    R: Any = None,
    N: Any = None,
    *,
    weights: Any = None,
    **options: Any,
) -> Design:
    """Design the weighted mean of the members' own LQR gains.

    Parameters
    ----------
    systems, Q, R, N, weights
        As in `ensemble_lqr`.
    **options
        Those of `EnsembleStateSpace.averaged_lqr`.

    Returns
    -------
    Design

    Examples
    --------
    >>> ec.averaged_lqr([(-0.75, 1), (0.75, 1)]).K
    array([[1.25]])
    """
    return as_ensemble(systems, weights).averaged_lqr(Q, R, N, **options)
