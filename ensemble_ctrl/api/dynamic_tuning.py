"""Controllers of a fixed order for a family: the least H2 norm, H-infinity norm or LQG cost."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.reports.norm_criteria import LqgCriterion
from ..goals.norms import H2Norm, HinfNorm, Norm
from ..numerics.settings import own_settings
from ..problem.generalized_plant import partition
from ..problem.law import Law, make_law
from ..problem.limits import Limits
from ..problem.parameters import is_function
from ..support.progress import progress_bar
from ..support.synonyms import with_synonyms
from .argument_types import (
    AnyPlant,
    AnyPlants,
    IntegralAction,
    Matrices,
    Matrix,
    Objective,
    Plant,
    Plants,
)
from .designer import require_common_states, warn_if_unfinished
from .dynamic_designer import DynamicDesigner, Pose
from .functions import read_members
from .gains import Gain
from .range_search import Family
from .results.dynamic_design import DynamicDesign
from .statesp import EnsembleStateSpace


@with_synonyms
@own_settings()
def tune_h2(
    plants: AnyPlants | Callable[..., AnyPlant],
    nmeas: int,
    ncon: int,
    *,
    order: int | None = None,
    objective: Objective = "mean",
    weights: ArrayLike | None = None,
    ranges: Mapping[str, ArrayLike] | None = None,
    K0: Gain | None = None,
    decay_rate: float = 0.0,
    max_sensitivity: float | None = None,
    min_disk_margin: float | None = None,
    free: ArrayLike | None = None,
    starts: int | None = None,
    maxiter: int = 1000,
    progress: bool = True,
) -> DynamicDesign:
    """Find the controller of a given order with the least mean or worst squared H2 norm.

    Like `control.h2syn`, but for a family and any order. The problem may be singular, and D22
    need not be zero. The search is that of `EnsembleStateSpace.tune_lqr`, and its result a local
    minimum. The closed loop may have up to 400 states.

    Parameters
    ----------
    plants : list of StateSpace or TransferFunction, EnsembleStateSpace, or callable
        Each maps ``[w; u]`` to ``[z; y]``, as `control.augw` builds it. Their orders may differ.
    nmeas, ncon : int
        The numbers of measurements y and of controls u, which are the last outputs and inputs.
    order : int, optional
        The controller's number of states; 0 is a static gain. The default is the largest member's.
    objective, weights, decay_rate, starts, maxiter, progress : optional
        As in `tune_lqr`.
    max_sensitivity, min_disk_margin : float, optional
        As in `EnsembleStateSpace.tune_lqr`, for the loop from u to y.
    ranges : dict, optional
        Tune for whole parameter ranges, in rounds as `robust_lqr` does. Then ``plants`` is a
        function of the parameters, and this maps each name to ``(low, high)``.
    K0 : DynamicDesign, StateSpace, TransferFunction or array_like, optional
        A further start for ``u = -K0 y``, of at most that order; as an array, a static gain or
        ``[[A, B], [C, D]]``. If it meets the request, the result costs no more.
    free : array_like of bool, optional
        With a row per control and a column per measurement, which may act on which. With the shape
        of the controller's ``[[A, B], [C, D]]``, the entries to tune; the others stay at K0, or at
        zero. At order 0 it is the latter.

    Returns
    -------
    DynamicDesign
        Its ``report.cost`` holds each member's squared norm from w to z.

    Raises
    ------
    NoStabilizingGainError
        If the search finds no controller that stabilizes every member at the asked rate, or none
        that keeps the limits.
    ValueError
        If in continuous time w reaches z directly under every controller of that order.

    Warns
    -----
    ConvergenceWarning
        If it stops short of a minimum.

    Examples
    --------
    >>> def plant(a):  # inputs: disturbance, noise, u; outputs: x, u, y
    ...     return ct.ss(a, [[1, 0, 1]], [[1], [0], [1]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    >>> ec.tune_h2([plant(0)], 1, 1).report.cost
    array([2.])
    >>> ec.tune_h2([plant(-1), plant(1)], 1, 1).report.stable
    True
    """
    limits = Limits.read(max_sensitivity, min_disk_margin)
    pose = _partitioned(H2Norm(), nmeas, ncon)
    designer = DynamicDesigner("tune_h2", pose, order, K0, free, objective, starts, maxiter)
    return _tune(designer, plants, weights, ranges, decay_rate, limits, progress)


@with_synonyms
@own_settings()
def tune_hinf(
    plants: AnyPlants | Callable[..., AnyPlant],
    nmeas: int,
    ncon: int,
    *,
    order: int | None = None,
    weights: ArrayLike | None = None,
    ranges: Mapping[str, ArrayLike] | None = None,
    K0: Gain | None = None,
    decay_rate: float = 0.0,
    max_sensitivity: float | None = None,
    min_disk_margin: float | None = None,
    free: ArrayLike | None = None,
    starts: int | None = None,
    maxiter: int = 1000,
    progress: bool = True,
) -> DynamicDesign:
    """Find the controller of a given order with the least H-infinity norm on the worst member.

    Like `control.hinfsyn`, but for a family and any order. What `tune_h2` says holds here too.

    Parameters
    ----------
    plants, nmeas, ncon, order, ranges, K0, decay_rate, free, starts, maxiter, progress
        As in `tune_h2`.
    max_sensitivity, min_disk_margin : float, optional
        Likewise.
    weights : array_like, optional
        As in `EnsembleStateSpace`. They change the report's ``mean_cost``, and not the design.

    Returns
    -------
    DynamicDesign
        Its ``report.cost`` holds each member's norm from w to z, and ``report.worst_cost`` gamma.

    Examples
    --------
    >>> plants = [ct.ss(a, [[1, 1]], [[1], [0], [1]], [[0, 0], [0, 1], [0, 0]])
    ...           for a in (-1, -2)]
    >>> round(ec.tune_hinf(plants, 1, 1, order=0).report.worst_cost, 4)
    0.7071
    """
    limits = Limits.read(max_sensitivity, min_disk_margin)
    pose = _partitioned(HinfNorm(), nmeas, ncon)
    designer = DynamicDesigner("tune_hinf", pose, order, K0, free, "worst", starts, maxiter)
    return _tune(designer, plants, weights, ranges, decay_rate, limits, progress)


@with_synonyms
@own_settings()
def tune_lqg(
    plants: Plants | Callable[..., Plant],
    Q: Matrix | None,
    R: Matrix | None,
    QN: Matrix | None,
    RN: Matrix | None,
    *,
    G: Matrices | Literal["input"] | None = None,
    order: int | None = None,
    objective: Objective = "mean",
    integral_action: IntegralAction | None = None,
    weights: ArrayLike | None = None,
    ranges: Mapping[str, ArrayLike] | None = None,
    K0: Gain | None = None,
    decay_rate: float = 0.0,
    max_sensitivity: float | None = None,
    min_disk_margin: float | None = None,
    free: ArrayLike | None = None,
    starts: int | None = None,
    maxiter: int = 1000,
    progress: bool = True,
) -> DynamicDesign:
    """Find the controller of a given order with the least steady mean of ``x'Qx + u'Ru``.

    The members are ``x' = A x + B u + G w`` and ``y = C x + D u + v``, with white noises w and v.
    For one member at full order this is `control.lqr` with `control.lqe`. In discrete time the
    controller uses the current sample, and so costs less than one with `control.dlqe`'s predictor.
    What `tune_h2` says of the search holds here too.

    Parameters
    ----------
    plants : list of StateSpace, EnsembleStateSpace, or callable
        The members, in the same states. Their outputs are the sensors.
    Q, R : array_like
        As in `EnsembleStateSpace.ensemble_lqr`. Q also covers any integrators.
    QN, RN : array_like
        The covariances of w and v, as in `control.lqe`, given like Q. RN may be singular.
    G : array_like or "input", optional
        How w enters: one matrix, or a stack with one per member. The default is the identity.
        "input" adds w to u, so that G is the B of any plant that the design is judged on.
    order : int, optional
        As in `tune_h2`, not counting the integrators.
    integral_action : str, list of str or array_like, optional
        The outputs to integrate, as under output feedback in `EnsembleStateSpace.tune_lqr`. The
        integrators become the controller's first states, and its other states can read them.
    objective, weights, ranges, K0, decay_rate, free, starts, maxiter, progress : optional
        As in `tune_h2`. In an array K0 or a mask, the integrators are further measurements.
    max_sensitivity, min_disk_margin : float, optional
        As in `EnsembleStateSpace.tune_lqr`. Without them an LQG loop is sure of no margin at all.

    Returns
    -------
    DynamicDesign

    Examples
    --------
    >>> plants = [ec.models.oscillator(damping)["position", :] for damping in (-0.2, 0.2)]
    >>> design = ec.tune_lqg(plants, Q=1, R=0.1, QN=1, RN=0.01, G=[0, 1])
    >>> design.order, design.report.stable
    (2, True)
    """

    if ranges is not None and np.array(G, dtype=object).ndim > 2:
        raise ValueError(
            'with ranges, G must be one matrix, or "input" for each plant\'s own B; for any other '
            "that varies, use tune_h2"
        )

    def pose(ensemble: EnsembleStateSpace) -> tuple[Law, Norm]:
        require_common_states(stack := ensemble.stack)
        law = make_law(stack, "output", integral_action, "raise", ensemble._names.outputs)
        if law.integrators and not law.integrates_outputs:
            raise ValueError(
                "integral_action integrates states that the outputs do not determine; "
                "let it name the outputs to integrate"
            )
        return law, H2Norm(LqgCriterion.read(stack, law.make_cost(Q, R, None, stack), QN, RN, G))

    limits = Limits.read(max_sensitivity, min_disk_margin)
    designer = DynamicDesigner("tune_lqg", pose, order, K0, free, objective, starts, maxiter)
    return _tune(designer, plants, weights, ranges, decay_rate, limits, progress, any_states=False)


def _partitioned(norm: Norm, nmeas: int, ncon: int) -> Pose:
    return lambda ensemble: (partition(ensemble.stack, nmeas, ncon), norm)


def _tune(
    designer: DynamicDesigner,
    plants: object,
    weights: ArrayLike | None,
    ranges: Mapping[str, ArrayLike] | None,
    decay_rate: float,
    limits: Limits,
    progress: bool,
    any_states: bool = True,
) -> DynamicDesign:
    """Design for the plants, or in rounds for the ranges of a plant function."""
    with progress_bar(designer.method, progress):
        if ranges is None:
            if is_function(plants):
                raise TypeError('plants is a function, so it needs ranges={"name": (low, high)}')
            ensemble = read_members(plants, weights, any_states=any_states)
            return warn_if_unfinished(designer.tuned(ensemble, decay_rate, limits, None))
        if weights is not None:
            raise ValueError("weights belong to a list of plants; leave them out with ranges")
        function = cast(Callable[..., AnyPlant], plants)
        family = Family(function, ranges, designer.method, any_states=any_states)
        return family.tuned(designer.tuned, EnsembleStateSpace.evaluate, decay_rate, limits)
